"""A denoising job: what `bilatdask denoise` does, as a value."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer

from bilatdask import limits
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.image_keys import Chunks, Dtype, ImageKeys, Suffix
from bilatdask.batch.job import Outcome, PathText
from bilatdask.batch.progress import Progress
from bilatdask.chunked.frame import MODES
from bilatdask.errors import InputError, suggest
from bilatdask.filters.base import Filter
from bilatdask.filters.registry import METHODS, filter_class, make_filter


def _filter(value: Any) -> Filter | None:
    if value is None or isinstance(value, Filter):
        return value
    if isinstance(value, str):
        return make_filter(value)
    if isinstance(value, Mapping):
        for key in value.keys() & DenoiseJob.model_fields.keys():
            raise InputError(f"{key} is a key of the job, not of a filter. Put it above [filter].")
        return make_filter(**value)
    if not isinstance(value, list | tuple) or not value:
        raise ValueError("must be a table, or a list of tables to run in a row")
    steps = [_filter(step) for step in value]
    return steps[0] if len(steps) == 1 else make_filter("chain", steps=steps)


def _filter_keys(method: Filter | None) -> Any:
    keys = method and method.to_dict()
    return keys["steps"] if keys and keys.keys() == {"method", "steps"} else keys


def _mode(value: Any) -> Any:
    if value is not None and value not in MODES:
        raise InputError(f"mode {value!r} is unknown. {suggest(value, MODES)}")
    return value


def _part(value: Any) -> str | None:
    if value is None:
        return None
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", str(value))
    if not match or not max(int(match[1]), 1) <= int(match[2]) <= limits.MAX_WORKERS:
        raise ValueError(f"must be I/N, with I from 1 to N, and N at most {limits.MAX_WORKERS:,}")
    return f"{int(match[1])}/{int(match[2])}"


class DenoiseJob(ImageKeys):
    """Filter an image, or every image of a folder or glob. docs/jobs.md describes each key."""

    title = "The job"
    job = "denoise"
    paths = ("input", "output", "guide", "residual", "report")

    input: PathText = Field(description="It is an image, a folder of images, or a glob.")
    output: PathText = Field(description="Its ending picks the format.")
    guide: PathText | None = None
    residual: PathText | None = None
    report: PathText | None = None
    mode: Annotated[str | None, BeforeValidator(_mode)] = None
    dtype: Dtype = None
    chunks: Chunks = None
    compression: str | None = None
    format: Suffix = None
    share_tuning: bool = False
    overwrite: bool = False
    part: Annotated[str | None, BeforeValidator(_part)] = None
    filter: Annotated[Filter | None, BeforeValidator(_filter), PlainSerializer(_filter_keys)] = None

    @property
    def method(self) -> Filter:
        """The filter: by default `auto`, or `bilateral` with a guide."""
        return self.filter or make_filter("bilateral" if self.guide else None)

    @property
    def share(self) -> tuple[int, int] | None:
        """`part` as numbers. 0/N is N/N, so that arrays may count from 0 or from 1."""
        if self.part is None:
            return None
        number, count = map(int, self.part.split("/"))
        return number or count, count

    @property
    def is_data_set(self) -> bool:
        """Whether the input is many images."""
        return self.is_many(self.input)

    def run(self, progress: Progress | None = None) -> Outcome:
        if self.is_data_set:
            from bilatdask.batch.denoising.data_set_run import run_data_set

            return run_data_set(self, progress or Progress())
        from bilatdask.batch.denoising.image_run import run_image

        return run_image(self, progress or Progress())

    def plan(self) -> Outcome:
        from bilatdask.batch.denoising.dry_run import describe_job

        return describe_job(self, timed=True)

    def check(self) -> None:
        from bilatdask.batch.denoising.dry_run import describe_job

        describe_job(self, timed=False)

    @classmethod
    def _hint(cls, unknown: str) -> str:
        if unknown in Cluster.model_fields:
            return "Put it in the table [cluster]."
        if unknown == "method" or any(unknown in filter_class(m).model_fields for m in METHODS):
            return "Put it in the table [filter]."
        return super()._hint(unknown)
