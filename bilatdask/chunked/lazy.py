"""Block functions and passes over Dask arrays. Nothing here computes."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize
from dask.graph_manipulation import bind

from bilatdask.chunked.layout import Layout
from bilatdask.chunked.passes import Pass
from bilatdask.chunked.tiles import sample_boxes
from bilatdask.chunked.window import Window, gather, window_spans

_FAN_IN = 16


def map_windows(
    function: Callable[..., np.ndarray],
    array: da.Array,
    layout: Layout,
    halo: Sequence[int],
    *,
    guide: da.Array | None = None,
    argument: Any = None,
    token: str = "denoise",
) -> da.Array:
    """`function(argument, window)` for each chunk, through `map_overlap`.

    It returns the window's box in `layout.out_dtype`. `argument` may be a Delayed.
    """
    result = _overlapped(function, array, layout, halo, guide, argument, token, None)
    return result.rechunk(array.chunks)


def reduce_windows(
    function: Callable[..., Any],
    merge: Callable[[list[Any]], Any],
    array: da.Array,
    layout: Layout,
    halo: Sequence[int],
    *,
    guide: da.Array | None = None,
    argument: Any = None,
) -> Any:
    """A Delayed: `function(argument, window)` of each chunk, merged as a tree."""
    boxed = partial(_boxed, function)
    cells = _overlapped(boxed, array, layout, halo, guide, argument, "measure", (1,) * array.ndim)
    merged = partial(_merge_cells, merge)
    total = da.reduction(
        cells, merged, merged, dtype=object, split_every=_FAN_IN, meta=np.empty((), object)
    )
    return dask.delayed(_unboxed, pure=True)(total)


def lazy_passes(
    passes: Sequence[Pass],
    state: Any,
    layout: Layout,
    array: da.Array,
    guide: da.Array | None = None,
) -> Any:
    """`run_passes` as a Delayed."""
    states = dask.delayed((state,) * layout.groups, pure=True, traverse=False)
    for index, step in enumerate(passes):
        data, guiding = read_after(states, array, guide) if index else (array, guide)
        if step.sample:
            partials = []
            for box in sample_boxes(layout, *step.sample):
                spans = window_spans(layout, box, step.halo)
                pieces = [gather(a.__getitem__, layout, spans) for a in _both(data, guiding)]
                task = partial(_measure_sample, step, layout, box, tuple(a for a, _ in spans))
                partials.append(dask.delayed(task, pure=True)(states, *pieces))
            totals = dask.delayed(step.merge, pure=True)(partials)
        else:
            totals = reduce_windows(
                step.of_window, step.merge, data, layout, step.halo, guide=guiding, argument=states
            )
        states = dask.delayed(step.settled, pure=True)(states, totals)
    return states


def read_after(
    states: Any, array: da.Array, guide: da.Array | None
) -> tuple[da.Array, da.Array | None]:
    """The arrays, read afresh once `states` is known.

    Otherwise Dask would hold every chunk in memory from one pass to the next.
    """
    if array.npartitions <= _FAN_IN:
        return array, guide
    return bind(array, states, seed=states.key), (
        None if guide is None else bind(guide, states, seed=states.key)
    )


def _both(array: da.Array, guide: da.Array | None) -> list[da.Array]:
    return [array] if guide is None else [array, guide]


def _overlapped(
    function: Callable[..., np.ndarray],
    array: da.Array,
    layout: Layout,
    halo: Sequence[int],
    guide: da.Array | None,
    argument: Any,
    token: str,
    cell: tuple[int, ...] | None,
) -> da.Array:
    # map_overlap needs chunks as wide as the halo. An axis in one chunk needs no overlap.
    chunks: list[Any] = []
    depth = {}
    for axis, (sizes, width) in enumerate(zip(array.chunks, layout.spread(halo), strict=True)):
        whole = axis == layout.channel_axis or width >= layout.shape[axis]
        filled = tuple(size for size in sizes if size)
        chunks.append((sum(sizes),) if whole else ensure_minimum_chunksize(width, filled))
        depth[axis] = width if len(chunks[-1]) > 1 else 0
    arrays = [
        one.rechunk([-1 if a == layout.channel_axis else c for a, c in enumerate(chunks)])
        for one in _both(array, guide)
    ]
    edges = tuple((0, *accumulate(sizes)) for sizes in chunks)
    dtype = layout.out_dtype if cell is None else np.dtype(object)
    return da.map_overlap(
        _on_chunk,
        *arrays,
        depth=[depth] * len(arrays),
        boundary="periodic" if layout.frame.mode == "wrap" else "none",
        trim=False,
        align_arrays=False,
        chunks=cell or (*chunks,),
        dtype=dtype,
        meta=np.empty((0,) * array.ndim, dtype),
        token=token,
        work=partial(_on_window, function, layout, tuple(halo), edges),
        argument=argument,
    )


def _on_chunk(*arrays: np.ndarray, work: Any, argument: Any, block_id: Any = None) -> np.ndarray:
    return work(argument, block_id, arrays)


def _on_window(
    function: Callable[..., np.ndarray],
    layout: Layout,
    halo: tuple[int, ...],
    edges: tuple[tuple[int, ...], ...],
    argument: Any,
    block_id: tuple[int, ...],
    arrays: Sequence[np.ndarray],
) -> np.ndarray:
    box = tuple(slice(cuts[i], cuts[i + 1]) for cuts, i in zip(edges, block_id, strict=True))
    spans = window_spans(layout, box, halo)
    arrays = [np.asarray(array) for array in arrays]
    for axis in layout.axes:
        start, stop = spans[axis]
        if arrays[0].shape[axis] < stop - start:  # Under `wrap`, an axis in one chunk.
            arrays = [array.take(range(start, stop), axis, mode="wrap") for array in arrays]
    origin = tuple(start for start, _ in spans)
    return function(argument, Window(arrays[0], origin, box, layout, *arrays[1:]))


def _measure_sample(
    step: Pass, layout: Layout, box: Any, origin: Any, states: Any, *arrays: np.ndarray
) -> Any:
    data, *guide = map(np.asarray, arrays)
    return step.of_window(states, Window(data, origin, box, layout, *guide))


def _cell(value: Any, ndim: int) -> np.ndarray:
    cell = np.empty((1,) * ndim, object)
    cell[(0,) * ndim] = value
    return cell


def _boxed(function: Callable[..., Any], argument: Any, window: Window) -> np.ndarray:
    return _cell(function(argument, window), window.data.ndim)


def _merge_cells(merge: Any, cells: np.ndarray, axis: Any = None, keepdims: bool = True) -> Any:
    return _cell(merge(list(cells.flat)), cells.ndim if keepdims else 0)


def _unboxed(cell: np.ndarray) -> Any:
    return cell.item()
