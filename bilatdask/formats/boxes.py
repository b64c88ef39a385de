"""Boxes (tuples of slices) on a regular grid of chunks."""

import itertools
import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

Box = tuple[slice, ...]
Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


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


def grid(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[Box]:
    """The boxes of all chunks, in C order."""
    return (in_image for _, _, in_image in overlaps(full_box(None, shape), chunks))


def slab_shape(shape: Sequence[int], itemsize: int, budget: int = 2**25) -> tuple[int, ...]:
    """The largest piece within the budget that is contiguous in C order."""
    slab = list(shape)
    for axis in range(len(slab)):
        slab[axis] = max(1, min(slab[axis], budget // (math.prod(slab[axis + 1 :]) * itemsize)))
        if math.prod(slab) * itemsize <= budget:
            break
    return tuple(slab)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """`map` on this machine's cores, in order, with only a few results held at once."""
    items = iter(items)
    first = list(itertools.islice(items, 2))
    workers = min(cores(), 16)
    if len(first) < 2 or workers == 1:
        yield from map(function, itertools.chain(first, items))
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future] = deque()
        for item in itertools.chain(first, items):
            pending.append(pool.submit(function, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
