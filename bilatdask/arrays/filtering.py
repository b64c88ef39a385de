"""Running a filter: settle its statistics, then filter every block."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bilatdask.arrays.image import Image
from bilatdask.chunked.eager import apply_tiled
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.window import Window, read_window
from bilatdask.filters.base import Filter


def filter_window(settled: Sequence[Filter], window: Window, threads: int | None = 1) -> np.ndarray:
    """A window's box, filtered by the settled filter of each group."""
    frame = window.layout.frame
    halo, scratch = widest_halo(settled, frame), max(one.scratch(frame) for one in settled)
    return apply_tiled(window, [one.write for one in settled], halo, threads, scratch)


def widest_halo(filters: Sequence[Filter], frame: Frame) -> tuple[int, ...]:
    """A halo that serves all the filters."""
    return tuple(map(max, zip(*(one.halo(frame) for one in filters), strict=True)))


def filter_image(image: Image, method: Filter) -> Any:
    """The filtered array, of the layout's shape. It is lazy if the image is, statistics and all."""
    layout, data, guide = image.layout, image.data, image.guide
    method.check(layout.frame)
    passes = method.passes(layout.frame)
    settled = image.measure(passes, method)
    if image.lazy:
        from bilatdask.chunked.lazy import map_windows, read_after

        if passes:
            data, guide = read_after(settled, data, guide)
        halo = method.halo(layout.frame)
        return map_windows(
            filter_window, data, layout, halo, guide=guide, argument=settled, token=method.name
        )
    whole = tuple(slice(0, size) for size in layout.shape)
    halo = widest_halo(settled, layout.frame)
    guiding = None if guide is None else guide.__getitem__
    return filter_window(settled, read_window(data.__getitem__, layout, whole, halo, guiding), None)
