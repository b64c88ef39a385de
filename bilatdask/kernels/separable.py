"""Window means and extremes that run along one axis at a time.

Each takes a padded array and returns its interior. Sums hold differences from the centre, in one
order, so flat areas are exact, a large offset costs no accuracy, and chunking changes no bit.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import kernel
from bilatdask.kernels.windows import flat, roomy

_NO_SHARE = 1e-12  # Less than any one pixel of a window, but more than the rounding of the rest.


def box(radii: Sequence[int]) -> list[np.ndarray]:
    """Equal weights for each axis."""
    return [np.full(2 * r + 1, 1 / (2 * r + 1)) for r in radii]


def bell(radii: Sequence[int], sigmas: Sequence[float]) -> list[np.ndarray]:
    """Gaussian weights for each axis, which sum to 1."""
    pairs = zip(radii, sigmas, strict=True)
    bells = [np.exp(-0.5 * (np.arange(-r, r + 1) / max(s, 1e-6)) ** 2) for r, s in pairs]
    return [weights / weights.sum() for weights in bells]


def _step(array: np.ndarray, axis: int, taps: int) -> tuple[list[int], tuple[int, int, int, int]]:
    """The shape after one axis, and its loops: (lines, their pitch, outputs in each, tap step)."""
    shape = list(array.shape)
    step, length = prod(shape[axis:][1:]), shape[axis]
    shape[axis] -= taps - 1
    return shape, (prod(shape[:axis]), length * step, shape[axis] * step, step)


def mean(padded: np.ndarray, weights: Sequence[np.ndarray]) -> np.ndarray:
    """The weighted mean along the last axes. It is NaN wherever the window holds one."""
    for axis, line in enumerate(weights, -len(weights)):
        if len(line) > 1:
            shape, loops = _step(padded, axis, len(line))
            out = roomy(shape, padded.dtype)
            run = _mean_kernel(4 * v.lanes(out.dtype))
            run(flat(padded), loops, line.astype(out.dtype), out.reshape(-1))
            padded = out
    return padded


def valid_mean(padded: np.ndarray, weights: Sequence[np.ndarray]) -> np.ndarray:
    """The weighted mean of the values that are not NaN; NaN where there are none."""
    return skipping_holes(partial(mean, weights=weights), padded)


def skipping_holes(average: Callable[[np.ndarray], np.ndarray], padded: np.ndarray) -> np.ndarray:
    """A window mean of the valid values. Windows without a hole keep the bits of the plain one."""
    result = average(padded)
    if np.isnan(result.min()):
        valid = ~np.isnan(padded)
        values, counts = roomy(padded.shape, np.float64), roomy(padded.shape, np.float64)
        values[...], counts[...] = np.where(valid, padded, 0), valid
        share = average(counts)
        spoilt = np.isnan(result) & (share > _NO_SHARE)
        np.divide(average(values), share, out=result, where=spoilt, casting="same_kind")
    return result


def extreme(padded: np.ndarray, radii: Sequence[int], *, largest: bool) -> np.ndarray:
    """The window's maximum or minimum."""
    for axis, radius in enumerate(radii, -len(radii)):
        if radius:
            shape, loops = _step(padded, axis, 2 * radius + 1)
            out = roomy(shape, padded.dtype)
            run = _extreme_kernel(4 * v.lanes(out.dtype))
            run(flat(padded), loops, 2 * radius + 1, largest, out.reshape(-1))
            padded = out
    return padded


@cache
def _mean_kernel(n: int) -> Any:
    @kernel
    def mean(source, loops, weights, out):  # type: ignore[no-untyped-def]
        lines, pitch, count, step = loops
        for line in range(lines):
            for x in range(0, count, n):
                at = line * pitch + x
                center = v.load(source, at + len(weights) // 2 * step, n)
                shift = v.full_like(center, 0)
                for tap in range(len(weights)):
                    shift = v.fma(v.load(source, at + tap * step, n) - center, weights[tap], shift)
                v.store(out, line * count + x, center + shift)

    return mean


@cache
def _extreme_kernel(n: int) -> Any:
    @kernel
    def extreme(source, loops, taps, largest, out):  # type: ignore[no-untyped-def]
        lines, pitch, count, step = loops
        for line in range(lines):
            for x in range(0, count, n):
                at = line * pitch + x
                best = v.load(source, at, n)
                for tap in range(1, taps):
                    value = v.load(source, at + tap * step, n)
                    best = v.maximum(best, value) if largest else v.minimum(best, value)
                v.store(out, line * count + x, best)

    return extreme
