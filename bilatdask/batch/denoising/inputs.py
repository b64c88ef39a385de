"""A job's input and guide, opened, with the roles of their axes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bilatdask.arrays.image import Image
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.image_keys import is_collection
from bilatdask.batch.rims import region_reader
from bilatdask.chunked.block import Slices
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.window import Reader, Window, read_window
from bilatdask.formats import ArraySource, ImageInfo, Source, open_source
from bilatdask.formats.source import Arranged


@dataclass(frozen=True)
class Inputs:
    """It can be pickled: sources hold paths, not open files."""

    source: Source
    guide: Source | None
    layout: Layout  # Of the source; but a colour guide gives a grey image a last axis of one.

    @property
    def info(self) -> ImageInfo:
        return self.source.info

    @property
    def sources(self) -> list[Source]:
        return [self.source] if self.guide is None else [self.source, self.guide]

    def fingerprints(self) -> list[str]:
        return [one.fingerprint() for one in self.sources]

    def staged(self, folder: str) -> "Inputs":
        """The same, with raw copies of whatever cannot be read in pieces."""
        guide = self.guide and self.guide.stage(folder)
        return replace(self, source=self.source.stage(folder), guide=guide)

    def loaded(self) -> "Inputs":
        """The same, in memory."""
        source, *guide = (ArraySource(one.read(), one.info) for one in self.sources)
        return replace(self, source=source, guide=guide[0] if guide else None)

    def widened(self, values: tuple[Any, ...], last: Any) -> tuple[Any, ...]:
        """A value for each axis of the source, as one for each axis of the layout."""
        return (*values, last)[: len(self.layout.shape)]

    def pixels(
        self, halo: tuple[int, ...] | None = None, region: tuple[int, ...] | None = None
    ) -> "Pixels":
        """Readers of the layout's axes. With a halo and region, they suit a walk over regions."""
        layout, ndim = self.layout, self.info.ndim
        if len(layout.shape) > ndim:
            read = Arranged(self.source, [*range(ndim), None]).read
        elif halo and region:
            read = region_reader(self.source, layout.spread(halo), region)
        else:
            read = self.source.read
        if self.guide is None:
            return Pixels(layout, read, None)
        places = _guide_places(self.guide.info, self.info, layout)
        return Pixels(layout, read, Arranged(self.guide, places).read)


@dataclass(frozen=True)
class Pixels:
    """Readers of an image and its guide."""

    layout: Layout
    read: Reader
    guide: Reader | None

    def window(self, box: Slices, halo: tuple[int, ...]) -> Window:
        """A box with its halo. A last axis that the box leaves out is taken whole."""
        whole = tuple(slice(0, size) for size in self.layout.shape[len(box) :])
        return read_window(self.read, self.layout, box + whole, halo, self.guide)


def open_inputs(job: DenoiseJob) -> Inputs:
    """Read the metadata, and check the job's axes and guide against it."""
    source, layout = job.open(job.input, guided=job.guide is not None)
    info = source.info
    if job.guide is None:
        return Inputs(source, None, layout)
    guide = open_source(job.guide, stack=job.stack and is_collection(job.guide))
    order = _guide_order(guide.info, info)
    # Arrays that take no memory stand in, so that files and arrays follow one rule.
    matched = Image.of(
        np.broadcast_to(np.uint8(0), info.shape),
        guide=np.broadcast_to(np.uint8(0), [guide.info.shape[axis] for axis in order]),
        axes=layout.axes,
        channel_axis=layout.channel_axis,
    ).layout
    return Inputs(
        source, guide, replace(layout, shape=matched.shape, channel_axis=matched.channel_axis)
    )


def _guide_order(guide: ImageInfo, image: ImageInfo) -> list[int]:
    if set(guide.dims) == set(image.dims):
        return [guide.dims.index(dim) for dim in image.dims]
    return list(range(guide.ndim))


def _guide_places(guide: ImageInfo, image: ImageInfo, layout: Layout) -> list[int | None]:
    places: list[int | None] = [*_guide_order(guide, image)]
    if guide.ndim < len(layout.shape):
        places.insert(layout.channel_axis or 0, None)
    return places
