"""Rows as `bilateral_pairs` holds them: how they enter its ring, and how their means leave it.

A row is a line of positions. Each has `slot` elements, in vectors of `n` lanes, one for each cell:
the guide's planes, the values, the sum of weights, the sums of weighted differences, and for a huge
window those sums again. A `ring` is (the array, n, guides, channels, slot), the numbers constant.
Rows move in blocks of n positions, so there must be room past their ends.
"""

from typing import Any

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import inline
from bilatdask.kernels.shuffles import load_rows, transposed

STORED = 32  # Pixels of the result that are stored at once.


@inline
def enter(ring: Any, line: int, span: int, source: Any, start: int, center: Any, zoom: Any) -> None:
    """Fill a line with each cell's row, which lies `start` past the cell's own start."""
    data, n, guides, channels, slot = ring
    image, keys, size, starts = source
    zeros = v.full_like(v.load_planes(data, 0, n, n, n), 0)
    for x in range(0, span, n):
        at = line + x * slot
        for plane in range(guides):
            key = v.convert(load_rows(keys, starts, plane * size + start + x, n), data.dtype)
            v.store_planes(data, at + plane * n, slot, transposed(key))
        for plane in range(channels):
            p = v.convert(load_rows(image, starts, plane * size + start + x, n), data.dtype)
            v.store_planes(data, at + (guides + plane) * n, slot, transposed(p * zoom))
        v.store_planes(data, at + (guides + channels) * n, slot, v.full_like(zeros, center))
        for part in range((guides + channels + 1) * n, slot, n):
            v.store_planes(data, at + part, slot, zeros)


@inline
def set_aside(ring: Any, line: int, span: int) -> None:
    """Add a line's sums to their second copy, and start them again from zero."""
    data, n, guides, channels, slot = ring
    for position in range(line + (guides + channels) * n, line + span * slot, slot):
        for at in range(position, position + (1 + channels) * n, n):
            recent, aside = v.load(data, at, n), at + (1 + channels) * n
            v.store(data, aside, v.load(data, aside, n) + recent)
            v.store(data, at, v.full_like(recent, 0))


@inline
def means(ring: Any, line: int, width: int, staged: Any, zoom: Any, zoomed: bool) -> None:
    """Put a line's results in `staged`, which is (channels, cells, pixels)."""
    data, n, guides, channels, slot = ring
    pitch = staged.shape[2]
    for x in range(0, width, n):
        at = line + x * slot
        total = at + slot - (1 + channels) * n
        share = 1 / zoom / v.load_planes(data, total, slot, n, n)
        for plane in range(channels):
            p = v.load_planes(data, at + (guides + plane) * n, slot, n, n)
            if zoomed:  # Back to the whole number that it was.
                p = v.floor(v.fma(p, 1 / zoom, 0.5))
            p = v.fma(v.load_planes(data, total + (1 + plane) * n, slot, n, n), share, p)
            v.store_planes(staged, plane * n * pitch + x, pitch, transposed(p))


@inline
def leave(staged: Any, width: int, target: Any, place: int, channels: int, stride: int) -> None:
    """Store each cell's row, `place` past the cell's own place. The last vectors overlap."""
    out, apart, places = target
    _, cells, pitch = staged.shape
    for cell in range(cells):
        for step in range(0, width, STORED):
            x = min(step, max(width - STORED, 0))
            pixels = v.load_planes(staged, cell * pitch + x, cells * pitch, channels, STORED)
            v.store_pixels(out, places[cell] + place + x * stride, apart, stride, pixels)
