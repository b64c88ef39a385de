"""One command as a job of a batch queue. dask-jobqueue knows each queue's header and tools."""

import asyncio
import os
import shlex
import shutil
import signal
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.errors import InputError, RunError, install_extra


@dataclass(frozen=True)
class Dialect:
    """What dask-jobqueue does not know of a queue."""

    job_class: str
    directives: tuple[str, ...]  # Keep the submitter's environment; write no log of its own.
    array: str  # The directive for {count} tasks.
    task: str  # The shell's word for a task's number.
    query: tuple[str, ...]  # Takes a job's id, and prints something while it waits or runs.


DIALECTS = {
    "slurm": Dialect(
        "SLURMJob",
        ("-o /dev/null",),
        "--array=1-{count}",
        "${SLURM_ARRAY_TASK_ID}",
        ("squeue", "-h", "-j"),
    ),
    "pbs": Dialect(
        "PBSJob",
        ("-V", "-j oe", "-o /dev/null"),
        "-J 1-{count}",
        "${PBS_ARRAY_INDEX}",
        ("qstat",),
    ),
    "sge": Dialect(
        "SGEJob", ("-V", "-o /dev/null"), "-t 1-{count}", "${SGE_TASK_ID}", ("qstat", "-j")
    ),
    "lsf": Dialect(
        "LSFJob",
        ("-o /dev/null",),
        '-J "bilatdask[1-{count}]"',
        "${LSB_JOBINDEX}",
        ("bjobs", "-noheader", "-o", "stat"),
    ),
    "htcondor": Dialect(
        "HTCondorJob",
        ("getenv = True",),
        "environment = BILATDASK_TASK=$(ProcId)",
        "${BILATDASK_TASK}",
        ("condor_q", "-af", "JobStatus", "-nobatch"),
    ),
}


class QueueJob:
    """A command to submit. Its output goes to `<logs>/<name>.log`.

    With `parts`, it is an array whose tasks each get `--part I/N`, and a log of their own.
    """

    def __init__(
        self,
        cluster: Cluster,
        name: str,
        command: Sequence[str],
        *,
        threads: int,
        memory: int,
        seconds: int,
        parts: int | None = None,
    ) -> None:
        kind = self.kind = cluster.kind or ""
        self.dialect, self.parts = DIALECTS[kind], parts
        stem = os.path.join(os.path.abspath(cluster.logs), name)
        self.log = f"{stem}-part-*.log" if parts else f"{stem}.log"
        if not all(word.isprintable() for word in (stem, *command)):
            raise InputError(f"A batch script cannot name {stem!r}: it holds a control character.")
        line, log = shlex.join(command), shlex.quote(stem)
        if parts:
            line += f' --part "{self.dialect.task}/{parts}"'
            log += f'"-part-{self.dialect.task}"'
        directives = [*self.dialect.directives, *cluster.directives]
        directives += [self.dialect.array.format(count=parts)] if parts else []
        self._job = _described(cluster, threads, memory, seconds, directives)
        # A site's `job-script-prologue` in Dask's configuration comes before this.
        line = f"exec {line} >>{log}.log 2>&1"
        if kind == "htcondor":
            line = "; ".join([*(self._job._job_script_prologue or ()), line])
            line = line.replace("$", "$(DOLLAR)")  # Else the submit file expands $(...) itself.
            self._job._script_template = self._job._script_template.replace(
                "Queue", f"Queue {parts or 1}"
            )
        self._job._command_template = line

    @property
    def script(self) -> str:
        return self._job.job_script()

    @property
    def id(self) -> str | None:
        return self._job.job_id

    def check_tools(self) -> None:
        tool = shlex.split(self._job.submit_command)[0]
        if shutil.which(tool) is None:
            raise InputError(
                f"cluster {self.kind!r} needs {tool}, which is not on this machine's PATH. "
                "Run on a node that can submit jobs, or choose another cluster."
            )

    async def submit(self) -> None:
        try:
            await self._job.start()
        except (RuntimeError, ValueError, OSError) as error:
            reason = " ".join(str(error).rpartition("stderr:")[2].split()).rstrip(".")
            raise RunError(f"The queue refused the job: {reason}.") from None

    async def cancel(self) -> None:
        await self._job.close()

    async def is_queued(self) -> bool:
        """Whether the job still waits or runs."""
        try:
            asked = await asyncio.create_subprocess_exec(
                *self.dialect.query,
                str(self.id),
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.DEVNULL,
            )
        except OSError:
            return True  # With no way to ask, a job that waits must not be given up.
        answer, _ = await asked.communicate()
        return asked.returncode == 0 and answer.strip() not in (b"", b"DONE", b"EXIT")


def _jobqueue_module(kind: str) -> Any:
    """As it loads, dask-jobqueue would make Ctrl-C exit with 0, and fail off the main thread."""
    install, signal.signal = signal.signal, lambda *_: None
    try:
        module = import_module(f"dask_jobqueue.{kind}")
    finally:
        signal.signal = install
    import dask

    # If it first loaded within `dask.config.set`, its defaults left with that block.
    if dask.config.get(f"jobqueue.{kind}.name", None) is None:
        import_module("dask_jobqueue.config").reconfigure()
    return module


def _described(
    cluster: Cluster, threads: int, memory: int, seconds: int, directives: list[str]
) -> Any:
    """dask-jobqueue's job, with the header for these resources."""
    if find_spec("dask_jobqueue") is None:
        raise InputError(
            f"cluster {cluster.kind!r} needs dask-jobqueue, which is not installed. "
            + install_extra("cluster")
        )
    kind = cluster.kind or ""
    job_class = getattr(_jobqueue_module(kind), DIALECTS[kind].job_class)
    import dask

    site = dask.config.get(f"jobqueue.{kind}.job-extra-directives", None)
    options: dict[str, Any] = {"cores": threads, "memory": memory, "processes": 1}
    if kind == "htcondor":
        lines = [*directives, f"allowed_execute_duration = {seconds}"]
        lines += [f"accounting_group = {cluster.account}"] if cluster.account else []
        pairs = (map(str.strip, line.partition("=")[::2]) for line in lines)
        options["job_extra_directives"] = {**(site or {}), **dict(map(tuple, pairs))}  # type: ignore[arg-type]
        options["disk"] = dask.config.get("jobqueue.htcondor.disk", None) or "1GB"
        return job_class(name="bilatdask", **options)
    minutes, rest = divmod(seconds, 60)
    clock = f"{minutes // 60:02d}:{minutes % 60:02d}:{rest:02d}"
    if kind == "lsf":
        clock = "{:02d}:{:02d}".format(*divmod(minutes + bool(rest), 60))
    if kind == "sge" and threads > 1 and not any(line.startswith("-pe") for line in directives):
        directives = [*directives, f"-pe smp {threads}"]
    options["project" if kind in ("sge", "lsf") else "account"] = cluster.account
    options["job_extra_directives"] = [*(site or ()), *directives]
    return job_class(job_name="bilatdask", queue=cluster.queue, walltime=clock, **options)
