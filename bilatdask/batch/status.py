"""How far a job has come, from what it has stored."""

import os
import time
from typing import Any

from bilatdask.batch.claims import SILENCE_SECONDS, is_alive, owner, read_claims
from bilatdask.batch.denoising import attempt, manifest
from bilatdask.batch.denoising.summary import method_words
from bilatdask.batch.job import Outcome
from bilatdask.batch.progress import format_seconds
from bilatdask.batch.record import Record, State
from bilatdask.errors import InputError
from bilatdask.formats import Folder, read_provenance
from bilatdask.formats.registry import format_by_name
from bilatdask.formats.storage import normal_path


def status(output: str | os.PathLike) -> Outcome:
    """The state of the job that writes to a path: running, stopped or finished."""
    path = normal_path(output)
    record = attempt.image_record(path)
    if (state := record.read()) and state["stage"] != attempt.PUBLISHED:
        done = attempt.finished_regions(record, state)
        return _unfinished(path, record, state, int(done.sum()), len(done), "regions")
    record = manifest.data_set_record(path)
    if state := record.read():
        entries = manifest.read_entries(record, state).values()
        failed = sum(entry["status"] != "done" for entry in entries)
        return _unfinished(path, record, state, len(entries), state["files"], "files", failed)
    if listed := manifest.read_manifest(path):
        done, failed = listed["done"], listed["failed"]
        line = f"{path} is finished: {done:,} images are done"
        line += f", and {failed:,} failed; {manifest.MANIFEST} lists them." if failed else "."
        counts = {"done": done, "failed": failed, "total": done + failed, "unit": "files"}
        return Outcome(line, {"output": path, "state": "finished", "fraction": 1.0, **counts})
    if not Folder(path).exists():
        raise InputError(
            f"There is no output and no job at {path}. Check the path; a submitted job shows "
            "here once the queue has started it."
        )
    return _finished(path)


def _finished(path: str) -> Outcome:
    from bilatdask.batch.sweeps import record as sweep_record

    if format_by_name(path) is None and (sweep := sweep_record.status(path)):
        return Outcome(sweep.pop("summary"), sweep)
    details = {"output": path, "state": "finished", "fraction": 1.0}
    made = read_provenance(path)
    if not made:
        return Outcome(f"{path} is there, and holds no record of how it was made.", details)
    try:
        how = f", with {method_words(made)}"
    except (KeyError, InputError):  # Not made by a filter, or by none of this version.
        how = ""
    line = f"{path} is finished: bilatdask {made.get('version')} wrote it{how}."
    return Outcome(line, {**made, **details})


def _unfinished(
    path: str, record: Record, state: State, done: int, total: int, unit: str, failed: int = 0
) -> Outcome:
    runs = [entry for entry in read_claims(record.runs).values() if _seems_alive(entry)]
    rate = sum(entry.get("rate", 0) for entry in runs)
    left = (total - done) / rate if rate else None
    stage = state.get("stage", attempt.FILTERING)
    figures = f"{done:,} of {total:,} {unit} done ({100 * done // total}%)"
    figures += f", {failed:,} of them failed" if failed else ""
    if runs:
        who = owner(runs[0]) if len(runs) == 1 else f"{len(runs)} parts"
        line = f"{path} is running ({stage}; {who}): {figures}"
        line += f", about {format_seconds(left)} left." if left else "."
    else:
        line = f"{path} is stopped and unfinished: {figures}. The same command goes on from there."
    details = {
        "output": path,
        "state": "running" if runs else "stopped",
        "stage": stage,
        "done": done,
        "failed": failed,
        "total": total,
        "unit": unit,
        "fraction": done / total,
        "seconds_left": left,
        "runs": [{key: entry[key] for key in ("host", "pid", "part")} for entry in runs],
        "input": state["identity"]["input"],
        "filter": state["identity"]["filter"],
    }
    return Outcome(line, details)


def _seems_alive(entry: dict[str, Any]) -> bool:
    alive = is_alive(entry)
    return time.time() - entry["time"] < SILENCE_SECONDS if alive is None else alive
