"""Moving a pixel towards the mean of its neighbours when it stands out from them."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels import windows
from bilatdask.kernels.policy import kernel

_ABSOLUTE, _CONTRAST, _SMOOTH = range(3)
_RULE_NAMES = ("absolute", "contrast", "smooth")
_LEAST_PEAK = 2.0**-120  # Its reciprocal is still a float32.


def replace_outliers(
    padded: np.ndarray, radii: Sequence[int], rule: str, level: float
) -> np.ndarray:
    """The interior of a padded array whose holes are NaN, channel by channel.

    With m and s the mean and deviation of the neighbours of y, `absolute` gives m where
    |y - m| >= level and `contrast` where |y - m| >= level * s; `smooth` blends y and m.
    """
    out = windows.roomy(windows.interior_shape(padded.shape, radii), padded.dtype)
    taps = windows.taps(padded.shape, windows.offsets(radii))
    geometry = (windows.row_starts(padded.shape, radii), out.shape[-1], taps[taps != 0])
    run = _outlier_kernel(2 * v.lanes(out.dtype))
    run(windows.flat(padded), geometry, _RULE_NAMES.index(rule), level, out.reshape(-1))
    return out


@cache
def _outlier_kernel(n: int) -> Any:
    @kernel
    def outlier(image, geometry, rule, level, out):  # type: ignore[no-untyped-def]
        rows, width, taps = geometry
        for row in range(len(rows)):
            for x in range(0, width, n):
                at = rows[row] + x
                y = v.load(image, at, n)
                total = valid = squares = v.full_like(y, 0)
                peak = v.full_like(y, _LEAST_PEAK)
                base = y  # A neighbour if there is one: y may be an impulse of any size.
                for tap in taps:
                    value = v.load(image, at + tap, n)
                    base = v.where(value == value, value, base)
                for tap in taps:
                    d = v.load(image, at + tap, n) - base
                    total += v.where(d == d, d, 0)
                    valid = v.where(d == d, valid + 1, valid)
                    peak = v.maximum(abs(d), peak)
                shift = total / valid
                m, gap = base + shift, abs(y - base - shift)
                if rule == _ABSOLUTE:
                    result = v.where(gap >= level, m, y)
                else:
                    unit = 1 / peak  # So that no square overflows or vanishes.
                    for tap in taps:
                        d = (v.load(image, at + tap, n) - base - shift) * unit
                        squares += v.where(d == d, d * d, 0)
                    bar = v.sqrt(squares / valid) * peak * level
                    if rule == _CONTRAST:
                        result = v.where(gap >= bar, m, y)
                    else:
                        result = m + (y - m) * (bar / (gap + bar))
                v.store(out, row * width + x, v.where(abs(result) < np.inf, result, y))

    return outlier
