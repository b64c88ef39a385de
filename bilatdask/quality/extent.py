"""The least and greatest valid value of an image: the scale of data that have no dtype's range."""

from collections.abc import Iterable, Sequence
from functools import partial
from math import inf
from typing import Any

import numpy as np

from bilatdask.chunked.block import Block, Slices
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.threads import Mapper, thread_map
from bilatdask.chunked.tiles import tile_shape
from bilatdask.chunked.window import Reader, Window, boxes, read_window

Extent = tuple[float, float]
EMPTY: Extent = (inf, -inf)


def dtype_extent(dtype: np.dtype) -> Extent | None:
    """The values that an integer type can hold; None for floats."""
    if dtype.kind == "f":
        return None
    return (
        (0.0, 1.0) if dtype.kind == "b" else (1.0 * np.iinfo(dtype).min, 1.0 * np.iinfo(dtype).max)
    )


def block_extent(block: Block) -> Extent:
    values = block.values if block.holes is None else block.values[:, ~block.holes[block.core]]
    return (float(values.min()), float(values.max())) if values.size else EMPTY


def read_extent(
    layout: Layout, read: Reader, mapper: Mapper = thread_map, chunks: Sequence[int] | None = None
) -> Extent:
    """The extent of an image that is read box by box."""
    halo = (0,) * layout.frame.ndim
    todo = boxes(layout.shape, chunks or tile_shape(layout, halo, layout.shape))
    return _widest(mapper(partial(_box_extent, layout, read), todo))


def lazy_extent(layout: Layout, array: Any) -> Any:
    """The extent of a Dask array, as a Delayed."""
    from bilatdask.chunked.lazy import reduce_windows

    return reduce_windows(_window_extent, _widest, array, layout, (0,) * layout.frame.ndim)


def _box_extent(layout: Layout, read: Reader, box: Slices) -> Extent:
    return _window_extent(None, read_window(read, layout, box, (0,) * layout.frame.ndim))


def _window_extent(_: None, window: Window) -> Extent:
    return _widest(block_extent(block) for _, _, block in window.blocks())


def _widest(extents: Iterable[Extent]) -> Extent:
    low, high = EMPTY
    for least, most in extents:
        low, high = min(low, least), max(high, most)
    return low, high
