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
    info = np.finfo(dtype)
    _selective_kernel(n, unrolled)(
        windows.flat(padded),
        (rows, shape[-1], windows.taps(padded.shape, windows.offsets(radii))),
        (len(padded), padded[0].size),
        (pairs, rank, bool(np.isnan(padded[0].min()))),
        (_RULE_NAMES.index(rule), min(max(sigma_range, float(info.tiny)), float(info.max))),
        spatial.astype(dtype),
        tuple(windows.roomy((count * n,), dtype) for _ in range(4)),
        out.reshape(-1),
    )
    return out[..., : shape[-1]]


@inline
def _trim(valid, alpha, count, n, lanes):  # type: ignore[no-untyped-def]
    """alpha * valid // count, in integers."""
    v.store(lanes, 0, valid)
    for lane in range(n):
        lanes[lane] = alpha * int(lanes[lane]) // count
    return sorting.load_like(lanes, 0, valid)


@inline
def _keep(keys, ordered, count, n, first, stop, low, high, weights, kept):  # type: ignore[no-untyped-def]
    """Copy the weights of ranks first..stop, whose keys run from low to high, and zero the rest.

    Equal keys take their ranks in raster order.
    """
    next_low = next_high = v.full_like(low, 0)
    for index in range(count):
        key = sorting.load_like(ordered, index * n, low)
        next_low = v.where(key < low, next_low + 1, next_low)
        next_high = v.where(key < high, next_high + 1, next_high)
    for index in range(count):
        key = sorting.load_like(keys, index * n, low)
        inside = (key > low) | (key == low) & (next_low >= first)
        inside = inside & ((key < high) | (key == high) & (next_high < stop))
        v.store(kept, index * n, v.where(inside, sorting.load_like(weights, index * n, low), 0))
        next_low = v.where(key == low, next_low + 1, next_low)
        next_high = v.where(key == high, next_high + 1, next_high)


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
                    low, kept = sorting.pick(ordered, count, n, first), valid - 2 * first
                    for rank in range(count):
                        inside = (first < rank) & (valid - first > rank)
                        shift += v.where(inside, v.load(ordered, rank * n, n) - low, 0)
                else:
                    low, kept = v.load(ordered, alpha * n, n), zero + (count - 2 * alpha)
                    for rank in range(alpha + 1, count - alpha):
                        shift += v.load(ordered, rank * n, n) - low
                v.store(out, row * width + x, low + shift / kept)

    return trimmed


@cache
def _selective_kernel(n: int, unrolled: int) -> Any:
    @kernel
    def selective(image, geometry, planes, ranking, photometry, spatial, scratch, out):  # type: ignore[no-untyped-def]
        rows, width, taps = geometry
        channels, size = planes
        pairs, rank, holed = ranking
        rule, sigma_range = photometry
        weights, keys, ordered, kept = scratch
        count = unrolled if unrolled else len(taps)
        zero = v.full_like(v.load(weights, 0, n), 0)
        for row in range(len(rows)):
            for x in range(0, width, n):
                at, valid = rows[row] + x, zero
                center = v.load(image, at, n)
                for tap in range(count):
                    d = abs(v.load(image, at + taps[tap], n) - center)
                    if channels > 1:
                        d = d * d
                        for channel in range(1, channels):
                            p = at + channel * size
                            e = v.load(image, p + taps[tap], n) - v.load(image, p, n)
                            d = v.fma(e, e, d)
                        d = v.sqrt(d)
                    if rule == _NEAREST:
                        w = zero + spatial[tap]
                        v.store(keys, tap * n, d)
                    elif rule == _SUM:  # The window's sum is common to all weights, and cancels.
                        w = spatial[tap] / (d + 1)
                    else:
                        w = spatial[tap] / v.floor(v.minimum(d / sigma_range, _MOST_STEPS) + 1.5)
                    v.store(weights if rule >= _HYBRID else kept, tap * n, v.where(d == d, w, 0))
                    valid = v.where(d == d, valid + 1, valid)

                for channel in range(channels):
                    p = at + channel * size
                    base = v.load(image, p, n)
                    if rule == _HYBRID or (rule == _NEAREST and channel == 0):
                        for tap in range(count):
                            if rule == _HYBRID:
                                key = v.load(image, p + taps[tap], n)
                                v.store(keys, tap * n, key)
                            else:
                                key = v.load(keys, tap * n, n)
                            v.store(ordered, tap * n, v.minimum(key, np.inf))
                        sorting.sort_in_registers(ordered, unrolled, zero)
                        sorting.sort_in_memory(ordered, pairs, n, zero)
                        least, most = (rank, count - rank) if rule == _HYBRID else (0, rank)
                        first, stop = zero + least, v.minimum(valid, most)
                        low = v.load(ordered, least * n, n)
                        high = v.load(ordered, (most - 1) * n, n)
                        if holed:
                            if rule == _HYBRID:
                                first = _trim(valid, rank, count, n, kept)
                                stop, low = valid - first, sorting.pick(ordered, count, n, first)
                            high = sorting.pick(ordered, count, n, stop - 1)
                        _keep(keys, ordered, count, n, first, stop, low, high, weights, kept)
                        if rule == _HYBRID:  # The centre may be an impulse of any size.
                            base = low
                    total = shift = zero
                    for tap in range(count):
                        w, d = v.load(kept, tap * n, n), v.load(image, p + taps[tap], n) - base
                        total, shift = total + w, v.fma(w, v.where(w > 0, d, 0), shift)
                    mean = v.where(total > 0, base + shift / total, v.load(image, p, n))
                    v.store(out, (channel * len(rows) + row) * (width + n) + x, mean)

    return selective
