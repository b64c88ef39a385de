"""The sums behind the metrics, on vectors and in float64.

Both images come as C-ordered float arrays of one dtype and of shape (channels, z, y, x), with NaN
at holes and `SLACK` elements after them. Values are summed as differences from one of their own,
so a large offset costs no digits.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import kernel

SLACK = 64

_STRIP = 128  # Columns summed at a time, so that the ring of rows stays in the first cache.
_FLAT = 1e-14  # A variance below this share of the mean square is rounding.
_LANE_NUMBERS = np.arange(SLACK, dtype=np.float64)

Corner = tuple[int, int, int]


def moments(reference: np.ndarray, image: np.ndarray, start: Corner, stop: Corner) -> np.ndarray:
    """Sums over the valid samples of a box, with r the reference and e the error, image - r.

    They are: the count, sum(e^2), the offsets r0 and e0, and with a = r - r0 and b = e - e0, the
    sums of a, b, a^2, b^2 and ab.
    """
    n = 2 * v.lanes(np.float64)
    sums = np.zeros((9, n))
    flat = reference.reshape(-1), image.reshape(-1)
    _moments_kernel(n)(*flat, reference.shape, start, stop, _LANE_NUMBERS, sums)
    return sums.sum(axis=1)


def similarity(
    reference: np.ndarray,
    image: np.ndarray,
    weights: Sequence[np.ndarray],
    *,
    offset: float,
    constants: tuple[float, float],
    unbiased: bool,
    holes: bool,
) -> tuple[float, float]:
    """The sum of SSIM over the windows that lie inside the arrays, and their number.

    `weights` are the window's along z, y and x, each with a mean of 1. `offset` is a typical
    value. With `holes`, those have no weight, and a window centred on one does not count.
    """
    n, planes = 2 * v.lanes(np.float64), 4 + holes
    strip = max(_STRIP, -(-4 * len(weights[2]) // n) * n)
    pitch = strip + -(-len(weights[2]) // n) * n + n | 8
    ring = v.aligned_zeros((len(weights[1]) + 1) * planes * pitch, np.float64)
    sums = np.zeros((2, n))
    levels = (float(offset), *map(float, constants), float(unbiased))
    flat = reference.reshape(-1), image.reshape(-1)
    _similarity_kernel(n, holes)(
        *flat, reference.shape, *weights, levels, (strip, pitch), _LANE_NUMBERS, ring, sums
    )
    return float(sums[0].sum()), float(sums[1].sum())


@cache
def _moments_kernel(n: int) -> Any:
    @kernel
    def moments(reference, image, shape, start, stop, numbers, sums):  # type: ignore[no-untyped-def]
        channels, depth, height, width = shape
        lane, zero = v.load(numbers, 0, n), v.load(sums, 0, n)
        count = squares = sum_a = sum_b = sum_aa = sum_bb = sum_ab = zero
        r0 = e0 = np.nan
        for channel in range(channels):
            for z in range(start[0], stop[0]):
                for y in range(start[1], stop[1]):
                    row = ((channel * depth + z) * height + y) * width
                    at = row + start[2]
                    while e0 != e0 and at < row + stop[2]:
                        r0 = np.float64(reference[at])
                        e0 = np.float64(image[at]) - r0
                        at += 1
                    for x in range(start[2], stop[2], n):
                        r = v.convert(v.load(reference, row + x, n), np.float64)
                        e = v.convert(v.load(image, row + x, n), np.float64) - r
                        valid = (e == e) & (lane < stop[2] - x)
                        a, b = v.where(valid, r - r0, 0), v.where(valid, e - e0, 0)
                        e = v.where(valid, e, 0)
                        count = v.where(valid, count + 1, count)
                        squares = v.fma(e, e, squares)
                        sum_a, sum_b = sum_a + a, sum_b + b
                        sum_aa, sum_bb = v.fma(a, a, sum_aa), v.fma(b, b, sum_bb)
                        sum_ab = v.fma(a, b, sum_ab)
        v.store(sums, 0, count)
        v.store(sums, n, squares)
        sums[2, 0], sums[3, 0] = r0, e0
        v.store(sums, 4 * n, sum_a)
        v.store(sums, 5 * n, sum_b)
        v.store(sums, 6 * n, sum_aa)
        v.store(sums, 7 * n, sum_bb)
        v.store(sums, 8 * n, sum_ab)

    return moments


@cache
def _similarity_kernel(n: int, holes: bool) -> Any:
    """With d = x - y, 2 cov(x, y) = var x + var y - var d, so four window sums serve for five.

    They are of x, y, x^2 + y^2 and d^2; with holes, also of the weights. Each row is summed along
    z into a ring, the ring along y, and the result along x. There are no running sums, so one
    wild pixel disturbs only the windows that hold it.
    """
    planes = 4 + holes

    @kernel
    def similarity(reference, image, shape, wz, wy, wx, levels, cut, numbers, ring, sums):  # type: ignore[no-untyped-def]
        channels, depth, height, width = shape
        offset, c1, c2, unbiased = levels
        strip, pitch = cut
        kz, ky, kx = len(wz), len(wy), len(wx)
        slot, slab = planes * pitch, height * width
        summed = ky * slot
        centre = kz // 2 * slab + (ky // 2 - ky + 1) * width + kx // 2
        lane, zero = v.load(numbers, 0, n), v.load(sums, 0, n)
        zeros = v.full_like(v.load_planes(ring, 0, pitch, planes, n), 0)
        total = count = zero
        size = zero + kz * ky * kx
        share = 1 / size
        bessel = v.where(size > 1, size / (size - unbiased), 1)

        for front in range(channels * depth):
            if front % depth + kz > depth:
                continue
            for left in range(0, width - kx + 1, strip):
                columns = min(strip, width - kx + 1 - left)
                for row in range(height):
                    start, newest = front * slab + row * width + left, row % ky
                    for x in range(0, columns + kx - 1, n):
                        sx = sy = both = apart = weight = zero
                        for tap in range(kz):
                            at, w = start + tap * slab + x, zero + wz[tap]
                            a = v.convert(v.load(reference, at, n), np.float64) - offset
                            b = v.convert(v.load(image, at, n), np.float64) - offset
                            d = a - b
                            if holes:
                                ok = d == d
                                a, b, d = v.where(ok, a, 0), v.where(ok, b, 0), v.where(ok, d, 0)
                                weight += v.where(ok, w, 0)
                            sx, sy = v.fma(w, a, sx), v.fma(w, b, sy)
                            both = v.fma(w, v.fma(a, a, b * b), both)
                            apart = v.fma(w, d * d, apart)
                        at = newest * slot + x
                        v.store(ring, at, sx)
                        v.store(ring, at + pitch, sy)
                        v.store(ring, at + 2 * pitch, both)
                        v.store(ring, at + 3 * pitch, apart)
                        if holes:
                            v.store(ring, at + 4 * pitch, weight)
                    if row < ky - 1:
                        continue

                    for x in range(0, columns + kx - 1, n):
                        column, turn = zeros, newest
                        for tap in range(ky):
                            turn = turn + 1 if turn + 1 < ky else 0
                            older = v.load_planes(ring, turn * slot + x, pitch, planes, n)
                            column = v.fma(older, wy[tap], column)
                        v.store_planes(ring, summed + x, pitch, column)

                    for x in range(0, columns, n):
                        sx = sy = both = apart = weight = zero
                        for tap in range(kx):
                            at, along = summed + x + tap, wx[tap]
                            sx = v.fma(v.load(ring, at, n), along, sx)
                            sy = v.fma(v.load(ring, at + pitch, n), along, sy)
                            both = v.fma(v.load(ring, at + 2 * pitch, n), along, both)
                            apart = v.fma(v.load(ring, at + 3 * pitch, n), along, apart)
                            if holes:
                                weight = v.fma(v.load(ring, at + 4 * pitch, n), along, weight)
                        counted = lane < columns - x
                        if holes:
                            at = start + centre + x
                            gap = v.load(reference, at, n) - v.load(image, at, n)
                            counted = counted & (gap == gap)
                            share = 1 / weight
                            bessel = v.where(weight > 1, weight / (weight - unbiased), 1)
                        mx, my, md = sx * share, sy * share, (sx - sy) * share
                        square = both * share
                        spread = square - v.fma(mx, mx, my * my)
                        varied = spread > _FLAT * square
                        contrast = v.where(varied, v.fma(bessel, spread, c2), 1)
                        lost = v.where(varied, bessel * (apart * share - md * md), 0)
                        mx, my = mx + offset, my + offset
                        light = v.fma(mx, mx, v.fma(my, my, c1))
                        light = v.where(light > _FLAT * _FLAT * square, light, 1)
                        index = (light - md * md) * (contrast - lost) / (light * contrast)
                        total += v.where(counted, index, 0)
                        count = v.where(counted, count + 1, count)
        v.store(sums, 0, total)
        v.store(sums, n, count)

    return similarity
