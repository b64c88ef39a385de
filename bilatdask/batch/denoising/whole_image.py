"""Images small enough to filter in memory, with no record: a second run costs less than one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from bilatdask.arrays.filtering import widest_halo
from bilatdask.batch.clusters.pool import Pool
from bilatdask.batch.denoising.identity import provenance
from bilatdask.batch.denoising.measure import measure
from bilatdask.batch.denoising.plan import Plan, usable
from bilatdask.batch.denoising.region_task import filter_box
from bilatdask.batch.progress import Progress
from bilatdask.chunked.tiles import tile_shape
from bilatdask.chunked.window import boxes
from bilatdask.filters.base import Filter

_WHOLE_BYTES = 2**27


def fits_whole(plan: Plan, memory: int) -> bool:
    """Whether a task of so many bytes may hold the whole image."""
    info = plan.inputs.info
    return info.nbytes <= _WHOLE_BYTES and plan.task_bytes(info.shape) <= usable(memory)


def filter_whole(
    plan: Plan, key: str, pool: Pool, progress: Progress, settled: Sequence[Filter] | None = None
) -> tuple[Plan, tuple[Filter, ...]]:
    """Read, filter and publish an image. Returns the plan with its pixels, and the filters."""
    plan = replace(plan, inputs=plan.inputs.loaded())
    settled = tuple(settled or measure(plan, pool, progress, None))
    layout, shape = plan.inputs.layout, plan.inputs.info.shape
    halo = widest_halo(settled, layout.frame)
    task = partial(
        filter_box, plan.inputs.pixels(), settled, halo, with_residual=len(plan.outputs) > 1
    )
    results = [np.empty(shape, output.info.dtype) for output in plan.outputs]
    tiles = boxes(shape, tile_shape(layout, halo, layout.shape)[: len(shape)])
    with progress.stage("Filtering", prod(shape), "pixels") as advance:
        for box, pieces in pool.completed(task, tiles):
            for whole, piece in zip(results, pieces, strict=True):
                whole[box] = piece
            advance(pieces[0].size)
    record = provenance(plan.job, settled, key)
    for output, values in reversed(list(zip(plan.outputs, results, strict=True))):
        output.with_provenance(record).write_whole(values)
    return plan, settled
