"""Window means, extremes and covariances that run along one axis at a time.

Each takes a padded array and returns its interior. Sums hold differences from the centre, in one
order, so flat areas are exact, a large offset costs no accuracy, and chunking changes no bit.
"""

from collections.abc import Sequence
from functools import cache
from math import prod
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import kernel
from bilatdask.kernels.windows import flat, roomy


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
    result = mean(padded, weights)
    spoilt = np.isnan(result)
    if spoilt.any():
        valid = ~np.isnan(padded)
        total = mean(np.where(valid, padded, 0).astype(np.float64), weights)
        share = mean(valid.astype(np.float64), weights)
        np.divide(total, share, out=result, where=spoilt & (share > 0), casting="same_kind")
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


def moments(a: np.ndarray, b: np.ndarray, radii: Sequence[int]) -> tuple[np.ndarray, ...]:
    """The means of two arrays over a box, and their covariance.

    Along each further axis, the covariance is the mean of the lines' covariances plus the
    covariance of their means. Nothing large is ever squared.
    """
    same, spread = a is b, a
    for axis, radius in enumerate(radii, -len(radii)):
        shape, loops = _step(a, axis, 2 * radius + 1)
        means, covariance = roomy(shape, a.dtype), roomy(shape, a.dtype)
        outs = (means, means if same else roomy(shape, a.dtype), covariance)
        run = _moments_kernel(4 * v.lanes(a.dtype), same)
        sources = (flat(a),) * 2 if same else (flat(a), flat(b))
        earlier = sources[0] if spread is a else flat(spread)
        run(*sources, earlier, spread is not a, loops, radius, *(o.reshape(-1) for o in outs))
        a, b, spread = outs
    return a, b, spread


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


@cache
def _moments_kernel(n: int, same: bool) -> Any:
    @kernel
    def moments(a, b, earlier, pooled, loops, radius, mean_a, mean_b, covariance):  # type: ignore[no-untyped-def]
        lines, pitch, count, step = loops
        share = 1 / (2 * radius + 1)
        for line in range(lines):
            for x in range(0, count, n):
                at, target = line * pitch + x, line * count + x
                center_a = v.load(a, at + radius * step, n)
                center_b = v.load(b, at + radius * step, n)
                shift_a = shift_b = products = v.full_like(center_a, 0)
                for tap in range(2 * radius + 1):
                    da = v.load(a, at + tap * step, n) - center_a
                    db = da if same else v.load(b, at + tap * step, n) - center_b
                    shift_a, shift_b, products = shift_a + da, shift_b + db, v.fma(da, db, products)
                if pooled:
                    for tap in range(2 * radius + 1):
                        products += v.load(earlier, at + tap * step, n)
                shift_a, shift_b = shift_a * share, shift_b * share
                v.store(mean_a, target, center_a + shift_a)
                if not same:
                    v.store(mean_b, target, center_b + shift_b)
                v.store(covariance, target, products * share - shift_a * shift_b)

    return moments
