"""What the commands that run jobs share: the cluster's flags, and running with progress."""

import json
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from bilatdask.batch.clusters.allocator import keep_freed_memory
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.job import Job, Outcome
from bilatdask.batch.job_file import load_job
from bilatdask.batch.progress import Progress
from bilatdask.cli.options import overwrite_option, take
from bilatdask.cli.progress import ConsoleProgress

_CLUSTER_OPTIONS = (
    click.option(
        "--cluster",
        metavar="SPEC",
        help="threads (default), local, tcp://host:port, slurm, pbs, sge, lsf or htcondor.",
    ),
    click.option("--workers", type=int, metavar="N", help="Threads, processes or queue jobs."),
    click.option("--threads", type=int, metavar="N", help="Threads in each process or queue job."),
    click.option("--memory", metavar="SIZE", help="Memory for each worker, such as 4GB."),
    click.option("--queue", metavar="NAME", help="The queue or partition that workers go to."),
    click.option("--account", metavar="NAME", help="The account that the queue charges."),
    click.option("--walltime", metavar="H:M:S", help="Time limit of a queue job. Default: 1h."),
)

part_option = click.option(
    "--part", metavar="I/N", help="Do one of N shares, for job arrays. The last to end publishes."
)
dry_run_option = click.option("--dry-run", is_flag=True, help="Print the plan, and write nothing.")
quiet_option = click.option("--quiet", "-q", is_flag=True, help="Show no progress.")


def cluster_options(command: Any) -> Any:
    """--cluster and its flags. Collect them with `take_cluster`."""
    for option in reversed(_CLUSTER_OPTIONS):
        command = option(command)
    return command


def take_cluster(values: dict[str, Any]) -> dict[str, Any]:
    """Remove the cluster's flags from a command's arguments: the keys of a `[cluster]` table."""
    values["kind"] = values.pop("cluster", None)
    return take(values, ("kind", "workers", "threads", "memory", "queue", "account", "walltime"))


def job_file_options(command: Any) -> Any:
    """A job file, and the flags that replace its keys. Collect them with `take_job`."""
    for option in (
        overwrite_option,
        cluster_options,
        click.option("--output", type=click.Path(), help="Write here, not where the file says."),
        click.option("--input", type=click.Path(), help="Read this, not what the file says."),
        click.argument("file", metavar="JOB.toml", type=click.Path(readable=False)),
    ):
        command = option(command)
    return command


def take_job(values: dict[str, Any]) -> Job:
    """The job of the file, with the flags in place of its keys."""
    job, flags = load_job(values.pop("file")), take_cluster(values)
    cluster = job.cluster
    if flags.get("kind", cluster.kind) != cluster.kind and cluster.kind is not None:
        cluster = Cluster()  # Its sizes were for another place.
    return job.replace(**take(values, list(values)), cluster=cluster.replace(**flags))


def carry_out(
    job: Job, *, dry_run: bool = False, as_json: bool = False, quiet: bool = False
) -> int:
    """Run or plan a job and print its outcome. Returns the exit code."""
    keep_freed_memory()
    with _terminated_like_interrupted():
        outcome = job.plan() if dry_run else job.run(Progress() if quiet else ConsoleProgress())
    show(outcome, as_json)
    return 1 if outcome.failed else 0


def show(outcome: Outcome, as_json: bool) -> None:
    text = json.dumps(outcome.details, indent=2) if as_json else outcome.summary
    click.echo(text.encode(errors="backslashreplace").decode())  # A name may be any bytes.


@contextmanager
def _terminated_like_interrupted() -> Iterator[None]:
    """Queues send SIGTERM before they kill: time enough to cancel the workers."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
