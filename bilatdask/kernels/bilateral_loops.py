"""The three loops of the exact bilateral filter. `kernels.bilateral` lays out their arguments.

In each, a pixel gets its terms in one order wherever its block, its strip or its vector starts.
A row's last vector overlaps the one before, so that nothing is written past the row's end.
`stride` is the number of elements from one pixel of the result to the next.
Neighbours are subtracted from the centre, since x86 can load only what it subtracts in that step.
"""

from functools import cache
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.falloff import falloff
from bilatdask.kernels.policy import inline, kernel


@inline
def _exponent(difference: Any, distance: Any, l1: bool) -> Any:
    if l1:
        return v.sum_squares(v.sum_planes(abs(difference)), distance)
    return v.sum_squares(difference, distance)


@cache
def direct(n: int, channels: int, guides: int, l1: bool, stride: int, weak_center: bool) -> Any:
    """For small windows: each pixel sums its own, in registers.

    With `weak_center`, levels[1] is the centre's u. Weights are then relative to the window's
    largest, so that a pixel far from all its neighbours still becomes the nearest of them.
    """
    planes = guides or channels

    @kernel
    def bilateral(image, keys, padded, radii, levels, out, strides, offsets, distances):  # type: ignore[no-untyped-def]
        depth, height, width = padded
        rz, ry, rx = radii
        scale, center = levels[0], levels[1]
        size, rows, last = depth * height * width, height - 2 * ry, max(width - 2 * rx - n, 0)
        zero = v.full_like(v.load(image, 0, n), 0)
        zeros = v.full_like(v.load_planes(image, 0, size, channels, n), 0)

        for row in range((depth - 2 * rz) * rows):
            z, y = row // rows, row % rows
            start = ((z + rz) * height + y + ry) * width + rx
            for step in range(0, width - 2 * rx, n):
                x = min(step, last)
                p = v.load_planes(image, start + x, size, channels, n)
                key = v.load_planes(keys, start + x, size, planes, n)
                least, total, shift = zero + center, zero + center, zeros
                if weak_center:
                    for tap in range(len(offsets)):
                        e = key - v.load_planes(keys, start + x + offsets[tap], size, planes, n)
                        least = v.minimum(_exponent(e, distances[tap], l1), least)
                    u = center - least
                    total = falloff(u, scale, levels)
                for tap in range(len(offsets)):
                    q = start + x + offsets[tap]
                    d = p - v.load_planes(image, q, size, channels, n)
                    e = key - v.load_planes(keys, q, size, planes, n) if guides else d
                    u = _exponent(e, distances[tap], l1)
                    if weak_center:
                        u -= least
                    w = falloff(u, scale, levels)
                    total, shift = total + w, v.fma(w, d, shift)
                if weak_center:  # A pixel with no neighbour and no weight of its own stays.
                    total = v.where(total > 0, total, 1)
                at = z * strides[1] + y * strides[2] + x * stride
                v.store_pixels(out, at, strides[0], stride, v.fma(shift, -1 / total, p))

    return bilateral


@cache
def remembering(n: int, channels: int, guides: int, l1: bool, stride: int, wide: int) -> Any:
    """For small flat windows: w(p, q) = w(q, p), so the weights of the last rows are kept.

    One sweep computes a row's weights to the pixels that follow it, and sums those. The next, on
    `wide` pixels at a time, adds the pixels that came before, with the weights that they left.
    A row of `taps` is: dy, dx, and the first of the dy + 1 rows that hold its weights.
    """
    planes = guides or channels

    @kernel
    def bilateral(image, keys, padded, radii, levels, out, strides, taps, distances, scratch, cut):  # type: ignore[no-untyped-def]
        depth, height, width = padded
        _, ry, rx = radii
        weights, sums, places = scratch
        strip, pitch = cut
        scale, center = levels[0], levels[1]
        size, count = depth * height * width, len(distances)
        zero = v.full_like(v.load(sums, 0, n), 0)
        zeros = v.full_like(v.load_planes(sums, 0, pitch, channels, n), 0)

        for left in range(0, width - 2 * rx, strip):
            span = min(strip + 2 * rx, width - left)
            for row in range(depth * (height - ry)):
                z, y = row // (height - ry), row % (height - ry)
                start = (z * height + y) * width + left
                for tap in range(count):
                    dy, dx, first = taps[tap, 0], taps[tap, 1], taps[tap, 2]
                    places[tap, 0] = dy * width + dx
                    places[tap, 1] = (first + y % (dy + 1)) * pitch
                    places[tap, 2] = (first + (y + 1) % (dy + 1)) * pitch - dx
                for x in range(0, span, n):
                    p = v.load_planes(image, start + x, size, channels, n)
                    key = v.load_planes(keys, start + x, size, planes, n)
                    total, shift = zero + center, zeros
                    for tap in range(count):
                        q = start + x + places[tap, 0]
                        d = p - v.load_planes(image, q, size, channels, n)
                        e = key - v.load_planes(keys, q, size, planes, n) if guides else d
                        w = falloff(_exponent(e, distances[tap], l1), scale, levels)
                        v.store(weights, places[tap, 1] + x, w)
                        total, shift = total + w, v.fma(w, d, shift)
                    v.store(sums, x, total)
                    v.store_planes(sums, pitch + x, pitch, shift)
                target = z * strides[1] + (y - ry) * strides[2]
                for step in range(0, span - 2 * rx if y >= ry else 0, wide):
                    x = min(step, max(span - 2 * rx - wide, 0)) + rx
                    own = v.load_planes(image, start + x, size, channels, wide)
                    whole = v.load(sums, x, wide)
                    moved = v.load_planes(sums, pitch + x, pitch, channels, wide)
                    for tap in range(count):
                        kept, q = v.load(weights, places[tap, 2] + x, wide), x - places[tap, 0]
                        before = v.load_planes(image, start + q, size, channels, wide)
                        whole, moved = whole + kept, v.fma(kept, own - before, moved)
                    at = target + (left + x - rx) * stride
                    v.store_pixels(out, at, strides[0], stride, v.fma(moved, -1 / whole, own))

    return bilateral


@cache
def symmetric(n: int, channels: int, guides: int, l1: bool, stride: int) -> Any:
    """For large windows: each weight is computed once, and added to the sums of both pixels.

    For each row and each run of offsets, a sweep computes the weights and adds them to the row.
    `lag` columns behind, it adds the stored weights to the row that the run points at. The taps'
    rows of weights overlap in memory, each moving into what the next has left, and so stay in the
    first-level cache. Each run is summed from zero, which keeps huge windows accurate.
    """
    planes = guides or channels

    @kernel
    def bilateral(image, keys, padded, radii, levels, out, strides, runs, distances, scratch, cut):  # type: ignore[no-untyped-def]
        depth, height, width = padded
        rz, ry, rx = radii
        weights, sums = scratch
        strip, pitch, ring, lag, skew = cut
        scale, center = levels[0], levels[1]
        size, slot = depth * height * width, (channels + 1) * pitch
        zero = v.full_like(v.load(sums, 0, n), 0)
        zeros = v.full_like(v.load_planes(sums, 0, pitch, channels, n), 0)

        for left in range(0, width - 2 * rx, strip):
            span = min(strip + 2 * rx, width - left)
            for row in range((depth - rz) * height - ry):
                z, y = row // height, row % height
                wanted = z >= rz and ry <= y < height - ry
                start, mine = row * width + left, row % ring * slot
                for run in range(len(runs)):
                    dz, dy, dx = runs[run, 0], runs[run, 1], runs[run, 2]
                    count, first = runs[run, 3], runs[run, 4]
                    paired = rz <= z + dz < depth - rz and ry <= y + dy < height - ry
                    if not (wanted or paired):
                        continue
                    other = start + (dz * height + dy) * width
                    theirs = (row + dz * height + dy) % ring * slot
                    for x in range(0, span + lag, n):
                        if x < span:
                            p = v.load_planes(image, start + x, size, channels, n)
                            key = v.load_planes(keys, start + x, size, planes, n)
                            total, shift = zero, zeros
                            for tap in range(count):
                                q = other + x + dx + tap
                                d = p - v.load_planes(image, q, size, channels, n)
                                e = key - v.load_planes(keys, q, size, planes, n) if guides else d
                                u = _exponent(e, distances[np.uintp(first + tap)], l1)
                                w = falloff(u, scale, levels)
                                v.store(weights, tap * skew + x, w)
                                total, shift = total + w, v.fma(w, d, shift)
                            if wanted:
                                at = mine + x
                                v.store(sums, at, v.load(sums, at, n) + total)
                                shift += v.load_planes(sums, at + pitch, pitch, channels, n)
                                v.store_planes(sums, at + pitch, pitch, shift)
                        if paired and x >= lag:
                            p = v.load_planes(image, other + x - lag, size, channels, n)
                            total, shift, back = zero, zeros, x - lag - dx + 1
                            source = v.load_planes(image, start + back, size, channels, n)
                            for tap in range(count):
                                back -= 1
                                source = v.step_left(image, start + back, size, source)
                                w = v.load(weights, tap * skew + back, n)
                                total, shift = total + w, v.fma(w, p - source, shift)
                            at = theirs + x - lag
                            v.store(sums, at, v.load(sums, at, n) + total)
                            shift += v.load_planes(sums, at + pitch, pitch, channels, n)
                            v.store_planes(sums, at + pitch, pitch, shift)
                if wanted:
                    target = (z - rz) * strides[1] + (y - ry) * strides[2]
                    for step in range(0, span - 2 * rx, n):
                        x = min(step, max(span - 2 * rx - n, 0))
                        p = v.load_planes(image, start + rx + x, size, channels, n)
                        total = v.load(sums, mine + rx + x, n) + center
                        shift = v.load_planes(sums, mine + rx + x + pitch, pitch, channels, n)
                        at = target + (left + x) * stride
                        v.store_pixels(out, at, strides[0], stride, v.fma(shift, -1 / total, p))
                    for x in range(0, span, n):
                        v.store(sums, mine + x, zero)
                        v.store_planes(sums, mine + x + pitch, pitch, zeros)

    return bilateral
