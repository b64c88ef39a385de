"""What makes two runs the same job, and what an output records of its making."""

import hashlib
import json
from collections.abc import Sequence
from typing import Any

from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.errors import InputError
from bilatdask.filters.base import Filter
from bilatdask.filters.registry import from_dict
from bilatdask.formats import read_provenance
from bilatdask.formats.records import jsonable
from bilatdask.formats.storage import normal_path

Identity = dict[str, Any]


def identity_of(job: DenoiseJob, fingerprints: Sequence[str] = ()) -> Identity:
    """All that decides the outputs. The cluster does not."""
    identity = {name: normal_path(path) for name in _FILES if (path := getattr(job, name))}
    options = {key: getattr(job, key) for key in ("chunks", "compression", "format")}
    options["share_tuning"] = job.share_tuning or None
    options |= job.reading() | job.common()
    return jsonable(
        {
            **identity,
            **{key: value for key, value in options.items() if value is not None},
            "filter": job.method.to_dict(),
            "fingerprints": list(fingerprints),
        }
    )


_FILES = ("input", "guide", "residual")


def key_of(identity: Identity) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:24]


def differences(stored: Identity, now: Identity) -> str:
    """In words, how a job differs from the one that a record is of; empty if it does not."""
    # Through the filter itself, so that a parameter added since then takes its default.
    stored = {**stored, "filter": jsonable(from_dict(stored["filter"]).to_dict())}
    found = _changes(stored, now, skip=("filter", "fingerprints"))
    if stored["filter"]["method"] != now["filter"]["method"]:
        found.append(f"method was {stored['filter']['method']} and is {now['filter']['method']}")
    else:
        found += _changes(stored["filter"], now["filter"])
    same_files = all(stored.get(name) == now.get(name) for name in ("input", "guide"))
    if same_files and stored["fingerprints"] != now["fingerprints"]:
        which = "input" if stored["fingerprints"][:1] != now["fingerprints"][:1] else "guide"
        found.append(f"the {which} has changed")
    return "; ".join(found)


def _changes(old: dict[str, Any], new: dict[str, Any], skip: Sequence[str] = ()) -> list[str]:
    return [
        f"{key} was {old.get(key, 'not given')} and is {new.get(key, 'not given')}"
        for key in {**old, **new}
        if key not in skip and old.get(key) != new.get(key)
    ]


def resolved(settled: Sequence[Filter]) -> dict[str, Any]:
    """The method and its parameters. Those that differ between channels are in `channels`."""
    each = [_resolved(one) for one in settled]
    if all(one == each[0] for one in each):
        return each[0]
    shared = {
        key: value
        for key, value in each[0]["parameters"].items()
        if all(one["parameters"].get(key) == value for one in each)
    }
    return {"method": each[0]["method"], "parameters": shared, "channels": each}


def _resolved(method: Filter) -> dict[str, Any]:
    found = {"method": method.name, "parameters": method.parameters()}
    if (chosen := getattr(method, "chosen", None)) is not None:
        found["chosen"] = _resolved(chosen)
    return found


def provenance(job: DenoiseJob, settled: Sequence[Filter], key: str) -> dict[str, Any]:
    """What an output records. `job` lets a later run know its own result."""
    return {**resolved(settled), "options": jsonable(job.common()), "job": key}


def made_by(path: str) -> str | None:
    """The key of the job that made an output, if it is there and says."""
    try:
        return (read_provenance(path) or {}).get("job")
    except (InputError, OSError):
        return None
