"""A noise job: what `bilatdask noise` does, as a value."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

from pydantic import Field

from bilatdask.batch.clusters.pool import Pool, open_pool
from bilatdask.batch.denoising.data_set import DataSet
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.image_keys import Chunks, Dtype, ImageKeys, Suffix, chunks_for
from bilatdask.batch.job import Outcome, PathText
from bilatdask.batch.progress import Progress, format_shape
from bilatdask.batch.scanning import is_small, region_of, walkable, with_progress
from bilatdask.chunked.block import Slices
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.window import Reader, boxes
from bilatdask.errors import InputError
from bilatdask.formats import Output, Source, plan_output
from bilatdask.formats.storage import normal_path
from bilatdask.quality.noise_model import STRENGTHS, Noise, derived_seed


@dataclass(frozen=True)
class _File:
    source: Source
    layout: Layout
    output: Output
    noise: Noise


class NoiseJob(ImageKeys):
    """Add noise to an image, or to every image of a folder or glob. See docs/metrics.md."""

    title = "The noise job"
    job = "noise"
    paths = ("input", "output")

    input: PathText = Field(description="It is an image, a folder of images, or a glob.")
    output: PathText = Field(description="Its ending picks the format.")
    # `Noise.of` checks these, so that files, flags and Python get the same messages.
    kind: Any = "gaussian"
    seed: Any = 0
    sigma: Any = None
    variance: Any = None
    amount: Any = None
    gain: Any = None
    peak: Any = None
    data_range: Any = None
    clip: bool = False
    dtype: Dtype = None
    chunks: Chunks = None
    compression: str | None = None
    format: Suffix = None
    overwrite: bool = False

    def noise(self, seed: int | None = None) -> Noise:
        strengths = {name: getattr(self, name) for name in STRENGTHS}
        seed = self.seed if seed is None else seed
        return Noise.of(
            self.kind, seed=seed, clip=self.clip, data_range=self.data_range, **strengths
        )

    def plan(self) -> Outcome:
        return self._outcome("Would write", self._files())

    def run(self, progress: Progress | None = None) -> Outcome:
        files, progress = self._files(), progress or Progress()
        small = [file for file in files if len(files) > 1 and is_small(file.source)]
        with open_pool(self.cluster) as pool:
            with progress.stage("Adding noise", len(small), "files") as advance:
                for _ in pool.completed(partial(_write, Pool(1), Progress()), small):
                    advance(1)
            for file in files:
                if len(files) == 1 or not is_small(file.source):
                    _write(pool, progress, file)
        return self._outcome("Wrote", files)

    def _files(self) -> list[_File]:
        noise = self.noise()
        if not self.is_many(self.input):
            if self.format:
                raise InputError(
                    f"format is for a folder, and {self.input} is one image. Leave it out."
                )
            return [self._file(self.input, self.output, noise)]
        # A folder is mirrored, and guarded, exactly as for denoising.
        keys = {"input": self.input, "output": self.output, "format": self.format}
        mirror = DataSet.of(DenoiseJob.from_dict(keys))
        return [
            self._file(
                f"{mirror.root}/{member.name}",
                mirror.targets(member)[0],
                # Pictures of one size would otherwise share one pattern of noise.
                self.noise(derived_seed(noise.seed, member.name)),
            )
            for member in mirror.members()
        ]

    def _file(self, path: str, target: str, noise: Noise) -> _File:
        source, layout = self.open(path)
        # Stored in the input's few bits, faint noise would be rounded away.
        dtype = self.dtype or (source.info.dtype if "depth" in source.info.meta else None)
        info = source.info.with_dtype(dtype).replace(nodata=layout.frame.nodata)
        output = plan_output(
            target,
            info,
            source=source,
            chunks=chunks_for(self.chunks, info, layout),
            overwrite=self.overwrite,
            compression=self.compression,
        )
        return _File(source, layout, output, noise)

    def _outcome(self, verb: str, files: list[_File]) -> Outcome:
        noise, info = self.noise(), files[0].output.info
        details: dict[str, Any] = {"output": normal_path(self.output), "noise": noise.to_dict()}
        if self.is_many(self.input):
            what = f"{len(files):,} images"
            details["files"] = [{"output": f.output.path, "seed": f.noise.seed} for f in files]
        else:
            what = f"{format_shape(info.shape)} {info.dtype}"
            details |= {
                "shape": list(info.shape),
                "dims": list(info.dims),
                "dtype": info.dtype.name,
            }
        return Outcome(f"{verb} {self.output}: {what}, {noise.label}, seed {noise.seed}.", details)


def _write(pool: Pool, progress: Progress, file: _File) -> None:
    layout, total = file.layout, prod(file.layout.shape)
    with walkable([file.source], pool) as ((source,), pool):
        halo = (0,) * layout.frame.ndim
        region = region_of([source], layout, halo, file.output.chunks)
        measuring = with_progress(pool, progress, "Finding black and white", total)
        noise = file.noise.settled(layout, source.read, mapper=measuring, chunks=region)
        output = file.output.with_provenance({"noise": noise.to_dict()})
        read = noise.reader(source.read, layout)
        if is_small(source):
            output.write_whole(read(tuple(slice(0, size) for size in layout.shape)))
            return
        output = output.private()
        try:
            output.create()
            writing = with_progress(pool, progress, "Adding noise", total)
            for _ in writing(partial(_write_box, read, output), boxes(layout.shape, region)):
                pass
            with progress.stage("Finishing", None, ""):
                output.finish(pool.map)
            output.publish()
        finally:
            output.discard()


def _write_box(read: Reader, output: Output, box: Slices) -> None:
    output.write(box, read(box))
