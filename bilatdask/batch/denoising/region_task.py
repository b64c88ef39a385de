"""What a worker does with one region."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bilatdask.arrays.denoise import residual
from bilatdask.arrays.filtering import filter_window
from bilatdask.batch.denoising.inputs import Pixels
from bilatdask.batch.record import Record
from bilatdask.batch.regions import Grid
from bilatdask.chunked.block import Slices
from bilatdask.errors import RunError
from bilatdask.filters.base import Filter
from bilatdask.formats import Output
from bilatdask.formats.boxes import box_shape


def filter_box(
    pixels: Pixels,
    settled: Sequence[Filter],
    halo: tuple[int, ...],
    box: Slices,
    *,
    with_residual: bool = False,
) -> list[np.ndarray]:
    """A box of the result, and if asked for, of the residual."""
    window = pixels.window(box, halo)
    results = [filter_window(settled, window)]
    if with_residual:
        results.append(residual(window.data[window.core], results[0]))
    return [values.reshape(box_shape(box)) for values in results]


@dataclass(frozen=True)
class RegionTask:
    """Reads, filters and writes a region by its number. Repeating that writes the same bytes."""

    pixels: Pixels
    settled: tuple[Filter, ...]
    halo: tuple[int, ...]
    grid: Grid
    outputs: tuple[Output, ...]
    # The record and attempt to check before each write, where a worker may outlive its driver.
    fence: tuple[Record, str] | None

    def __call__(self, index: int) -> None:
        box = self.grid.box(index)
        both = len(self.outputs) > 1
        results = filter_box(self.pixels, self.settled, self.halo, box, with_residual=both)
        if self.fence:
            record, attempt = self.fence
            if (record.read() or {}).get("attempt") != attempt:
                raise RunError(
                    f"A worker does not find this job in {record.folder.root}. Workers must see "
                    "the same files under the same paths; or else another run has taken over."
                )
        for output, values in zip(self.outputs, results, strict=True):
            output.write(box, values)
