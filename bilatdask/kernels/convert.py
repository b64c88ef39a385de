"""Copies between stored pixels and float planes: one pass that also rounds and interleaves."""

from functools import cache
from typing import Any

import numpy as np

from bilatdask.kernels.policy import kernel

SMALL_INTEGERS = tuple(map(np.dtype, ("u1", "i1", "u2", "i2")))


def convert(source: np.ndarray, target: np.ndarray) -> float | None:
    """Copy (channels, *axes), rounded to nearest and clipped. None if the arrays do not suit.

    Between floats it returns the largest magnitude, NaN if any value is; otherwise 0. One array is
    float32, and the other that or an integer of up to 16 bits. The rows of each are contiguous,
    or interleave up to four samples.
    """
    types = {source.dtype, target.dtype}
    if np.dtype("f4") not in types or not types <= {np.dtype("f4"), *SMALL_INTEGERS}:
        return None
    steps = pixel_step(source), pixel_step(target)
    if not all(steps):
        return None
    together = len(source) if max(steps) > 1 else 1
    rounded = target.dtype.kind != "f"
    limits = (np.iinfo(target.dtype).min, np.iinfo(target.dtype).max) if rounded else (0, 0)
    shape = (len(source), *(1,) * (4 - source.ndim), *source.shape[1:])
    copy = _kernel(together, *steps, rounded, len(types) == 1)
    bits = copy(*to_read(source), *by_strides(target), shape, np.array(limits, np.float32))
    return float(np.uint32(bits).view(np.float32))


def by_strides(array: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """A view of (channels, *axes) for a kernel that does its own indexing, whatever the layout.

    It is the first element, and the elements from one channel, plane and row to the next.
    """
    channel, *outer, _ = (stride // array.itemsize for stride in array.strides)
    return array[(0,) * (array.ndim - 1)][:1], (channel, *(0,) * (2 - len(outer)), *outer)


def to_read(array: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """`by_strides`, read-only: one compiled variant then serves arrays of both kinds."""
    first, strides = by_strides(array)
    first.flags.writeable = False
    return first, strides


def storable(out: np.ndarray | None, shape: tuple[int, ...], dtype: np.dtype, n: int) -> np.ndarray:
    """`out` if `vector.store_pixels` can put `n` pixels of `dtype` in a row, else a new array."""
    if out is not None and shape[-1] >= n and pixel_step(out) in (1, len(out)):
        rounds = dtype == np.float32 and out.dtype in SMALL_INTEGERS
        if rounds or out.dtype == dtype:
            return out
    return np.empty((*shape[:-1], shape[-1] + n), dtype)[..., : shape[-1]]


def pixel_step(array: np.ndarray) -> int:
    """Elements from one pixel to the next in a row, or 0 for a layout that has no kernel."""
    if not array.flags.aligned or min(array.strides) < 0:
        return 0
    step = array.strides[-1] // array.itemsize
    interleaved = len(array) <= step <= 4 and array.strides[0] == array.itemsize
    return step if step == 1 or interleaved else 0


@cache
def _kernel(together: int, source_step: int, target_step: int, rounded: bool, floats: bool) -> Any:
    """With the steps constant and the indices unsigned, LLVM vectorises the loop by itself."""

    @kernel
    def convert(source, source_strides, target, target_strides, shape, limits):  # type: ignore[no-untyped-def]
        channels, depth, height, width = shape
        sc, sz, sy = source_strides
        tc, tz, ty = target_strides
        source_next = sc if source_step == 1 else 1
        target_next = tc if target_step == 1 else 1
        low, high = limits[0], limits[1]
        peak = np.uint32(0)  # As bits, NaN is the largest of all.
        for first in range(0, channels, together):
            for z in range(depth):
                for y in range(height):
                    start, to = first * sc + z * sz + y * sy, first * tc + z * tz + y * ty
                    for x in range(width):
                        for c in range(together):
                            value = source[np.uintp(start + x * source_step + c * source_next)]
                            at = np.uintp(to + x * target_step + c * target_next)
                            if rounded:
                                value = value if value > low else low
                                target[at] = np.int32(np.rint(value if value < high else high))
                            else:
                                target[at] = value
                            if floats:
                                peak = max(peak, np.float32(abs(value)).view(np.uint32))
        return peak

    return convert
