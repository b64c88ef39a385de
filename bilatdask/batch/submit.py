"""Handing a whole job to a batch queue."""

import asyncio
import os
import sys
import time

from bilatdask import limits
from bilatdask.batch.clusters.cluster import QUEUES, Cluster
from bilatdask.batch.clusters.queues import QueueJob
from bilatdask.batch.job import Job, Outcome
from bilatdask.batch.job_file import write_job
from bilatdask.batch.progress import format_seconds
from bilatdask.batch.table import parse_seconds
from bilatdask.errors import InputError
from bilatdask.formats.storage import unique

_DRIVER_SECONDS = 12 * 3600
_DRIVER_BYTES = 2**31


def submit(job: Job, *, parts: int | None = None, dry_run: bool = False) -> Outcome:
    """Submit a driver that asks for its own workers, or with `parts`, an array of shares."""
    job = job.located(".")
    cluster = job.cluster
    _check(job, parts)
    name = f"job-{time.strftime('%Y%m%d-%H%M%S')}-{unique()[:4]}"
    # The queue runs a copy, so that the job file can be edited while the job waits.
    copy = os.path.join(cluster.logs, f"{name}.toml")
    command = [sys.executable, "-m", "bilatdask", "run", copy]
    seconds = parse_seconds(cluster.walltime)
    if parts:
        threads, memory = cluster.threads or 1, cluster.worker_bytes
        job = job.replace(cluster=Cluster(workers=threads, memory=f"{memory // threads >> 10}KiB"))
    else:
        threads, memory, seconds = 1, _DRIVER_BYTES, max(seconds, _DRIVER_SECONDS)
        seconds = parse_seconds(cluster.driver_walltime) if cluster.driver_walltime else seconds
    queued = QueueJob(
        cluster, name, command, threads=threads, memory=memory, seconds=seconds, parts=parts
    )
    job.check()
    if dry_run:
        return Outcome(queued.script.rstrip(), {"script": queued.script})
    queued.check_tools()
    os.makedirs(cluster.logs, exist_ok=True)
    write_job(job, copy)
    try:
        asyncio.run(queued.submit())
    except Exception:
        os.remove(copy)
        raise
    what = f"an array of {parts} parts" if parts else "its driver"
    return Outcome(
        f"Submitted job {queued.id} to {cluster.kind}: {what}, for at most "
        f"{format_seconds(seconds)}. Log: {queued.log}",
        {"id": queued.id, "queue": cluster.kind, "parts": parts, "log": queued.log, "job": copy},
    )


def _check(job: Job, parts: int | None) -> None:
    if not job.cluster.queued:
        raise InputError(
            f"submit needs a queue. Give --cluster, or kind in [cluster]: {', '.join(QUEUES)}."
        )
    if parts is None:
        return
    if "part" not in type(job).model_fields:
        raise InputError(f"A {job.job} job cannot be split into parts. Leave out --parts.")
    if not 2 <= parts <= limits.MAX_WORKERS:
        raise InputError(f"--parts must be from 2 to {limits.MAX_WORKERS:,}, got {parts}.")
