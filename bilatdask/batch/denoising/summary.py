"""What is said of a filtered image: its line of summary, its JSON, and its report."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

from bilatdask.arrays.filtering import widest_halo
from bilatdask.batch.denoising.identity import resolved
from bilatdask.batch.denoising.inputs import Inputs
from bilatdask.batch.denoising.plan import Plan
from bilatdask.batch.denoising.region_task import filter_box
from bilatdask.batch.job import Outcome
from bilatdask.batch.progress import format_count, format_seconds, format_shape
from bilatdask.filters.base import Filter

log = logging.getLogger("bilatdask")


@dataclass
class Counts:
    """Regions: in all, of this run's share found done, filtered by it, and left to other parts."""

    regions: int = 0
    resumed: int = 0
    filtered: int = 0
    left: int = 0


def method_words(method: dict[str, Any]) -> str:
    """What `resolved` gives, in a few words. Parameters at their defaults are left out."""
    from bilatdask.filters.registry import filter_class

    name, parameters = method["method"], dict(method["parameters"])
    if "chosen" in method:
        return f"{name}, which chose {method_words(method['chosen'])}"
    if name == "chain" and "steps" in parameters:
        steps = [{"method": step["method"], "parameters": step} for step in parameters["steps"]]
        return ", then ".join(map(method_words, steps))
    fields = filter_class(name).parameter_fields()
    words = [
        f"{key}={_value_words(value)}"
        for key, value in parameters.items()
        if (value != fields[key].default if key in fields else value is True)
    ]
    words += ["set for each channel"] if "channels" in method else []
    return f"{name} ({', '.join(words)})" if words else name


def _value_words(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_value_words, value))
    return f"{value:.4g}" if isinstance(value, float) and abs(value) < 1e4 else str(value)


def image_words(inputs: Inputs) -> str:
    """Such as `60 x 256 x 256 uint16 (z, y, x; filtered over y, x)`."""
    info, axes = inputs.info, inputs.layout.axes
    dims, filtered = ", ".join(info.dims), ", ".join(info.dims[axis] for axis in axes)
    roles = dims if dims == filtered else f"{dims}; filtered over {filtered}"
    return f"{format_shape(info.shape)} {info.dtype} ({roles})"


def explanation(settled: Sequence[Filter]) -> list[str]:
    """What self-tuning found and chose, in sentences."""
    found = []
    for channel, one in enumerate(settled):
        prefix = f"Channel {channel}: " if len(settled) > 1 else ""
        found += [prefix + line for line in getattr(one, "explain", list)()]
    return found


def of_image(
    plan: Plan, settled: Sequence[Filter], seconds: float, counts: Counts | None
) -> Outcome:
    """The outcome of a run. With no settled filters, it found the job done."""
    job, info = plan.job, plan.inputs.info
    counts = counts or Counts(regions=1, filtered=1)
    details: dict[str, Any] = {
        "output": plan.path,
        "published": not counts.left,
        "shape": list(info.shape),
        "dims": list(info.dims),
        "dtype": plan.outputs[0].info.dtype.name,
        **(resolved(settled) if settled else {}),
        "regions": counts.regions,
        "regions_resumed": counts.resumed,
        "regions_filtered": counts.filtered,
        "regions_left": counts.left,
        "seconds": round(seconds, 3),
        "notes": [*info.notes, *explanation(settled)],
    }
    if not settled:
        return Outcome(f"{job.output} is finished: an earlier run of this job wrote it.", details)
    for line in explanation(settled):
        log.info(line)
    pace = format_seconds(seconds)
    if counts.filtered:
        rate = prod(info.shape) * counts.filtered / counts.regions / seconds
        pace += f", {format_count(rate, 'pixels')}/s"
    if counts.left:
        line = (
            f"Part {job.part} of {job.output} is done: {counts.filtered:,} regions in {pace}. "
            f"{counts.left:,} of {counts.regions:,} are left; the last part to end publishes."
        )
        return Outcome(line, details)
    names = " and ".join(path for path in (job.output, job.residual, job.report) if path)
    line = f"Wrote {names}: {image_words(plan.inputs)}, {method_words(resolved(settled))}, {pace}."
    if counts.resumed:
        line += f" Resumed with {counts.resumed:,} of {counts.regions:,} regions done."
    notes = (f"{note[0].upper()}{note[1:].rstrip('.')}." for note in info.notes)
    return Outcome(" ".join([line, *notes]), details)


def before_and_after(name: str, inputs: Inputs, settled: Sequence[Filter]) -> Any:
    """A report's pair of crops. They are filtered afresh, which suits every output format."""
    from bilatdask.report.crops import Pair, crop_box, describe_box, picture

    layout, pixels = inputs.layout, inputs.pixels()
    box = crop_box(layout, pixels.read)
    (after,) = filter_box(pixels, settled, widest_halo(settled, layout.frame), box)
    where = describe_box(box, layout, inputs.widened(inputs.info.dims, "s"))
    facts = {"Method": method_words(resolved(settled))}
    return Pair(name, picture(pixels.read(box), layout), picture(after, layout), where, facts)


def write_report(plan: Plan, settled: Sequence[Filter], seconds: float) -> None:
    job = plan.job
    if not job.report:
        return
    from bilatdask.report.pages import denoise_report

    method = resolved(settled)
    facts = {"Input": job.input, "Output": job.output, "Image": image_words(plan.inputs)}
    facts |= {"Method": method["method"], **method["parameters"], **job.common()}
    denoise_report(
        job.report,
        [before_and_after(os.path.basename(job.input), plan.inputs, settled)],
        facts=facts,
        highlights={
            "Method": method.get("chosen", method)["method"],
            "Time": format_seconds(seconds),
        },
        notes=[*explanation(settled), *plan.inputs.info.notes],
    )
