"""Running a job from Python."""

import os
from collections.abc import Mapping
from typing import Any

from bilatdask.batch.job import Job, Outcome
from bilatdask.batch.job_file import job_from_dict, load_job
from bilatdask.errors import InputError, RunError


def run(job: str | os.PathLike | Mapping[str, Any] | Job, **changes: Any) -> Outcome:
    """Run a job, or continue it where an earlier run stopped.

    A job that names no cluster runs on the active `distributed.Client`, if there is one.

    Parameters
    ----------
    job : path of a job file, dict of its keys, or what `load_job` gives
    **changes
        Keys that replace the job's own, such as `overwrite=True` or `cluster="local"`.

    Returns
    -------
    Outcome
        With a `summary` for people, and the `details` that `--json` prints.

    Raises
    ------
    InputError
        Before any work, for a bad job.
    RunError
        If the work could not end, or any file of a data set failed.

    Examples
    --------
    >>> run({"input": "a.tif", "output": "b.zarr", "filter": {"sigma_range": 30}})  # doctest: +SKIP
    """
    if isinstance(job, str | os.PathLike):
        job = load_job(job)
    elif isinstance(job, Mapping):
        job = job_from_dict(job)
    elif not isinstance(job, Job):
        raise InputError(f"job must be a job file's path, a dict or a job, got {job!r}.")
    outcome = job.replace(**changes).run()
    if outcome.failed:
        raise RunError(outcome.summary)
    return outcome
