"""A sweep along a line of `pair_rows`: each weight is added to the sums of both of its pixels.

A sweep's list holds, for each pair, the step to the other pixel and the pair's part of the
exponent. A `kind` is the constants (planes of the key, l1, zoomed, few), where `few` is the length
of the list if that is constant, else 0.
"""

from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.falloff import exponent, falloff, falloff_fixed, read_curve
from bilatdask.kernels.policy import inline
from bilatdask.kernels.shuffles import prefetch


@inline
def _compare(ring: Any, kind: Any, listed: Any, tap: int, at: int, p: Any) -> Any:
    """A pair's first half: where the other pixel is, the difference, and the exponent."""
    data, n, guides, channels, _ = ring
    planes, l1, zoomed, _ = kind
    q, part = at + listed[0][np.uintp(tap)], listed[1][np.uintp(tap)]
    d = p - v.load_planes(data, q + guides * n, n, channels, n)
    if guides:
        e = v.load_planes(data, at, n, planes, n) - v.load_planes(data, q, n, planes, n)
        return q, d, exponent(e, part, l1)
    grey = v.sum_planes(d)
    return q, d, v.fma(-grey, grey, part) if zoomed else exponent(d, part, l1)


@inline
def _add(ring: Any, zoomed: bool, curve: Any, pair: Any, p: Any, own: Any) -> Any:
    """Its second half. Returns the pixel's own sums, which stay in registers."""
    data, n, guides, channels, _ = ring
    q, d, u = pair
    if zoomed:
        w = falloff_fixed(u, curve)
    else:  # No register is left to keep the difference in.
        w, d = falloff(u, curve), p - v.load_planes(data, q + guides * n, n, channels, n)
    total = q + (guides + channels) * n
    v.store(data, total, v.load(data, total, n) + w)
    v.store_planes(data, total + n, n, v.fma(w, d, v.load_planes(data, total + n, n, channels, n)))
    return own[0] + w, v.fma(-w, d, own[1])


@inline
def sweep(
    ring: Any, kind: Any, line: int, span: int, listed: Any, count: int, levels: Any, bound: Any
) -> None:
    """`listed` is (steps, parts, lows, highs): position x takes the pairs lows[x]:highs[x].

    Grey pairs go two abreast, and each begins a turn before it ends, across positions too.
    Otherwise the CPU's queues fill with steps that wait for each other. Meanwhile the memory that
    the line is `bound` for, as (array, each cell's place, the row's, stride), comes into the cache.
    """
    data, n, guides, channels, slot = ring
    _, _, zoomed, few = kind
    _, _, lows, highs = listed
    out, places, place, stride = bound
    curve, second = read_curve(levels), 1 if guides + channels == 1 else 0
    low, following = 0 if few else lows[0], v.load_planes(data, line + guides * n, n, channels, n)
    a = _compare(ring, kind, listed, low, line, following)
    b = _compare(ring, kind, listed, low + second, line, following)
    for x in range(span):
        at, p = line + x * slot, following
        prefetch(out, places[np.uintp(x & n - 1)] + place + x * stride)
        total = at + (guides + channels) * n
        own = v.load(data, total, n), v.load_planes(data, total + n, n, channels, n)
        tap, high = low + 1 + second, few or min(highs[np.uintp(x)], count)
        while tap < high:
            c = _compare(ring, kind, listed, tap, at, p)
            d = _compare(ring, kind, listed, tap + second, at, p)
            own = _add(ring, zoomed, curve, a, p, own)
            if second:
                own = _add(ring, zoomed, curve, b, p, own)
            a, b, tap = c, d, tap + 1 + second
        low = 0 if few else lows[np.uintp(x + 1)]
        following = v.load_planes(data, at + slot + guides * n, n, channels, n)
        c = _compare(ring, kind, listed, low, at + slot, following)
        d = _compare(ring, kind, listed, low + second, at + slot, following)
        own = _add(ring, zoomed, curve, a, p, own)
        if second:
            own = _add(ring, zoomed, curve, b, p, own)
        a, b = c, d
        v.store(data, total, own[0])
        v.store_planes(data, total + n, n, own[1])
