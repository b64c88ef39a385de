"""What a job will cost, from running it on a sample."""

import os
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from bilatdask.batch.clusters.pool import Pool
from bilatdask.batch.denoising.inputs import Inputs
from bilatdask.batch.denoising.measure import measure
from bilatdask.batch.denoising.plan import Plan
from bilatdask.batch.denoising.region_task import filter_box
from bilatdask.batch.progress import Progress
from bilatdask.batch.regions import Grid, waste
from bilatdask.chunked.tiles import tile_shape
from bilatdask.errors import InputError
from bilatdask.formats import ArraySource, ImageInfo, plan_output
from bilatdask.formats.boxes import full_box


@dataclass(frozen=True)
class Cost:
    """Of a whole image, on one thread of this machine."""

    once: float  # Seconds of tuning on a sample, which more workers do not shorten.
    spread: float  # Seconds that the workers share.
    stored: int  # Bytes of the result.


def try_out(plan: Plan, grid: Grid) -> Cost:
    """Read a region in the middle, and measure, filter and store a tile of it."""
    inputs, layout = plan.inputs, plan.inputs.layout
    middle = int(np.ravel_multi_index([count // 2 for count in grid.counts], grid.counts))
    if inputs.source.piecewise:
        inputs.source.read(grid.box(0))  # Loads the codec and the file's index, as a job does once.
        values, reading = _timed(lambda: inputs.source.read(grid.box(middle)))
    else:
        (_, values), reading = _timed(lambda: next(inputs.source.pieces()))
    region = inputs.widened(grid.region, 1)
    stored = inputs.info.chunks if inputs.source.piecewise else None
    reading *= waste(layout, plan.halo, region, stored and inputs.widened(stored, 1)) / values.size

    tile = tile_shape(layout, plan.halo, inputs.widened(values.shape, 1))
    small = replace(plan, inputs=_crop(inputs, values[full_box(None, tile[: values.ndim])]))
    passes = plan.method.passes(layout.frame)
    readings = sum(step.sample is None for step in passes)

    def settle() -> Any:
        return measure(small, Pool(1), Progress(), None)

    settled, once = _timed(settle)
    measuring = _timed(settle)[1] if readings else 0.0
    box = full_box(None, small.inputs.info.shape)

    def work() -> np.ndarray:
        return filter_box(small.inputs.pixels(), settled, plan.halo, box)[0]

    work()  # Loads or compiles the kernels.
    result, filtering = _timed(work)
    writing, size = _store(plan, result)
    computing = (measuring + filtering) * waste(layout, plan.halo, region, None)
    each = reading * (1 + readings) + (computing + writing * len(plan.outputs)) / result.size
    total = prod(grid.shape)
    return Cost(once, each * total, round(size * total / result.size))


def _timed(action: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return action(), time.perf_counter() - start


def _crop(inputs: Inputs, values: np.ndarray) -> Inputs:
    """Values as an image of their own, which is also its own guide if it needs one."""
    source = ArraySource(values, ImageInfo(values.shape, values.dtype, inputs.info.dims))
    shape = inputs.widened(values.shape, 1)
    frame = replace(inputs.layout.frame, shape=tuple(shape[axis] for axis in inputs.layout.axes))
    return Inputs(source, inputs.guide and source, replace(inputs.layout, shape=shape, frame=frame))


def _store(plan: Plan, values: np.ndarray) -> tuple[float, int]:
    """The seconds and bytes that values take in the output's format."""
    info = ImageInfo(
        values.shape, values.dtype, plan.inputs.info.dims, alpha=plan.inputs.info.alpha
    )
    with tempfile.TemporaryDirectory() as folder, suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = os.path.join(folder, os.path.basename(plan.path))
        output = plan_output(path, info, compression=plan.job.compression, overwrite=True)
        output.write_whole(values)  # Loads the format's library.
        _, seconds = _timed(lambda: output.write_whole(values))
        files = (os.path.join(place, name) for place, _, names in os.walk(folder) for name in names)
        return seconds, sum(map(os.path.getsize, files))
    return 0.0, values.nbytes
