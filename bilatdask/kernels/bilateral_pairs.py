"""The bilateral filter's main loop. w(p, q) = w(q, p), so each weight serves both of its pixels.

Each lane works on a cell of its own, and the rows that a window spans lie transposed in a ring. A
row enters, is paired with the pixels that follow it in one or more sweeps, and leaves. A pixel gets
its terms in one order, wherever its block or its cell starts.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.cells import Cells, cells_of
from bilatdask.kernels.convert import by_strides, pixel_step, storable, to_read
from bilatdask.kernels.footprint import SWEPT, in_three
from bilatdask.kernels.pair_rows import MOVED, enter, leave, mark_holes, means, read, set_aside
from bilatdask.kernels.pair_sweep import sweep
from bilatdask.kernels.policy import inline, kernel
from bilatdask.kernels.weighing import Weighing, far_value
from bilatdask.kernels.windows import interior_shape

_ONLY = np.zeros(1, np.intp)  # The places of an axis that the image lacks.
_FEW = (2, 6, 14)  # Pairs at radius 1, 2 and 3, which are worth an unrolled loop each.
_MOST_PAIRS = 512  # Past so many, sums are set aside as they grow, to stay accurate.


def run(
    image: np.ndarray,
    guide: np.ndarray | None,
    places: Sequence[np.ndarray],
    weights: Weighing,
    out: np.ndarray | None,
) -> tuple[np.ndarray, bool]:
    """See `kernels.bilateral.unpadded`. A guide is C-ordered, and its holes are marked."""
    dtype, channels, guides = weights.curve.dtype, len(image), 0 if guide is None else len(guide)
    n, pairs, rx = v.lanes(dtype), len(weights.offsets), weights.radii[2]
    few, huge = pairs if pairs in _FEW else 0, pairs > _MOST_PAIRS
    slot = (guides + channels + (1 + channels) * (1 + huge)) * n
    sizes = _sizes(tuple(map(len, places)), weights.radii, n, slot, dtype.itemsize)
    pitch = sizes.pitch
    staged = (channels + guides) * n * (pitch - 1)
    room = v.aligned_zeros(staged + sizes.ring, dtype)
    bounds = np.zeros(pitch, np.intp), np.full(pitch, SWEPT, np.intp)
    listed = np.empty(SWEPT + 1, np.intp), np.empty(SWEPT + 1, dtype), *bounds
    out = storable(out, (channels, *sizes.shape), dtype, MOVED)
    stages = [room.view(a.dtype)[:staged].reshape(-1, n, pitch - 1) for a in (image, out)]
    before = rx - int(places[-1][rx])
    steps, marks = (pixel_step(image), pixel_step(out)), image.dtype.kind == "f" and not guides
    loop = _loop(n, guides, channels, slot, *steps, weights.l1, weights.zoomed, few, huge, marks)
    far, spare = dtype.type(far_value(dtype)), np.empty((2, SWEPT), np.intp)
    source, half = to_read(image), (weights.offsets, weights.parts)
    wild = loop(
        (source, source if guide is None else to_read(guide), by_strides(out)),
        (in_three(tuple(places), _ONLY), (max(before, 0), before + image.shape[-1])),
        (sizes.cells.origins, (sizes.cells.shape, weights.radii, sizes.rows, pitch)),
        (half, weights.rows, weights.curve, weights.center, weights.zoom, far),
        (room[staged:], *stages, listed, spare),
    )
    return out, wild


class _Sizes(NamedTuple):
    shape: tuple[int, ...]  # Of the result.
    cells: Cells
    rows: int  # In the ring.
    pitch: int  # Positions from one row to the next.
    ring: int  # Elements in the ring, with room past its end.


@lru_cache(maxsize=256)  # A sweep filters thousands of small tiles, in few shapes.
def _sizes(
    padded: tuple[int, ...], radii: tuple[int, ...], n: int, slot: int, itemsize: int
) -> _Sizes:
    rz, ry, rx = radii
    shape = interior_shape(padded, radii[-len(padded) :])
    cells = cells_of(in_three(shape, 1), radii, n, slot * itemsize, MOVED)
    _, height, width = cells.shape
    rows = rz * (height + 2 * ry) + ry + 1
    block = 4 * max(n, 4)  # The most positions that enter or leave at once.
    pitch = ceil((max(width, MOVED) + 2 * rx + 16) / block) * block + 1  # Odd: all cache sets.
    return _Sizes(shape, cells, rows, pitch, (rows * pitch + 2 * rx + block) * slot)


@inline
def _choose(
    listed: Any, reaches: Any, half: Any, first: int, cut: Any, row: int, slot: int, every: bool
) -> int:
    """List a sweep's pairs and count them. Those with both pixels in the halo are left out."""
    steps, parts, lows, highs = listed
    offsets, distances = half
    (depth, height, width), (rz, ry, rx), rows, pitch = cut
    count, tall = 0, height + 2 * ry
    z, y, own = row // tall, row % tall, row % rows
    for tap in range(first, min(first + SWEPT, len(offsets))):
        dz, dy, dx = offsets[tap, 0], offsets[tap, 1], offsets[tap, 2]
        if every or (rz <= z + dz < depth + rz and ry <= y + dy < tall - ry):
            ahead = dz * tall + dy
            steps[count] = ((ahead if own + ahead < rows else ahead - rows) * pitch + dx) * slot
            parts[count], reaches[count] = distances[tap], dx
            count += 1
    steps[count], parts[count] = 0, distances[-1]  # It evens an odd count.
    low, high = max(count - 1, 0), count
    for x in range(rx):
        while low and reaches[low - 1] >= rx - x:
            low -= 1
        while high and reaches[high - 1] >= -x:
            high -= 1
        lows[x], highs[rx + width + x] = low, high
    return count


@cache
def _loop(
    n: int,
    guides: int,
    channels: int,
    slot: int,
    step: int,
    stride: int,
    l1: bool,
    zoomed: bool,
    few: int,
    huge: bool,
    marks: bool,
) -> Any:
    """Pixels lie `step` apart in the image and `stride` in the result. `marks` finds holes."""
    planes = guides or channels

    @kernel
    def bilateral_pairs(arrays: Any, source: Any, cells: Any, window: Any, scratch: Any) -> bool:
        image, guide, (out, strides) = arrays
        origins, cut = cells
        (depth, height, width), (rz, ry, rx), rows, pitch = cut
        half, reached, levels, center, zoom, far = window
        data, staged, results, listed, spare = scratch
        places, reaches = spare[0], spare[1]
        ring, kind = (data, n, guides, channels, slot), (planes, l1, zoomed, few)
        tall, span, wild = height + 2 * ry, width + 2 * rx, False
        for turn in range(len(origins)):
            where = origins[turn], span, source[0], source[1]
            for lane in range(n):
                z, y, x = origins[turn, lane, 0], origins[turn, lane, 1], origins[turn, lane, 2]
                places[lane] = z * strides[1] + y * strides[2] + x * stride
            for entering in range((depth + 2 * rz) * tall):
                z, y = entering // tall, entering % tall
                line = (entering % rows * pitch + rx) * slot
                if guides:
                    read(guide, 1, planes, where, z, y, staged[channels:], data)
                size = read(image, step, channels, where, z, y, staged, data)
                if marks:
                    wild |= mark_holes(staged, channels, size, far)
                enter(ring, line, span, staged, center, zoom if zoomed else np.float32(1))
                row = entering + 1 - rows
                if row < 0:
                    continue
                z, y, line = row // tall, row % tall, (row % rows * pitch + rx) * slot
                wanted = z >= rz and ry <= y < tall - ry
                place = (z - rz) * strides[1] + (y - ry) * strides[2]
                bound = out, places, place, stride
                for first in range(0, len(half[0]), SWEPT):
                    count = _choose(listed, reaches, half, first, cut, row, slot, wanted or few > 0)
                    if count:
                        sweep(ring, kind, line, span, listed, count, levels, bound)
                    if huge:
                        set_aside(ring, line, span)
                if huge:
                    for other in range(len(reached)):
                        ahead = row + reached[other, 0] * tall + reached[other, 1]
                        set_aside(ring, (ahead % rows * pitch + rx) * slot, span)
                if wanted:
                    means(ring, line + rx * slot, width, results, zoom, zoomed)
                    leave(results, width, (out, strides[0], places), place, channels, stride)
        return wild

    return bilateral_pairs
