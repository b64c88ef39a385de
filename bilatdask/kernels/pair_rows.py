"""Rows as `bilateral_pairs` holds them: how they enter its ring, and how their means leave it.

A row is a line of positions. Each has `slot` elements, in vectors of `n` lanes, one for each cell:
the guide's planes, the values, the sum of weights, the sums of weighted differences, and for a huge
window those sums again. A `ring` is (the array, n, guides, channels, slot), the numbers constant.
Rows move in blocks of n `words`, so there must be room past their ends.
"""

from typing import Any

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import inline
from bilatdask.kernels.shuffles import all_true, load_pixels, prefetch, transposed
from bilatdask.kernels.words import load_words, packed, per_word, store_words, unpacked

MOVED = 32  # Pixels of a row that are read or stored at once.


@inline
def read(
    source: Any, step: int, planes: int, where: Any, z: int, y: int, staged: Any, data: Any
) -> Any:
    """Copy row (z, y) of each cell with its halo to `staged`, which is (planes, cells, pixels).

    `where` is (each cell's origin, its width with the halo, where in the source each place of each
    axis is, the columns that follow each other there). Returns the sum of magnitudes, by lane.
    """
    image, (apart, per_plane, per_row) = source
    origins, span, (planes_at, rows_at, columns_at), (low, high) = where
    _, cells, pitch = staged.shape
    size = v.full_like(v.load(data, 0, MOVED), 0)
    for cell in range(cells):
        start = (
            planes_at[origins[cell, 0] + z] * per_plane + rows_at[origins[cell, 1] + y] * per_row
        )
        left = origins[cell, 2]
        first, last = max(low - left, 0), min(high - left, span)
        if last - first < MOVED:
            first = last = 0
        at = start + (columns_at[left + first] - first) * step
        for reached in range(first, last, MOVED):
            x = min(reached, last - MOVED)
            prefetch(image, at + x * step + per_row)
            p = load_pixels(image, at + x * step, apart, step, planes, MOVED)
            v.store_planes(staged, cell * pitch + x, cells * pitch, p)
            size += v.sum_planes(abs(v.convert(p, data.dtype)))
        for other in range(span - (last - first)):
            x = other if other < first else other + last - first
            at = start + columns_at[left + x] * step
            one = v.load_planes(image, at, apart, planes, 1)
            v.store_planes(staged, cell * pitch + x, cells * pitch, one)
            for plane in range(planes):
                size += abs(staged[plane, cell, x])
    return size


@inline
def mark_holes(staged: Any, planes: int, size: Any, far: Any) -> bool:
    """Put `far` in all planes of pixels that are NaN or beyond it. False if `size` shows none."""
    if all_true(size < far):
        return False
    _, cells, pitch = staged.shape
    for at in range(0, cells * pitch, MOVED):
        p = v.load_planes(staged, at, cells * pitch, planes, MOVED)
        wild = v.sum_planes(v.where(abs(p) < far, v.full_like(p, 0), 1))
        v.store_planes(staged, at, cells * pitch, v.where(wild > 0, far, p))
    return True


@inline
def enter(ring: Any, line: int, span: int, staged: Any, center: Any, zoom: Any) -> None:
    """Fill a line from `staged`, which has the image's planes and then the guide's."""
    data, n, guides, channels, slot = ring
    pitch, zeros = staged.shape[2], v.full_like(v.load_planes(data, 0, n, n, n), 0)
    parts = per_word(staged)
    for x in range(0, span, n * parts):
        at = line + x * slot
        for plane in range(guides + channels):
            first = (plane + channels) % (guides + channels) * n * pitch
            words = transposed(load_words(staged, first + x, pitch, n))
            for part in range(parts):
                p = unpacked(staged, part, words) * zoom
                v.store_planes(data, at + part * slot + plane * n, parts * slot, p)
        for block in range(at, at + parts * n * slot, n * slot):
            v.store_planes(data, block + (guides + channels) * n, slot, v.full_like(zeros, center))
            for total in range((guides + channels + 1) * n, slot, n):
                v.store_planes(data, block + total, slot, zeros)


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
    """Put a line's results in `staged`."""
    data, n, guides, channels, slot = ring
    pitch, parts = staged.shape[2], per_word(staged)
    for x in range(0, width, n * parts):
        for plane in range(channels):
            words = v.full_like(load_words(staged, 0, 0, n), 0)
            for part in range(parts):
                at, apart = line + (x + part) * slot, parts * slot
                total = at + slot - (1 + channels) * n
                share = v.load_planes(data, total, apart, n, n)
                if plane == 0:
                    share = 1 / zoom / share
                    if channels > 1:
                        v.store_planes(data, total, apart, share)
                p = v.load_planes(data, at + (guides + plane) * n, apart, n, n)
                if zoomed:  # Back to the whole number that it was.
                    p = v.floor(v.fma(p, 1 / zoom, 0.5))
                p = v.fma(v.load_planes(data, total + (1 + plane) * n, apart, n, n), share, p)
                words = packed(staged, part, words, p)
            store_words(staged, plane * n * pitch + x, pitch, transposed(words))


@inline
def leave(staged: Any, width: int, target: Any, place: int, channels: int, stride: int) -> None:
    """Store each cell's row, `place` past the cell's own place. The last vectors overlap."""
    out, apart, places = target
    _, cells, pitch = staged.shape
    for cell in range(cells):
        for step in range(0, width, MOVED):
            x = min(step, max(width - MOVED, 0))
            pixels = v.load_planes(staged, cell * pitch + x, cells * pitch, channels, MOVED)
            v.store_pixels(out, places[cell] + place + x * stride, apart, stride, pixels)
