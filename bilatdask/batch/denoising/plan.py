"""The plan for one image: everything is checked and chosen from metadata, and nothing written."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from math import lcm, prod

from bilatdask import limits
from bilatdask.arrays.denoise import residual_dtype
from bilatdask.batch.denoising.inputs import Inputs, open_inputs
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.image_keys import chunks_for
from bilatdask.batch.progress import format_bytes, format_shape
from bilatdask.batch.regions import Grid, Shape, choose_region
from bilatdask.chunked.tiles import tile_shape
from bilatdask.errors import InputError
from bilatdask.filters.base import Filter
from bilatdask.formats import ImageInfo, Output, plan_output
from bilatdask.formats.guards import check_target
from bilatdask.formats.storage import normal_path

# Python, the libraries, compiled kernels and kept rims: what a process holds before any region.
PROCESS_BYTES = 350 * 2**20


@dataclass(frozen=True)
class Plan:
    """Build it with `plan_image`."""

    job: DenoiseJob
    inputs: Inputs
    method: Filter
    halo: tuple[int, ...]
    outputs: tuple[Output, ...]  # The result, then any residual.

    @property
    def path(self) -> str:
        return self.outputs[0].path

    @property
    def unit(self) -> Shape:
        """The smallest region: whole chunks of every output, with all colour samples."""
        shape, channel = self.inputs.info.shape, self.inputs.layout.channel_axis
        sizes = map(lcm, *(output.chunks for output in self.outputs), (1,) * len(shape))
        return tuple(
            whole if axis == channel else min(size, whole)
            for axis, (size, whole) in enumerate(zip(sizes, shape, strict=True))
        )

    def task_bytes(self, region: Shape) -> int:
        """The most memory that filtering one region takes."""
        inputs, layout = self.inputs, self.inputs.layout
        region = inputs.widened(region, 1)
        widths = layout.spread(self.halo)

        def padded(shape: Sequence[int]) -> int:
            return prod(size + 2 * width for size, width in zip(shape, widths, strict=True))

        held = 0
        for source in inputs.sources:
            info = source.info
            samples = max(prod(info.shape) // prod(layout.shape), 1)
            # The window, the next region's chunks, and one stored chunk packed and unpacked.
            values = (padded(region) + prod(region)) * samples + 2 * prod(info.chunks or (0,))
            held += values * info.dtype.itemsize
        for output in self.outputs:
            held += (prod(region) + 2 * prod(output.chunks)) * output.info.dtype.itemsize
        scratch = self.method.scratch(layout.frame)
        tile = tile_shape(layout, self.halo, region, scratch)
        plane = [1 if axis in layout.plane_axes else size for axis, size in enumerate(tile)]
        return int(held + scratch * layout.frame.working.itemsize * padded(plane))

    def grid(self, memory: int) -> Grid:
        """The regions, for tasks that have so many bytes each."""
        inputs = self.inputs
        info, ndim = inputs.info, inputs.info.ndim
        stored = info.chunks if inputs.source.piecewise else None
        region = choose_region(
            inputs.layout,
            self.halo,
            inputs.widened(self.unit, 1),
            stored and inputs.widened(stored, 1),
            lambda shape: self.task_bytes(shape[:ndim]) <= usable(memory),
        )
        grid = Grid(info.shape, region[:ndim])
        if prod(grid.counts) > limits.MAX_REGIONS:
            raise InputError(
                f"The image would have {prod(grid.counts):,} regions; "
                f"the limit is {limits.MAX_REGIONS:,}. Give larger --chunks."
            )
        return grid

    def check_fits(self, region: Shape, memory: int) -> None:
        """Refuse regions that a task of so many bytes cannot hold."""
        need = self.task_bytes(region)
        if need <= usable(memory):
            return
        stored = self.inputs.info.chunks
        raise InputError(
            f"A region of {format_shape(region)} with its halo of {format_shape(self.halo)}"
            + (f", read from chunks of {format_shape(stored)}," if stored else "")
            + f" needs {format_bytes(need)}, and each thread has {format_bytes(usable(memory))} "
            f"free of {format_bytes(memory)}. Give smaller --chunks, a smaller radius, more "
            "--memory, or fewer --workers or --threads."
        )

    def check_absent(self) -> None:
        """Refuse to replace anything, unless the job says to overwrite."""
        for output in self.outputs:
            check_target(output.path, None, self.job.overwrite)
        self.check_report(self.job.overwrite)

    def check_report(self, overwrite: bool) -> None:
        if self.job.report:
            from bilatdask.report.pages import check_report

            keep = [path for source in self.inputs.sources for path in source.paths()]
            keep += [output.path for output in self.outputs]
            check_report(self.job.report, overwrite=overwrite, keep=keep)


def usable(memory: int) -> int:
    """What is left for regions, of the memory of one task."""
    return memory - min(PROCESS_BYTES, memory // 2)


def plan_image(job: DenoiseJob) -> Plan:
    """Check all but whether the outputs exist: that depends on the record of earlier runs."""
    if job.format or job.share_tuning:
        key = "format" if job.format else "share_tuning"
        raise InputError(f"{key} is for a folder of images, and {job.input} is one. Leave it out.")
    method, inputs = job.method, open_inputs(job)
    frame = inputs.layout.frame
    method.check(frame)
    outputs = plan_outputs(job, inputs, [chunks_for(job.chunks, inputs.info, inputs.layout)])
    return Plan(job, inputs, method, method.halo(frame), outputs)


def plan_outputs(
    job: DenoiseJob, inputs: Inputs, chunks: Sequence[Sequence[int] | None]
) -> tuple[Output, ...]:
    """The result and any residual, in these chunks; the residual by default in the result's."""

    def planned(path: str, info: ImageInfo, wished: Sequence[int] | None) -> Output:
        output = plan_output(
            path,
            info,
            source=inputs.source,
            chunks=wished,
            overwrite=True,
            compression=job.compression,
        )
        if inputs.guide is not None:
            check_target(output.path, inputs.guide, True)
        output.overwrite = job.overwrite
        return output

    info = inputs.info.with_dtype(job.dtype)
    if job.nodata is not None:
        info = info.replace(nodata=inputs.layout.frame.nodata)
    result = planned(job.output, info, chunks[0])
    if job.residual is None:
        return (result,)
    paths = sorted(f"{os.path.realpath(normal_path(p))}/" for p in (job.output, job.residual))
    if paths[1].startswith(paths[0]):
        raise InputError(f"The residual {job.residual} and the output overlap. Name them apart.")
    signed = info.with_dtype(residual_dtype(inputs.info.dtype, info.dtype)).replace(nodata=None)
    return result, planned(job.residual, signed, chunks[1] if len(chunks) > 1 else result.chunks)
