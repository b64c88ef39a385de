"""What a denoising job would do: `--dry-run`, and the check before `submit`."""

import os
import shutil
from dataclasses import replace
from math import prod
from typing import Any

from bilatdask.batch.clusters.pool import in_process
from bilatdask.batch.denoising import attempt
from bilatdask.batch.denoising.data_set import DataSet
from bilatdask.batch.denoising.data_set_run import check_data_set, tuning_images
from bilatdask.batch.denoising.identity import identity_of, resolved
from bilatdask.batch.denoising.image_run import fitted_cluster
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.denoising.plan import PROCESS_BYTES, Plan, plan_image
from bilatdask.batch.denoising.summary import image_words, method_words
from bilatdask.batch.denoising.trial import try_out
from bilatdask.batch.job import Outcome
from bilatdask.batch.progress import format_bytes, format_seconds, format_shape
from bilatdask.formats.storage import is_remote


def describe_job(job: DenoiseJob, *, timed: bool) -> Outcome:
    """Check a job and give its plan; if `timed`, with the cost that a sample shows."""
    if job.is_data_set:
        lines, details = _data_set(job, timed)
    else:
        plan = plan_image(job)
        identity = identity_of(job, plan.inputs.fingerprints())
        record = attempt.image_record(plan.path)
        state = record.read()
        state = state if attempt.resumable(plan, state, identity) else None
        done = int(attempt.finished_regions(record, state).sum()) if state else 0
        lines, details = _image(plan, state, done, timed)
    width = max(map(len, lines))
    return Outcome("\n".join(f"{name:{width}}  {text}" for name, text in lines.items()), details)


def _image(
    plan: Plan, state: Any, done: int, timed: bool, images: int = 1
) -> tuple[dict[str, str], dict[str, Any]]:
    job, info, output = plan.job, plan.inputs.info, plan.outputs[0]
    cluster, slots, memory = fitted_cluster(plan)
    grid = attempt.grid_of(state) if state else plan.grid(memory)
    plan.check_fits(grid.region, memory)
    need, method = plan.task_bytes(grid.region), resolved((plan.method,))
    threads = slots if in_process(cluster) else cluster.threads or 1
    size = images * prod(info.shape) * output.dtype.itemsize
    where = cluster.kind or ("threads" if in_process(cluster) else "the active client")
    stored = f", in chunks of {format_shape(info.chunks)}" if info.chunks else ""
    lines = {
        "input": f"{job.input}: {image_words(plan.inputs)}, {format_bytes(info.nbytes)}{stored}",
        "method": method_words(method),
        "halo": format_shape(plan.halo),
        "chunks": format_shape(output.chunks),
        "regions": f"{len(grid):,} of {format_shape(grid.region)}"
        + f"; {done:,} done" * bool(done),
        "workers": f"{where}, {slots:,} at once",
        "memory": f"{format_bytes(PROCESS_BYTES + threads * need)} for each worker process: "
        f"{format_bytes(need)} for each thread, of {format_bytes(memory)}",
        "output": f"{job.output}: {output.format}, {output.dtype}, {format_bytes(size)}",
    }
    details = {
        "input": plan.inputs.source.path,
        "output": plan.path,
        "shape": list(info.shape),
        "dims": list(info.dims),
        "dtype": output.dtype.name,
        **method,
        "halo": list(plan.halo),
        "chunks": list(output.chunks),
        "region": list(grid.region),
        "regions": len(grid),
        "regions_done": done,
        "tasks_at_once": slots,
        "worker_bytes": PROCESS_BYTES + threads * need,
        "output_bytes": size,
    }
    if timed:
        cost = try_out(plan, grid)
        share = images * (1 - done / len(grid)) / (job.share or (1, 1))[1]
        tuning = cost.once * (max(images / slots, 1) if not job.share_tuning else 1)
        seconds = tuning + cost.spread * share / min(slots, images * len(grid))
        lines["output"] += f"; about {format_bytes(images * cost.stored)} stored"
        lines["time"] = f"about {format_seconds(seconds)}, estimated from a sample on this machine"
        details |= {"estimated_seconds": round(seconds, 2), "estimated_bytes": images * cost.stored}
        if (free := _free_bytes(plan.path)) is not None and free < images * cost.stored:
            lines["warning"] = f"only {format_bytes(free)} are free on the output's disk"
    return lines | ({"note": "; ".join(info.notes)} if info.notes else {}), details


def _data_set(job: DenoiseJob, timed: bool) -> tuple[dict[str, str], dict[str, Any]]:
    data = DataSet.of(job)
    members = data.members()
    check_data_set(data, members)
    head = {"images": f"{len(members):,} from {job.input} to {job.output}"}
    opened = tuning_images(data, members)
    if not opened:
        return head | {"warning": "none of those tried can be read"}, {"files": len(members)}
    typical = sorted(opened, key=lambda inputs: inputs.info.nbytes)[len(opened) // 2].source.path
    member = next(one for one in members if f"{data.root}/{one.name}" == typical)
    plan = plan_image(data.job_of(member, overwrite=True))
    own = plan.job.model_copy(
        update={"part": job.part, "share_tuning": job.share_tuning, "output": job.output}
    )
    lines, details = _image(replace(plan, job=own), None, 0, timed, len(members))
    lines = {"typical" if name == "input" else name: text for name, text in lines.items()}
    return head | lines, details | {
        "files": len(members),
        "input": job.input,
        "output": data.output,
    }


def _free_bytes(path: str) -> int | None:
    if is_remote(path):
        return None
    while not os.path.exists(path):
        path = os.path.dirname(path)
    return shutil.disk_usage(path).free
