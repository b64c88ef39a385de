"""The bilateral filter's main loop. w(p, q) = w(q, p), so each weight serves both of its pixels.

Each lane works on a cell of its own, and the rows that a window spans lie transposed in a ring. A
row enters, is paired with the pixels that follow it in one or more sweeps, and leaves. A pixel gets
its terms in one order, wherever its block or its cell starts.
"""

from functools import cache, lru_cache
from math import ceil
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.cells import cells_of
from bilatdask.kernels.convert import by_strides, pixel_step, storable
from bilatdask.kernels.footprint import in_three
from bilatdask.kernels.pair_rows import STORED, enter, leave, means, set_aside
from bilatdask.kernels.pair_sweep import sweep
from bilatdask.kernels.policy import inline, kernel
from bilatdask.kernels.weighing import Weighing

_SWEPT = 128  # Pairs in one sweep: their sums stay in the first-level cache.
_FEW = (2, 6)  # Pairs at radius 1 and 2, which are worth an unrolled loop each.
_MOST_PAIRS = 512  # Past so many, sums are set aside as they grow, to stay accurate.


def run(
    image: np.ndarray,
    keys: np.ndarray,
    shape: tuple[int, ...],
    weights: Weighing,
    out: np.ndarray | None,
) -> np.ndarray:
    """See `kernels.bilateral.bilateral`. `keys` is the guide, or the image itself."""
    dtype, channels, guides = weights.curve.dtype, len(image), 0 if keys is image else len(keys)
    n, pairs = v.lanes(dtype), len(weights.offsets)
    few, huge = pairs if pairs in _FEW else 0, pairs > _MOST_PAIRS
    slot = (guides + channels + (1 + channels) * (1 + huge)) * n
    cells = cells_of(in_three(shape[1:], 1), weights.radii, n, slot * dtype.itemsize, STORED)
    (rz, ry, rx), (_, height, width) = weights.radii, cells.shape
    rows = rz * (height + 2 * ry) + ry + 1
    pitch = ceil((max(width, STORED) + 2 * rx) / n + 1) * n + 1  # Odd, to use all cache sets.
    staged = channels * n * (pitch - 1)
    room = v.aligned_zeros(staged + (rows * pitch + 2 * rx) * slot, dtype)
    bounds = np.zeros(pitch, np.intp), np.full(pitch, _SWEPT, np.intp)
    listed = np.empty(_SWEPT + 1, np.intp), np.empty(_SWEPT + 1, dtype), *bounds
    out = storable(out, shape, dtype, STORED)
    _loop(n, guides, channels, slot, pixel_step(out), weights.l1, weights.zoomed, few, huge)(
        (image.reshape(-1), keys.reshape(-1), in_three(image.shape[1:], 1)),
        by_strides(out),
        (cells.origins, (cells.shape, weights.radii, rows, pitch)),
        (*_in_sweeps(weights), weights.curve, weights.center, weights.zoom),
        (
            room[staged:],
            room[:staged].reshape(channels, n, -1),
            listed,
            np.empty((3, _SWEPT), np.intp),
        ),
    )
    return out


@lru_cache(maxsize=8)
def _in_sweeps(weights: Weighing) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The offsets and their parts, from left to right in each sweep; and the rows they lie in."""
    offsets = weights.offsets
    order = np.lexsort((offsets[:, 2], np.arange(len(offsets)) // _SWEPT))
    rows = np.ascontiguousarray(np.unique(offsets[:, :2], axis=0))
    return (offsets[order], weights.parts[np.append(order, -1)]), rows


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
    for tap in range(first, min(first + _SWEPT, len(offsets))):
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
    stride: int,
    l1: bool,
    zoomed: bool,
    few: int,
    huge: bool,
) -> Any:
    planes = guides or channels

    @kernel
    def bilateral_pairs(source: Any, target: Any, cells: Any, window: Any, scratch: Any) -> None:
        image, keys, (planes_held, rows_held, columns) = source
        out, strides = target
        origins, cut = cells
        (depth, height, width), (rz, ry, rx), rows, pitch = cut
        half, reached, levels, center, zoom = window
        data, staged, listed, spare = scratch
        starts, places, reaches = spare[0], spare[1], spare[2]
        ring, kind = (data, n, guides, channels, slot), (planes, l1, zoomed, few)
        rows_in = image, keys, planes_held * rows_held * columns, starts
        tall, span = height + 2 * ry, width + 2 * rx
        for cell in range(len(origins)):
            for lane in range(n):
                z, y, x = origins[cell, lane, 0], origins[cell, lane, 1], origins[cell, lane, 2]
                starts[lane] = (z * rows_held + y) * columns + x
                places[lane] = z * strides[1] + y * strides[2] + x * stride
            for entering in range((depth + 2 * rz) * tall):
                start = (entering // tall * rows_held + entering % tall) * columns
                line = (entering % rows * pitch + rx) * slot
                enter(ring, line, span, rows_in, start, center, zoom if zoomed else np.float32(1))
                row = entering + 1 - rows
                if row < 0:
                    continue
                z, y, line = row // tall, row % tall, (row % rows * pitch + rx) * slot
                wanted = z >= rz and ry <= y < tall - ry
                place = (z - rz) * strides[1] + (y - ry) * strides[2]
                bound = out, places, place, stride
                for first in range(0, len(half[0]), _SWEPT):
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
                    means(ring, line + rx * slot, width, staged, zoom, zoomed)
                    leave(staged, width, (out, strides[0], places), place, channels, stride)

    return bilateral_pairs
