"""Cutting an array into tiles: all of it for work, or a fixed sample for estimates."""

from collections.abc import Sequence
from itertools import count
from math import ceil, prod

from bilatdask.chunked.block import Slices
from bilatdask.chunked.layout import Layout

# Pixels in a tile: its float copies stay in cache, and Python's cost for each is negligible.
_TILE_PIXELS = {1: 2**20, 2: 2**21, 3: 2**22}
USUAL_SCRATCH = 4  # Float copies of a tile that most work holds at once.
_ROW_STRETCH = 4  # Vectors run along rows, and each row wastes part of one.


def tile_shape(
    layout: Layout, halo: Sequence[int], shape: Sequence[int], scratch: float = USUAL_SCRATCH
) -> tuple[int, ...]:
    """An even way to cut `shape` into tiles that are small, but much wider than the halo.

    Work that holds fewer float copies of a tile than is usual gets larger tiles.
    """
    pixels = int(_TILE_PIXELS[len(layout.axes)] * max(USUAL_SCRATCH / scratch, 1))
    tile = [shape[axis] if axis == layout.channel_axis else 1 for axis in range(len(shape))]
    by_length = sorted(zip(layout.axes, halo, strict=True), key=lambda pair: shape[pair[0]])
    for done, (axis, width) in enumerate(by_length):
        left = [other for other, _ in by_length[done:]]
        stretch = _ROW_STRETCH if layout.axes[-1] in left else 1
        edge = (pixels / stretch) ** (1 / len(left)) * (stretch if axis == layout.axes[-1] else 1)
        edge = max(edge, 12 * width, 1)
        tile[axis] = ceil(shape[axis] / max(round(shape[axis] / edge), 1))
        pixels //= tile[axis]
    for axis in reversed(layout.plane_axes):
        tile[axis] = min(max(pixels, 1), shape[axis])
        pixels //= tile[axis]
    return tuple(tile)


def sample_boxes(layout: Layout, pixels: int, tile_pixels: int) -> list[Slices]:
    """Evenly spread tiles, about `pixels` pixels for each group; or all, if there are no more.

    They depend on the shape alone, so no estimate depends on chunks or workers.
    """
    whole = [slice(0, size) for size in layout.shape]
    free = [axis for axis in (*layout.axes, *layout.plane_axes) if axis != layout.group_axis]
    if prod(layout.shape[axis] for axis in free) <= pixels:
        return [tuple(whole)]
    edges = dict.fromkeys(free, 1)
    for done, axis in enumerate(sorted(layout.axes, key=layout.shape.__getitem__)):
        room = tile_pixels / prod(edges.values())
        edges[axis] = min(round(room ** (1 / (len(layout.axes) - done))), layout.shape[axis])
    grid = [layout.shape[axis] // edges[axis] for axis in free]
    wanted = min(max(pixels // prod(edges.values()), 1), prod(grid))

    found = []
    for cell in _spread_cells(grid, wanted):
        box = list(whole)
        for axis, index, cells in zip(free, cell, grid, strict=True):
            spare = layout.shape[axis] - edges[axis]
            start = spare // 2 if cells == 1 else index * spare // (cells - 1)
            box[axis] = slice(start, start + edges[axis])
        found.append(tuple(box))
    return found


def _spread_cells(grid: Sequence[int], wanted: int) -> list[tuple[int, ...]]:
    """Distinct cells of a grid, by a Kronecker sequence: even, and no random generator's."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (len(grid) + 1))
    cells: set[tuple[int, ...]] = set()
    for step in count():
        if len(cells) == wanted:
            break
        cells.add(
            tuple(int((0.5 + step / ratio ** (i + 1)) % 1 * size) for i, size in enumerate(grid))
        )
    return sorted(cells)
