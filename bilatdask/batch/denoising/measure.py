"""Whole-image statistics for a job: of one image, or once for all of a data set."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

from bilatdask.batch.clusters.pool import Pool, Task
from bilatdask.batch.denoising.inputs import Inputs
from bilatdask.batch.denoising.plan import Plan
from bilatdask.batch.progress import Progress
from bilatdask.batch.regions import Shape
from bilatdask.chunked.block import Slices
from bilatdask.chunked.passes import Pass, run_passes
from bilatdask.chunked.tiles import sample_boxes
from bilatdask.errors import InputError
from bilatdask.filters.base import Filter


def measure(plan: Plan, pool: Pool, progress: Progress, region: Shape | None) -> tuple[Filter, ...]:
    """The settled filter of each group of channels."""
    inputs, layout = plan.inputs, plan.inputs.layout
    passes = plan.method.passes(layout.frame)
    if not passes:
        return (plan.method,) * layout.groups
    # A sample costs little to read, and an unknown time to use: only full readings are counted.
    readings = [step for step in passes if step.sample is None]
    halo = tuple(map(max, zip(*(step.halo for step in readings), strict=True)))
    pixels = inputs.pixels(halo, region)
    with progress.stage("Measuring", len(readings) * prod(layout.shape), "pixels") as advance:
        steps = iter(passes)

        def mapper(function: Task, items: Iterable[Slices]) -> Iterator[Any]:
            counted = next(steps).sample is None
            for size, result in pool.map(partial(_with_size, function), items):
                advance(size * counted)
                yield result

        chunks = region and inputs.widened(region, 1)
        return run_passes(
            passes,
            plan.method,
            layout,
            pixels.read,
            guide=pixels.guide,
            chunks=chunks,
            mapper=mapper,
        )


def _with_size(function: Task, box: Slices) -> tuple[int, Any]:
    return prod(part.stop - part.start for part in box), function(box)


def kind_of(inputs: Inputs) -> list[Any]:
    """What images must have in common to share their statistics."""
    frame = inputs.layout.frame
    return [frame.ndim, frame.channels, frame.dtype.name, inputs.layout.groups]


def check_shareable(method: Filter, inputs: Inputs) -> None:
    if any(step.sample is None for step in method.passes(inputs.layout.frame)):
        raise InputError(
            f"Method {method.name!r} measures every pixel of each image, which cannot be shared. "
            "Leave out share_tuning."
        )


def measure_together(method: Filter, images: Sequence[Inputs], pool: Pool) -> tuple[Filter, ...]:
    """Filters settled once, on one sample that is spread over images of one kind."""
    first = images[0].layout
    states = (method,) * first.groups
    for step in method.passes(first.frame):
        assert step.sample, "check_shareable comes first"
        pixels, tile = step.sample
        share = replace(step, sample=(max(pixels // len(images), tile), tile))
        states = step.settled(states, step.merge(pool.map(partial(_sample, share, states), images)))
    return states


def _sample(step: Pass, states: Sequence[Filter], inputs: Inputs) -> Any:
    assert step.sample
    pixels = (inputs if inputs.source.piecewise else inputs.loaded()).pixels()
    return step.merge(
        step.of_window(states, pixels.window(box, step.halo))
        for box in sample_boxes(inputs.layout, *step.sample)
    )
