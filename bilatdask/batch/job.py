"""What every kind of job has: a cluster, a plan, and a way to run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field

from bilatdask.batch.clusters.cluster import AnyCluster, Cluster
from bilatdask.batch.progress import Progress
from bilatdask.batch.table import Table


@dataclass(frozen=True)
class Outcome:
    """What a job did, or would do.

    Attributes:
        summary: for people.
        details: the same and more, as JSON types: what `--json` prints.
        failed: how many of its files failed.
    """

    summary: str
    details: dict[str, Any] = field(default_factory=dict, repr=False)
    failed: int = 0


def _path(value: Any) -> str:
    text = os.fspath(value) if isinstance(value, os.PathLike) else value
    if not isinstance(text, str) or not text or "\0" in text:
        raise ValueError("must be a path")
    return text


def located(path: str, folder: str) -> str:
    """A path, absolute and taken from `folder` if it was relative. Addresses stay as they are."""
    if "://" in path:
        return path
    return os.path.normpath(os.path.join(os.path.abspath(folder), os.path.expanduser(path)))


PathText = Annotated[str, BeforeValidator(_path)]


class Job(Table):
    """The base of every kind of job. Its fields are the keys of its job file."""

    job: ClassVar[str]  # The kind: its name in `job_file.KINDS`.
    paths: ClassVar[tuple[str, ...]] = ()  # The fields that hold a path, or a tuple of them.

    cluster: AnyCluster = Field(default_factory=Cluster)

    def plan(self) -> Outcome:
        """Check everything, and say what `run` would do. Nothing is written."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise InputError if `run` would, as far as that is known at little cost."""
        self.plan()

    def run(self, progress: Progress | None = None) -> Outcome:
        """Do the work, or what an earlier run left of it."""
        raise NotImplementedError

    def located(self, folder: str) -> Self:
        """The job with its relative paths taken from a folder."""
        changes: dict[str, Any] = {}
        for name in self.paths:
            if isinstance(value := getattr(self, name), tuple):
                changes[name] = tuple(located(path, folder) for path in value)
            elif value is not None:
                changes[name] = located(value, folder)
        cluster = self.cluster
        if (cluster.kind or "").endswith(".json"):
            cluster = cluster.replace(kind=located(cluster.kind or "", folder))
        if cluster.queued:
            cluster = cluster.replace(logs=located(cluster.logs, folder))
        return self.replace(**changes, cluster=cluster)

    def to_dict(self) -> dict[str, Any]:
        """The keys of the job's file, but for `version` and `job`. Defaults are left out."""
        keys = self.model_dump(mode="json", exclude_defaults=True, exclude_none=True)
        cluster = keys.pop("cluster", None)
        return {**keys, "cluster": cluster} if cluster else keys

    @classmethod
    def from_dict(cls, keys: Mapping[str, Any]) -> Self:
        return cls(**keys)
