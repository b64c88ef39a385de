"""A bilateral filter whose range kernel has a width and a centre of its own at every pixel."""

from collections.abc import Sequence
from functools import cache
from math import log
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels import windows
from bilatdask.kernels.policy import kernel

_CUT_OFF = 60  # Weights below 2 ** -60 of the largest are zero.


def adaptive_bilateral(
    padded: np.ndarray,
    radii: Sequence[int],
    steps: np.ndarray,
    squares: np.ndarray,
    sigma_range: np.ndarray,
    sharpen: float,
) -> np.ndarray:
    """Filter the interior of an array of shape (channels, *axes), whose holes are NaN.

    `steps` are the window's offsets and `squares` their squared lengths in sigmas. `sigma_range`
    has the interior's shape; where it is 0 or NaN, the pixel stays.
    """
    dtype, n = padded.dtype, 2 * v.lanes(padded.dtype)
    shape = windows.interior_shape(padded.shape, radii)
    out = np.empty((*shape[:-1], shape[-1] + n), dtype)
    _adaptive_kernel(n)(
        windows.flat(padded),
        (windows.row_starts(padded.shape[1:], radii), shape[-1], windows.taps(padded.shape, steps)),
        (len(padded), padded[0].size),
        squares.astype(dtype),
        windows.flat(sigma_range.astype(dtype, copy=False)),
        sharpen,
        windows.roomy((len(steps) * n,), dtype),
        out.reshape(-1),
    )
    return out[..., : shape[-1]]


@cache
def _adaptive_kernel(n: int) -> Any:
    scale = -1 / (2 * log(2))
    limit = -_CUT_OFF / scale

    @kernel
    def adaptive(image, geometry, planes, squares, sigmas, sharpen, weights, out):  # type: ignore[no-untyped-def]
        rows, width, taps = geometry
        channels, size = planes
        zero = v.full_like(v.load(weights, 0, n), 0)
        for row in range(len(rows)):
            for x in range(0, width, n):
                per_sigma, least = 1 / v.load(sigmas, row * width + x, n), zero
                for channel in range(channels):
                    p = channel * size + rows[row] + x
                    center, offset = v.load(image, p, n), zero
                    if sharpen:
                        valid = zero
                        for tap in taps:
                            d = center - v.load(image, p + tap, n)
                            offset += v.where(d == d, d, 0)
                            valid = v.where(d == d, valid + 1, valid)
                        offset = offset * sharpen / valid
                    least = zero + np.inf
                    for tap in range(len(taps)):
                        d = (v.load(image, p + taps[tap], n) - center - offset) * per_sigma
                        u = v.load(weights, tap * n, n) if channel else zero + squares[tap]
                        u = v.fma(d, d, u)
                        v.store(weights, tap * n, u)
                        least = v.minimum(u, least)
                # A shifted kernel may be far from every value, so scale by the largest weight.
                total = zero
                for tap in range(len(taps)):
                    u = v.load(weights, tap * n, n) - least
                    w = v.where(u < limit, v.exp2(u, scale), 0)
                    v.store(weights, tap * n, w)
                    total += w
                for channel in range(channels):
                    p = channel * size + rows[row] + x
                    center, shift = v.load(image, p, n), zero
                    for tap in range(len(taps)):
                        w, d = v.load(weights, tap * n, n), v.load(image, p + taps[tap], n) - center
                        shift = v.where(w > 0, v.fma(w, d, shift), shift)
                    mean = v.where(total > 0, center + shift / total, center)
                    v.store(out, (channel * len(rows) + row) * (width + n) + x, mean)

    return adaptive
