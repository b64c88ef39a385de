"""A box of an N-D array with its halo, and the blocks of its planes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from bilatdask.chunked.block import Block, Slices
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.rounding import cast

Reader = Callable[[Slices], Any]
Writer = Callable[[Block, np.ndarray], None]  # Stores a block's finished core in an array.


@dataclass(frozen=True, eq=False)
class Window:
    """Data around a box, with all of the array's axes and every colour sample."""

    data: np.ndarray
    origin: tuple[int, ...]  # Where data start, in the array.
    box: Slices  # The pixels to compute, in the array.
    layout: Layout
    guide: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self.box)

    @property
    def core(self) -> Slices:
        """The box, within data."""
        pairs = zip(self.box, self.origin, strict=True)
        return tuple(slice(part.start - origin, part.stop - origin) for part, origin in pairs)

    def blocks(self) -> Iterator[tuple[tuple[int, ...], int, Block]]:
        """For each independent plane: its index in the box, its group, and its block."""
        layout, core = self.layout, self.core
        data = planes_first(self.data, layout)
        guide = None if self.guide is None else planes_first(self.guide, layout)
        for index in np.ndindex(*(self.shape[axis] for axis in layout.plane_axes)):
            steps = dict(zip(layout.plane_axes, index, strict=True))
            plane = tuple(core[axis].start + step for axis, step in steps.items())
            by = layout.group_axis
            block = Block(
                data[plane][: layout.frame.channels],
                tuple(self.origin[axis] for axis in layout.axes),
                tuple(core[axis] for axis in layout.axes),
                layout.frame,
                None if guide is None else guide[plane],
            )
            yield index, 0 if by is None else self.box[by].start + steps[by], block

    def write(self, writers: Sequence[Writer], out: np.ndarray) -> None:
        """Fill an array of the box's shape, with one writer for each group."""
        layout = self.layout
        planes = planes_first(out, layout)
        for index, group, block in self.blocks():
            writers[group](block, planes[index][: layout.frame.channels])
        if layout.alpha:
            last = (slice(None),) * len(layout.plane_axes) + (-1,)
            cast(planes_first(self.data[self.core], layout)[last], planes[last])


def planes_first(array: np.ndarray, layout: Layout) -> np.ndarray:
    """A view of shape (*independent axes, channels, *filtered axes)."""
    channel = layout.channel_axis
    if channel is None:
        array, channel = array[..., None], array.ndim
    return array.transpose(*layout.plane_axes, channel, *layout.axes)


def read_window(
    read: Reader, layout: Layout, box: Slices, halo: Sequence[int], guide: Reader | None = None
) -> Window:
    """Read a box and its halo (a width for each filtered axis) through `read(slices)`."""
    spans = window_spans(layout, box, halo)
    origin = tuple(start for start, _ in spans)
    guiding = None if guide is None else gather(guide, layout, spans)
    return Window(gather(read, layout, spans), origin, box, layout, guiding)


def window_spans(layout: Layout, box: Slices, halo: Sequence[int]) -> list[tuple[int, int]]:
    """Where a box's window starts and stops on each axis. Only under `wrap` can it be outside."""
    spans = [(p.start - w, p.stop + w) for p, w in zip(box, layout.spread(halo), strict=True)]
    if layout.frame.mode == "wrap":
        return spans
    return [(max(a, 0), min(b, size)) for (a, b), size in zip(spans, layout.shape, strict=True)]


def gather(
    read: Reader, layout: Layout, spans: Sequence[tuple[int, int]], done: Slices = ()
) -> Any:
    """Read spans of the array's periodic extension. NumPy and Dask readers both serve.

    `done` holds the slices of the axes that are settled.
    """
    axis = len(done)
    if axis == len(spans):
        return read(done)

    def along(part: slice) -> Any:
        return gather(read, layout, spans, (*done, part))

    (start, stop), size = spans[axis], layout.shape[axis]
    if axis == layout.channel_axis:  # A guide may have more samples than the image.
        return along(slice(None) if layout.frame.guided else slice(0, size))
    if start >= 0 and stop <= size:
        return along(slice(start, stop))
    if stop - start > size:
        return along(slice(0, size))[(slice(None),) * axis + (np.arange(start, stop) % size,)]
    cuts = [start, *range(start - start % size + size, stop, size), stop]
    return np.concatenate(
        [along(slice(a % size, a % size + b - a)) for a, b in pairwise(cuts)], axis
    )


def boxes(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[Slices]:
    """The boxes of a regular grid, in C order."""
    return product(
        *(
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(shape, chunks, strict=True)
        )
    )
