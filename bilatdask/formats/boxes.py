"""Boxes (tuples of slices) on a regular grid of chunks."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

Box = tuple[slice, ...]


def full_box(slices: Sequence[slice] | None, shape: Sequence[int]) -> Box:
    """One slice for each axis, with its start and stop spelt out and inside the image."""
    given = list(slices or ())
    box = []
    for piece, size in zip(given + [slice(None)] * (len(shape) - len(given)), shape, strict=True):
        start, stop, step = piece.indices(size)
        if step != 1:
            raise ValueError(f"slices must have step 1, got {piece}")
        box.append(slice(start, max(start, stop)))
    return tuple(box)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(piece.stop - piece.start for piece in box)


def overlaps(box: Box, chunks: Sequence[int]) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
    """Each chunk that meets the box: its index, and the shared part within it and the box."""
    axes = []
    for piece, size in zip(box, chunks, strict=True):
        parts = []
        for index in range(piece.start // size, -(-piece.stop // size)):
            corner = index * size
            low, high = max(piece.start, corner), min(piece.stop, corner + size)
            in_box = slice(low - piece.start, high - piece.start)
            parts.append((index, slice(low - corner, high - corner), in_box))
        axes.append(parts)
    for cell in itertools.product(*axes):
        yield tuple(zip(*cell, strict=True))  # type: ignore[misc]


def assemble(
    box: Box,
    chunks: Sequence[int],
    dtype: np.dtype,
    part: Callable[[tuple[int, ...], Box], np.ndarray],
    busy: Callable[[tuple[int, ...]], bool] | None = None,
) -> np.ndarray:
    """A box's values, from `part(index, inside)` of each chunk that meets it.

    A chunk that another thread is `busy` decoding comes last, so that threads which need the
    same chunks share the work and do not queue.
    """
    cells = list(overlaps(box, chunks))
    if len(cells) == 1:
        return part(*cells[0][:2])
    values = np.empty(box_shape(box), dtype)
    later = []
    for index, inside, target in cells:
        if busy and busy(index):
            later.append((index, inside, target))
        else:
            values[target] = part(index, inside)
    for index, inside, target in later:
        values[target] = part(index, inside)
    return values


def chunk_box(index: Sequence[int], chunks: Sequence[int], shape: Sequence[int]) -> Box:
    """The box of one chunk."""
    return tuple(
        slice(i * step, min((i + 1) * step, size))
        for i, step, size in zip(index, chunks, shape, strict=True)
    )


def slab_shape(shape: Sequence[int], itemsize: int, budget: int = 2**25) -> tuple[int, ...]:
    """The largest piece within the budget that is contiguous in C order."""
    slab = list(shape)
    for axis in range(len(slab)):
        slab[axis] = max(1, min(slab[axis], budget // (math.prod(slab[axis + 1 :]) * itemsize)))
        if math.prod(slab) * itemsize <= budget:
            break
    return tuple(slab)
