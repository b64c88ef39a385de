"""One image under one noise setting, and the tasks that read pieces of it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from math import prod
from typing import Any

import numpy as np

from bilatdask.arrays.image import is_lazy
from bilatdask.chunked.block import Slices
from bilatdask.chunked.layout import Layout, lay_out
from bilatdask.chunked.tiles import tile_shape
from bilatdask.chunked.window import Reader, Window, gather, window_spans
from bilatdask.errors import InputError
from bilatdask.quality.noise_model import Noise

_LARGEST_BOX = 2**26  # Samples. A stored chunk that is larger is read in pieces.
_VISITS_IN_A_GRAPH = 256


@dataclass(frozen=True, eq=False)
class Case:
    """What candidates are tried on. Each image is a NumPy array, a Dask array or a `Source`.

    With noise, `data` is clean, and the noise is added to each piece as it is read.
    """

    name: str
    data: Any
    layout: Layout
    reference: Any = None
    reference_layout: Layout | None = None
    guide: Any = None
    noise: Noise | None = None
    noise_label: str | None = None
    chunks: tuple[int, ...] | None = None  # What the data are best read in multiples of.

    @property
    def pixels(self) -> int:
        layout = self.layout
        return prod(n for axis, n in enumerate(layout.shape) if axis != layout.channel_axis)

    def with_reference(
        self, reference: Any, shape: tuple[int, ...], dtype: np.dtype, nodata: float | None
    ) -> "Case":
        """The case with a clean image, whose axes play the same roles."""
        layout = self.layout
        if tuple(shape) != layout.shape:
            raise InputError(
                f"The reference has shape {tuple(shape)} and {self.name} has {layout.shape}. They "
                "must match: check that they are the same picture, with the same order of axes."
            )
        checked = lay_out((1,), dtype, nodata=nodata).frame
        frame = replace(layout.frame, dtype=checked.dtype, nodata=checked.nodata)
        return replace(self, reference=reference, reference_layout=replace(layout, frame=frame))

    def with_noise(self, label: str, noise: Noise) -> "Case":
        """The case that adds noise to this image, which is its own reference if it has none."""
        noisy = replace(self, noise=noise, noise_label=label)
        if self.reference is not None:
            return noisy
        return replace(noisy, reference=self.data, reference_layout=self.layout)

    def box_shape(self, halo: Sequence[int]) -> tuple[int, ...]:
        """The box of one task: whole chunks, and large enough to be worth a task."""
        layout = self.layout
        tile = tile_shape(layout, halo, layout.shape)
        aligned = tuple(
            size if axis == layout.channel_axis else min(max(round(want / unit), 1) * unit, size)
            for axis, (want, unit, size) in enumerate(
                zip(tile, self.chunks or tile, layout.shape, strict=True)
            )
        )
        widths = layout.spread(halo)

        def held(box: Sequence[int]) -> int:
            sizes = zip(box, widths, layout.shape, strict=True)
            return prod(min(edge + 2 * width, size) for edge, width, size in sizes)

        box = list(aligned if prod(aligned) <= _LARGEST_BOX else tile)
        # Under a wide halo the box shrinks, as long as that saves memory.
        while held(box) > _LARGEST_BOX:
            axis = max(layout.axes, key=lambda axis: box[axis] - widths[axis])
            if box[axis] <= max(widths[axis], 1):
                break
            box[axis] = -(-box[axis] // 2)
        return tuple(box)


@dataclass(frozen=True, eq=False)
class View:
    """One box of a case, with its halo."""

    image: Window
    reference: Window | None


@dataclass(frozen=True, eq=False)
class Visit:
    """A task: read some boxes of a case once, and hand them to `work`."""

    case: Case
    boxes: Sequence[Slices]
    halo: tuple[int, ...]
    work: Callable[[list[View]], Any]
    with_reference: bool = False

    def images(self) -> dict[str, Any]:
        """The images that must be read, by role."""
        case = self.case
        wanted = self.with_reference and case.reference is not case.data
        images = {"data": case.data, "guide": case.guide, "reference": case.reference}
        return {
            role: image
            for role, image in images.items()
            if image is not None and (wanted or role != "reference")
        }

    def pieces(self) -> list[dict[str, Any]]:
        """Each box of each image, with its halo. Those of a Dask array are lazy."""
        layout = self.case.layout
        readers = {role: _reader(image) for role, image in self.images().items()}
        spans = [window_spans(layout, box, self.halo) for box in self.boxes]
        return [{role: gather(read, layout, s) for role, read in readers.items()} for s in spans]

    def finish(self, pieces: list[dict[str, Any]]) -> Any:
        return self.work([self._view(*pair) for pair in zip(self.boxes, pieces, strict=True)])

    def _view(self, box: Slices, piece: dict[str, Any]) -> View:
        case, layout = self.case, self.case.layout
        piece = {role: np.asarray(values) for role, values in piece.items()}
        origin = tuple(start for start, _ in window_spans(layout, box, self.halo))
        data, reference = piece["data"], None
        if self.with_reference and case.reference_layout:
            reference = Window(piece.get("reference", data), origin, box, case.reference_layout)
        if case.noise:
            data = case.noise.apply(data, origin, replace(layout, out_dtype=layout.frame.dtype))
        return View(Window(data, origin, box, layout, piece.get("guide")), reference)


def _reader(image: Any) -> Reader:
    if not hasattr(image, "read"):
        return image.__getitem__
    return image.read if image.piecewise else image.read().__getitem__


def perform(visit: Visit) -> Any:
    return visit.finish(visit.pieces())


def dask_mapper(function: Any, visits: Iterable[Visit]) -> Iterator[Any]:
    """Perform visits to Dask arrays on Dask's scheduler, in graphs of a bounded size."""
    import dask

    assert function is perform

    def delayed(piece: Any) -> Any:
        # Unoptimised, so that the tasks of one graph share each chunk that they read.
        whole = piece.rechunk(-1).to_delayed(optimize_graph=False) if is_lazy(piece) else None
        return piece if whole is None else whole.item()

    def task(visit: Visit) -> Any:
        pieces = [{role: delayed(one) for role, one in piece.items()} for piece in visit.pieces()]
        empty = replace(visit.case, data=None, reference=None, guide=None)
        return dask.delayed(replace(visit, case=empty).finish, pure=False)(pieces)

    visits = iter(visits)
    while tasks := [task(visit) for visit in islice(visits, _VISITS_IN_A_GRAPH)]:
        yield from dask.compute(*tasks)
