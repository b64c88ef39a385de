"""Means of the window values that hold certain ranks, on sorting networks.

Holes are NaN. They sort last, and a window with holes trims in proportion to what is left of it.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from bilatdask.kernels import sorting, windows
from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import inline, kernel

_SUM, _SINGLE, _HYBRID, _NEAREST = range(4)
_RULE_NAMES = ("sum", "single", "hybrid", "nearest")
_MOST_STEPS = 2.0**60  # Caps |d| / sigma_range, so that no weight is denormal.


def trimmed_mean(padded: np.ndarray, steps: np.ndarray, alpha: int) -> np.ndarray:
    """The mean of the values at offsets `steps`, less the `alpha` smallest and largest."""
    dtype, halo, n = padded.dtype, np.abs(steps).max(axis=0).tolist(), v.lanes(padded.dtype)
    out = windows.roomy(windows.interior_shape(padded.shape, halo), dtype)
    unrolled, pairs = sorting.plan(len(steps))
    _trimmed_kernel(n, unrolled)(
        windows.flat(padded),
        (windows.row_starts(padded.shape, halo), out.shape[-1], windows.taps(padded.shape, steps)),
        (pairs, alpha, bool(np.isnan(padded.min()))),
        windows.roomy((len(steps) * n,), dtype),
        windows.roomy((n,), dtype),
        out.reshape(-1),
    )
    return out


def selective_mean(
    padded: np.ndarray,
    radii: Sequence[int],
    spatial: np.ndarray,
    rule: str,
    *,
    sigma_range: float = 1.0,
    rank: int = 0,
) -> np.ndarray:
    """The mean of a square window, weighted by `spatial` (in raster order) and by a rule.

    With d the distance of values over the channels, the rules are Huang and Fuh's `sum`, `single`
    and `hybrid` (which trims `rank` values at each end), and `nearest` (the `rank` smallest d).
    """
    dtype, n, count = padded.dtype, v.lanes(padded.dtype), len(spatial)
    shape = windows.interior_shape(padded.shape, radii)
    out = np.empty((*shape[:-1], shape[-1] + n), dtype)
    unrolled, pairs = sorting.plan(count)
    rows = windows.row_starts(padded.shape[1:], radii)
    tiny = float(np.finfo(dtype).tiny)
    sigma = dtype.type(min(max(sigma_range, tiny), 1 / tiny))
    holed = bool(np.isnan(padded[0].min()))
    usual = rule == "hybrid" and len(padded) == 1 and unrolled > 0 and not holed
    _selective_kernel(n, unrolled, usual)(
        windows.flat(padded),
        (rows, shape[-1], windows.taps(padded.shape, windows.offsets(radii))),
        (len(padded), padded[0].size),
        (pairs, rank, holed),
        (_RULE_NAMES.index(rule), sigma, 1 / sigma),
        spatial.astype(dtype),
        tuple(windows.roomy((count * n,), dtype) for _ in range(3)),
        out.reshape(-1),
    )
    return out[..., : shape[-1]]


@inline
def _trim(valid, alpha, count, n, lanes):  # type: ignore[no-untyped-def]
    """alpha * valid // count, in integers."""
    v.store(lanes, 0, valid)
    for lane in range(n):
        lanes[lane] = alpha * int(lanes[lane]) // count
    return v.load_like(lanes, 0, valid)


@inline
def _count_below(ordered, count, n, level):  # type: ignore[no-untyped-def]
    below = v.full_like(level, 0)
    for index in range(count):
        below = v.where(v.load_like(ordered, index * n, level) < level, below + 1, below)
    return below


@inline
def _distance(image, p, tap, channels, size, like):  # type: ignore[no-untyped-def]
    """How far the values at p + tap are from those at p, over the channels."""
    squares = peak = zero = v.full_like(like, 0)
    for at in range(p, p + channels * size, size):
        peak = v.maximum(
            peak, abs(v.load_like(image, at + tap, like) - v.load_like(image, at, like))
        )
    if channels == 1:
        return peak
    # A power of two keeps the squares within float32, and changes no bit of a tie.
    unit = v.where(peak > 2.0**40, 2.0**-80, v.where(peak < 2.0**-40, 2.0**80, zero + 1))
    for at in range(p, p + channels * size, size):
        d = (v.load_like(image, at + tap, like) - v.load_like(image, at, like)) * unit
        squares = v.fma(d, d, squares)
    return v.sqrt(squares) / unit


@inline
def _weight(d, spatial, rule, sigma_range, per_sigma):  # type: ignore[no-untyped-def]
    if rule == _NEAREST:
        return v.full_like(d, spatial)
    if rule == _SUM:  # The window's sum is common to all weights, and cancels.
        return spatial / (d + 1)
    # One Newton step lands d / sigma_range on the floor's steps exactly, without a division.
    q = d * per_sigma
    q = v.fma(v.fma(q, -sigma_range, d), per_sigma, q)
    return spatial / v.floor(v.minimum(q, _MOST_STEPS) + 1.5)


@cache
def _trimmed_kernel(n: int, unrolled: int) -> Any:
    @kernel
    def trimmed(image, geometry, ranking, ordered, lanes, out):  # type: ignore[no-untyped-def]
        rows, width, taps = geometry
        pairs, alpha, holed = ranking
        count = unrolled if unrolled else len(taps)
        zero = v.full_like(v.load(ordered, 0, n), 0)
        for row in range(len(rows)):
            for x in range(0, width, n):
                valid = zero
                for tap in range(count):
                    value = v.load(image, rows[row] + x + taps[tap], n)
                    v.store(ordered, tap * n, v.minimum(value, np.inf))
                    if holed:
                        valid = v.where(value == value, valid + 1, valid)
                sorting.sort_in_registers(ordered, unrolled, zero)
                sorting.sort_in_memory(ordered, pairs, n, zero)
                shift = zero
                if holed:
                    first = _trim(valid, alpha, count, n, lanes)
                    low, share = sorting.pick(ordered, count, n, first), 1 / (valid - 2 * first)
                    for rank in range(count):
                        inside = (first < rank) & (valid - first > rank)
                        shift = v.fma(
                            v.where(inside, v.load(ordered, rank * n, n) - low, 0), share, shift
                        )
                else:
                    low, share = v.load(ordered, alpha * n, n), 1 / (zero + (count - 2 * alpha))
                    for rank in range(alpha + 1, count - alpha):
                        shift = v.fma(v.load(ordered, rank * n, n) - low, share, shift)
                v.store(out, row * width + x, low + shift)

    return trimmed


@cache
def _selective_kernel(n: int, unrolled: int, usual: bool) -> Any:
    """`usual` compiles the choices away for `hybrid` on grey data without holes."""

    @kernel
    def selective(image, geometry, planes, ranking, photometry, spatial, scratch, out):  # type: ignore[no-untyped-def]
        rows, width, taps = geometry
        channels, size = planes
        pairs, rank, holed = ranking
        rule, sigma_range, per_sigma = photometry
        if usual:
            channels, holed, rule = 1, False, _HYBRID
        distances, ordered, lanes = scratch
        count = unrolled if unrolled else len(taps)
        least, most = (rank, count - rank) if rule == _HYBRID else (0, rank)
        zero = v.full_like(v.load(ordered, 0, n), 0)
        for row in range(len(rows)):
            for x in range(0, width, n):
                at, valid = rows[row] + x, zero + count
                for tap in range(0 if usual else count):
                    d = _distance(image, at, taps[tap], channels, size, zero)
                    v.store(distances, tap * n, d)
                    valid = v.where(d == d, valid, valid - 1)

                # Ranks first..stop are kept. Their keys run from low to high.
                first, stop, low, high = zero, zero + count, zero - np.inf, zero + np.inf
                below_low = below_high = zero
                for channel in range(channels):
                    p = at + channel * size
                    if rule == _HYBRID or (rule == _NEAREST and channel == 0):
                        for tap in range(count):
                            key = v.load(image, p + taps[tap], n)
                            key = key if rule == _HYBRID else v.load(distances, tap * n, n)
                            v.store(ordered, tap * n, v.minimum(key, np.inf) if holed else key)
                        sorting.sort_in_registers(ordered, unrolled, zero)
                        if not unrolled:
                            sorting.sort_in_memory(ordered, pairs, n, zero)
                        first, stop = zero + least, v.minimum(valid, most)
                        low = v.load(ordered, least * n, n)
                        high = v.load(ordered, (most - 1) * n, n)
                        if holed:
                            if rule == _HYBRID:
                                first = _trim(valid, rank, count, n, lanes)
                                stop, low = valid - first, sorting.pick(ordered, count, n, first)
                            high = sorting.pick(ordered, count, n, stop - 1)
                        below_low = _count_below(ordered, least, n, low)
                        below_high = _count_below(ordered, most - 1, n, high)

                    center = v.load(image, p, n)
                    base = low if rule == _HYBRID else center  # An impulse may be of any size.
                    # Equal keys take their ranks in raster order.
                    next_low, next_high, total, shift = below_low, below_high, zero, zero
                    for tap in range(count):
                        value = v.load(image, p + taps[tap], n)
                        d = abs(value - center) if usual else v.load(distances, tap * n, n)
                        key = value if rule == _HYBRID else d
                        kept = (key > low) | (key == low) & (next_low >= first)
                        kept = kept & ((key < high) | (key == high) & (next_high < stop))
                        next_low = v.where(key == low, next_low + 1, next_low)
                        next_high = v.where(key == high, next_high + 1, next_high)
                        w = _weight(d, spatial[tap], rule, sigma_range, per_sigma)
                        total = v.where(kept, total + w, total)
                        shift = v.where(kept, v.fma(w, value - base, shift), shift)
                    mean = base + shift / total
                    mean = v.where(abs(mean) < np.inf, mean, center)
                    v.store(out, (channel * len(rows) + row) * (width + n) + x, mean)

    return selective
