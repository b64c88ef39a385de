"""Scoring two whole images: one reading of both, merged for the whole or for each plane."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np

from bilatdask.chunked.block import Slices
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.threads import Mapper, thread_map
from bilatdask.chunked.tiles import tile_shape
from bilatdask.chunked.window import Reader, Window, boxes, read_window, window_spans
from bilatdask.quality.extent import lazy_extent
from bilatdask.quality.metrics_tally import Scorer, Tally

Tallies = dict[tuple[int, ...], Tally]  # By the plane's index, or all under ().

_BAND_PIXELS, _BAND_WIDTH = 2**18, 2200


@dataclass(frozen=True)
class Scores:
    """The metrics of a whole image, and if asked for, an array of each over its planes."""

    whole: dict[str, float]
    planes: dict[str, np.ndarray]
    data_range: float
    pixels: int  # Those that are valid in both images.


@dataclass(frozen=True)
class Scoring:
    """How to score images against a reference of this layout."""

    scorer: Scorer
    layout: Layout
    nodata: float | None = None  # The image's. The reference's is in the layout.
    per_plane: bool = False

    def __post_init__(self) -> None:
        # No window reaches past the border, so nothing must be read from there.
        frame = replace(self.layout.frame, mode="ignore")
        object.__setattr__(self, "layout", replace(self.layout, frame=frame))

    def run(
        self,
        reference: Reader,
        image: Reader,
        mapper: Mapper = thread_map,
        chunks: Sequence[int] | None = None,
    ) -> Scores:
        """Read both images in boxes of `chunks`. The tasks pickle if the readers do."""
        layout, halo = self.layout, self.scorer.halo(self.layout.frame)
        scorer = self.scorer.typed(layout)
        if scorer.needs_extent(layout):
            scorer = scorer.settled(layout, reference, mapper=mapper, chunks=chunks)
        todo = boxes(layout.shape, chunks or _cached_tile(layout, halo, layout.shape))
        task = partial(self._of_box, scorer, reference, image)
        return self._finish(scorer, _merge(mapper(task, todo)))

    def lazily(self, reference: Any, image: Any) -> Any:
        """The same for two Dask arrays, as a Delayed tree reduction."""
        import dask

        from bilatdask.chunked.lazy import read_after, reduce_windows

        layout, halo = self.layout, self.scorer.halo(self.layout.frame)
        scorer = dask.delayed(self.scorer.typed(layout), pure=True, traverse=False)
        if self.scorer.needs_extent(layout):
            scorer = dask.delayed(Scorer.within, pure=True)(scorer, lazy_extent(layout, reference))
            reference, image = read_after(scorer, reference, image)
        tallies = reduce_windows(
            self._of_window, _merge, reference, layout, halo, guide=image, argument=scorer
        )
        return dask.delayed(self._finish, pure=True)(scorer, tallies)

    def _of_box(self, scorer: Scorer, reference: Reader, image: Reader, box: Slices) -> Tallies:
        halo = scorer.halo(self.layout.frame)
        return self._of_window(scorer, read_window(reference, self.layout, box, halo, image))

    def _of_window(self, scorer: Scorer, window: Window) -> Tallies:
        """The window's guide is the image. Tiles keep the float copies of a large chunk small."""
        layout, halo = self.layout, scorer.halo(self.layout.frame)
        found = []
        for tile in boxes(window.shape, _cached_tile(layout, halo, window.shape)):
            box = _moved(tile, [part.start for part in window.box])
            for index, _, block in _narrowed(window, box, halo).blocks():
                assert block.guide is not None
                prepared = scorer.prepare(block)
                values = block.guide[: layout.frame.channels, *prepared.wide.core]
                plane = (box[a].start + i for a, i in zip(layout.plane_axes, index, strict=True))
                key = tuple(plane) if self.per_plane else ()
                found.append({key: prepared.tally(values, self.nodata)})
        return _merge(found)

    def _finish(self, scorer: Scorer, tallies: Tallies) -> Scores:
        total = sum(tallies.values(), Tally())
        scorer = scorer.within((total.low, total.high))
        planes = {}
        if self.per_plane:
            shape = [self.layout.shape[axis] for axis in self.layout.plane_axes]
            planes = {name: np.empty(shape) for name in scorer.metrics}
            for index, tally in tallies.items():
                for name, score in scorer.finish(tally).items():
                    planes[name][index] = score
        assert scorer.data_range is not None
        pixels = round(total.samples / self.layout.frame.channels)
        return Scores(scorer.finish(total), planes, scorer.data_range, pixels)


def _cached_tile(layout: Layout, halo: Sequence[int], shape: Sequence[int]) -> Sequence[int]:
    """Metrics do so little for each pixel that pictures go faster in small bands of long rows."""
    tile = list(tile_shape(layout, halo, shape))
    if len(layout.axes) == 2:
        down, across = sorted(layout.axes)
        tile[across] = ceil(shape[across] / ceil(shape[across] / _BAND_WIDTH))
        tile[down] = max(_BAND_PIXELS // layout.frame.channels // tile[across], 24 * max(halo), 1)
    return tile


def _moved(box: Slices, by: Sequence[int]) -> Slices:
    return tuple(slice(p.start + step, p.stop + step) for p, step in zip(box, by, strict=True))


def _narrowed(window: Window, box: Slices, halo: Sequence[int]) -> Window:
    """The window of a box that lies within this one's."""
    spans = window_spans(window.layout, box, halo)
    held = _moved(tuple(slice(*span) for span in spans), [-start for start in window.origin])
    assert window.guide is not None
    origin = tuple(start for start, _ in spans)
    return Window(window.data[held], origin, box, window.layout, window.guide[held])


def _merge(parts: Iterable[Tallies]) -> Tallies:
    total: Tallies = {}
    for part in parts:
        for plane, tally in part.items():
            total[plane] = total[plane] + tally if plane in total else tally
    return total
