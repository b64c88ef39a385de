"""Where a job runs: the `[cluster]` table of a job file, or `--cluster` and its flags."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from bilatdask import limits
from bilatdask.batch.table import Duration, OneOrMore, Size, Table, Whole, parse_bytes
from bilatdask.errors import InputError, suggest

QUEUES = ("slurm", "pbs", "sge", "lsf", "htcondor")
KINDS = ("threads", "local", *QUEUES)
_QUEUE_WORKERS = 8
_QUEUE_MEMORY = 2**31  # For each thread, unless given.


def _kind(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    text = value.strip()
    if text.lower() in KINDS:
        return text.lower()
    address = re.fullmatch(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[\da-fA-F:]+\]):(\d{1,5})/?", text)
    if text.endswith(".json") or (address and 0 < int(address[1]) < 2**16):
        return text.rstrip("/")
    raise InputError(
        f"cluster {value!r} is unknown. {suggest(text, KINDS)} It may also be a scheduler's "
        "address, such as tcp://node7:8786, or its scheduler file, ending in .json."
    )


def _word(value: str) -> str:
    # These go into a batch script's header, where no quoting is understood by every queue.
    if not re.fullmatch(r"\w[\w.,:@+/-]*", value, re.ASCII):
        raise ValueError("must be one word of letters, digits and _ . , : @ + / -")
    return value


def _line(value: str) -> str:
    if not value.isprintable():
        raise ValueError("must be a list of single lines")
    return value


Word = Annotated[str, AfterValidator(_word)]
Lines = Annotated[tuple[Annotated[str, AfterValidator(_line)], ...], OneOrMore]
Count = Annotated[Whole, Field(ge=1, le=limits.MAX_WORKERS)]


class Cluster(Table):
    """The workers of a job. docs/clusters.md describes each key."""

    title = "[cluster]"

    kind: Annotated[str | None, BeforeValidator(_kind)] = None
    workers: Count | None = None
    threads: Count | None = None
    memory: Size | None = None
    queue: Word | None = None
    account: Word | None = None
    walltime: Duration = "01:00:00"
    driver_walltime: Duration | None = None
    directives: Lines = ()
    logs: str = "bilatdask-logs"
    host: Word | None = None
    interface: Word | None = None
    tls: bool = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.host and self.interface:
            raise InputError("host and interface both choose the address to listen on. Give one.")
        if self.kind in (None, "threads") and self.threads:
            raise InputError(
                "threads is for worker processes. On this machine's threads, give workers alone; "
                "or choose cluster 'local'."
            )
        if not self.queued and (self.workers or 0) * (self.threads or 1) > limits.MAX_LOCAL_WORKERS:
            raise InputError(
                f"workers is {self.workers}, but one machine runs at most "
                f"{limits.MAX_LOCAL_WORKERS} threads. Give about as many as it has cores."
            )
        return self

    @property
    def queued(self) -> bool:
        """Whether workers come from a batch queue."""
        return self.kind in QUEUES

    @property
    def worker_count(self) -> int:
        """The most workers that a queue is asked for at once."""
        return self.workers or _QUEUE_WORKERS

    @property
    def worker_bytes(self) -> int:
        """The memory that a queue is asked for, for each worker."""
        return parse_bytes(self.memory) if self.memory else _QUEUE_MEMORY * (self.threads or 1)


def _table(value: Any) -> Any:
    return Cluster(kind=value) if isinstance(value, str) else value


# The type of a job's field: a table, or just the kind.
AnyCluster = Annotated[Cluster, BeforeValidator(_table)]
