"""Means and covariances over a box, one axis at a time, at a cost that grows slowly with it.

A long line is summed in two steps: runs of a few pixels, then every so many runs and the pixels
left over. Unlike a running sum, that gives a pixel the same bits wherever its block starts.
Sums hold differences from a pixel of the window, so nothing large is ever squared.
"""

from collections.abc import Sequence
from functools import cache
from math import isqrt, prod
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import kernel
from bilatdask.kernels.windows import flat, roomy

_MEAN, _VARIANCE, _COVARIANCE = 1, 2, 3  # Each is the number of planes: the means, then the moment.
_LONG = 20  # Taps from which two steps are quicker than one.


def box_mean(padded: np.ndarray, radii: Sequence[int]) -> np.ndarray:
    """The mean along the last axes. It is NaN wherever the window holds one."""
    return _along_axes(padded[None], _MEAN, radii)[0]


def moments(a: np.ndarray, b: np.ndarray, radii: Sequence[int]) -> tuple[np.ndarray, ...]:
    """The means of two arrays, and their covariance.

    The covariance of a whole is the mean of its parts' covariances plus that of their means.
    """
    if a is b:
        mean, variance = _along_axes(a[None], _VARIANCE, radii)
        return mean, mean, variance
    both = roomy((2, *a.shape), a.dtype)
    both[0], both[1] = a, b
    return tuple(_along_axes(both, _COVARIANCE, radii))


def _along_axes(planes: np.ndarray, kind: int, radii: Sequence[int]) -> np.ndarray:
    for axis, radius in enumerate(radii, -len(radii)):
        taps = 2 * radius + 1
        run = isqrt(taps) if taps >= _LONG else 1
        runs = _pool(planes, planes, kind, axis, run, 1) if run > 1 else planes
        planes = _pool(runs, planes, kind, axis, taps, run)
    return planes


def _pool(
    runs: np.ndarray, pixels: np.ndarray, kind: int, axis: int, taps: int, run: int
) -> np.ndarray:
    """Pool `taps` pixels along an axis, from the statistics of runs of `run` and of pixels."""
    shape = [kind, *pixels.shape[1:]]
    shape[axis] -= taps - 1
    out, step = roomy(shape, pixels.dtype), prod(shape[axis:][1:])

    def part(planes: np.ndarray, first: int, count: int, stride: int) -> tuple[int, ...]:
        pitch, size = planes.shape[axis] * step, planes.size // len(planes)
        return pitch, size, len(planes), first * step, count, stride * step, stride

    parts = [part(runs, 0, taps // run, run), part(pixels, taps - taps % run, taps % run, 1)]
    _pool_kernel(4 * v.lanes(out.dtype) if kind == _MEAN else v.loop_width(out.dtype, 1), kind)(
        flat(runs),
        flat(pixels),
        np.array(parts),
        prod(shape[1:axis]),
        shape[axis] * step,
        1 / taps,
        out.reshape(-1),
    )
    return out


@cache
def _pool_kernel(n: int, kind: int) -> Any:
    @kernel
    def pool(runs, pixels, parts, lines, length, share, out):  # type: ignore[no-untyped-def]
        size, lanes = lines * length, np.empty(n, out.dtype)
        for line in range(lines):
            for x in range(0, length, n):
                middle = line * parts[0, 0] + x + parts[0, 4] // 2 * parts[0, 5]
                base_a = v.load(runs, middle, n)
                base_b = v.load(runs, middle + parts[0, 1], n) if kind == _COVARIANCE else base_a
                shift_a = shift_b = moment = zero = v.full_like(base_a, 0)
                for index in range(2):
                    source = pixels if index else runs
                    pitch, plane, planes = parts[index, 0], parts[index, 1], parts[index, 2]
                    first, count, step = parts[index, 3], parts[index, 4], parts[index, 5]
                    if not count:
                        continue
                    at, weight = line * pitch + x + first, share * parts[index, 6]
                    products = zero
                    for tap in range(count):
                        da = db = v.load(source, at + tap * step, n) - base_a
                        if kind == _COVARIANCE:
                            db = v.load(source, at + plane + tap * step, n) - base_b
                        shift_a, shift_b = v.fma(da, weight, shift_a), v.fma(db, weight, shift_b)
                        products = v.fma(da, db, products)
                    if kind != _MEAN and planes == kind:
                        for tap in range(count):
                            products += v.load(source, at + (kind - 1) * plane + tap * step, n)
                    moment = v.fma(products, weight, moment)
                # The last vector of a plane would run into the next, so it goes through a buffer.
                results = (base_a + shift_a, base_b + shift_b, moment - shift_a * shift_b)
                target = line * length + x
                for plane in range(kind):
                    result = results[2] if 0 < plane == kind - 1 else results[plane]
                    if target + n <= size:
                        v.store(out, plane * size + target, result)
                    else:
                        v.store(lanes, 0, result)
                        for lane in range(size - target):
                            out[plane * size + target + lane] = lanes[lane]

    return pool
