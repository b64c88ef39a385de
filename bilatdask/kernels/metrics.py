"""The sums behind the metrics, on vectors and in float64.

Both images come as C-ordered float arrays of one dtype and of shape (channels, z, y, x), with NaN
at holes and `SLACK` elements around them. Values are summed as differences from one of their own,
so a large offset costs no digits.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import inline, kernel
from bilatdask.kernels.shuffles import plane, prefetch, slide, stack

SLACK = 256

_STRIP = 560  # Columns summed at a time, so that the ring of rows stays in cache.
_FLAT = 1e-14  # A variance below this share of the mean square is rounding.
_LANE_NUMBERS = np.arange(64, dtype=np.float64)

Corner = tuple[int, ...]  # z, y, x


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
    usual = all(len(w) == 7 and (w == 1).all() for w in weights[1:])
    n, planes = max(2 * v.lanes(np.float64), 8), 4 + holes
    reach = len(weights[2]) - 1
    span = -(-max(_STRIP, 4 * reach) // n) * n
    strip, pitch = span - reach, span | 8
    ring = v.aligned_zeros((len(weights[1]) + 1) * planes * pitch, np.float64)
    sums = np.zeros((2, n))
    levels = (float(offset), *map(float, constants), float(unbiased))
    flat = reference.reshape(-1), image.reshape(-1)
    _similarity_kernel(n, holes, usual, len(weights[0]) == 1)(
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


@inline
def _index(sums, share, bessel, levels):  # type: ignore[no-untyped-def]
    """SSIM from a window's sums. A factor whose terms all vanish is 1."""
    offset, c1, c2, _ = levels
    mx, my, square = plane(sums, 0) * share, plane(sums, 1) * share, plane(sums, 2) * share
    shift = (mx - my) * (mx - my)
    spread = square - v.fma(mx, mx, my * my)
    varied = spread > _FLAT * square
    contrast = v.where(varied, v.fma(bessel, spread, c2), 1)
    kept = v.where(varied, v.fma(bessel, shift - plane(sums, 3) * share, contrast), 1)
    mx, my = mx + offset, my + offset
    light = v.fma(mx, mx, v.fma(my, my, c1))
    light = v.where(light > _FLAT * _FLAT * square, light, 1)
    return (light - shift) * kept / (light * contrast)


@inline
def _terms(reference, image, offset):  # type: ignore[no-untyped-def]
    x, y = v.convert(reference, np.float64) - offset, v.convert(image, np.float64) - offset
    return x, y, v.fma(x, x, y * y), (x - y) * (x - y)


@cache
def _similarity_kernel(n: int, holes: bool, usual: bool, flat: bool) -> Any:
    """With d = x - y, 2 cov(x, y) = var x + var y - var d, so four window sums serve for five.

    They are of x, y, x^2 + y^2 and d^2; with holes, also of the weights. Each row is summed along
    z into a ring, the ring along y, and the result along x. There are no running sums, so one
    wild pixel disturbs only the windows that hold it. The `usual` window, a box of 7, is summed
    along x in registers, as 3 + 3 + 1. A `flat` one has no depth.
    """
    planes = 4 + holes

    @kernel
    def similarity(reference, image, shape, wz, wy, wx, levels, cut, numbers, ring, sums):  # type: ignore[no-untyped-def]
        channels, depth, height, width = shape
        offset, unbiased = levels[0], levels[3]
        strip, pitch = cut
        kz = 1 if flat else len(wz)
        ky, kx = (7, 7) if usual else (len(wy), len(wx))
        slot, slab = planes * pitch, height * width
        summed = ky * slot
        centre = kz // 2 * slab - (ky - 1) // 2 * width - (kx - 1) // 2
        lane, zero = v.load(numbers, 0, n), v.load(sums, 0, n)
        zeros = v.full_like(v.load_planes(ring, 0, pitch, planes, n), 0)
        total = count = zero
        size = zero + kz * ky * kx
        share, bessel = 1 / size, v.where(size > 1, size / (size - unbiased), 1)

        for front in range(channels * depth):
            if front % depth + kz > depth:
                continue
            for left in range(0, width - kx + 1, strip):
                span, newest = min(strip + kx - 1, width - left), 0
                for row in range(height):
                    start = front * slab + row * width + left
                    newest = newest + 1 if newest + 1 < ky else 0
                    for x in range(0, span, n):
                        terms = zeros
                        for tap in range(kz):
                            at = start + tap * slab + x
                            prefetch(reference, at + width)
                            prefetch(image, at + width)
                            more = _terms(v.load(reference, at, n), v.load(image, at, n), offset)
                            if holes:
                                one = stack((more[0], more[1], more[2], more[3], zero + 1))
                                one = v.where(more[3] == more[3], one, 0)
                            else:
                                one = stack(more)
                            terms = one if flat else v.fma(one, wz[tap], terms)
                        v.store_planes(ring, newest * slot + x, pitch, terms)
                    if row < ky - 1:
                        continue

                    for x in range(0, 0 if usual else span, n):
                        column, turn = zeros, newest
                        for tap in range(ky):
                            turn = turn + 1 if turn + 1 < ky else 0
                            older = v.load_planes(ring, turn * slot + x, pitch, planes, n)
                            column = v.fma(older, wy[tap], column)
                        v.store_planes(ring, summed + x, pitch, column)

                    # A lane holds the window that ends at its column.
                    last = last_three = zeros
                    for x in range(0, span, n):
                        if usual:
                            column = v.load_planes(ring, x, pitch, planes, n)
                            for turn in range(1, 7):
                                column += v.load_planes(ring, turn * slot + x, pitch, planes, n)
                            three = column + slide(last, column, 1) + slide(last, column, 2)
                            window = three + slide(last, column, 6) + slide(last_three, three, 3)
                            last, last_three = column, three
                        else:
                            window = zeros
                            for tap in range(kx):
                                at = summed + x + tap - kx + 1
                                column = v.load_planes(ring, at, pitch, planes, n)
                                window = v.fma(column, wx[tap], window)
                        counted = (lane >= kx - 1 - x) & (lane < span - x)
                        if holes:
                            at = start + centre + x
                            gap = v.load(reference, at, n) - v.load(image, at, n)
                            counted, size = counted & (gap == gap), plane(window, -1)
                            share = 1 / size
                            bessel = v.where(size > 1, size / (size - unbiased), 1)
                        total += v.where(counted, _index(window, share, bessel, levels), 0)
                        count = v.where(counted, count + 1, count)
        v.store(sums, 0, total)
        v.store(sums, n, count)

    return similarity
