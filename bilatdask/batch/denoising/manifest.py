"""What became of each image of a data set: in the record while it runs, then in its manifest."""

import json
import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from bilatdask.batch.denoising.data_set import DataSet, Member
from bilatdask.batch.denoising.identity import Identity, differences, key_of, made_by
from bilatdask.batch.record import VERSION, Record, State, check_version
from bilatdask.errors import BilatdaskWarning, InputError
from bilatdask.formats import Folder
from bilatdask.version import __version__

MANIFEST = "bilatdask-manifest.json"
_LEFT_BY_A_KILL = re.compile(rf"\..+\.bilatdask-[0-9a-f]{{12}}|{MANIFEST}\.[0-9a-f]{{12}}\.partial")

# input, output, status (done or failed), stamp; and the method or the error.
Entry = dict[str, Any]


def data_set_record(folder: str) -> Record:
    # Inside the folder, because its parent may be read-only, as in a container.
    return Record(f"{folder}/.bilatdask")


def read_manifest(folder: str) -> dict[str, Any] | None:
    found = Folder(folder).get_json(MANIFEST)
    if found is not None:
        check_version(found, Folder(folder).path(MANIFEST))
    return found


def read_entries(record: Record, state: State) -> dict[str, Entry]:
    """The latest entry of each image, by its name."""
    found = []
    for lines in record.journals(state):
        with suppress(ValueError):  # What a damaged journal held is done again.
            found += [json.loads(line) for line in lines.splitlines()]
    return {entry["input"]: entry for entry in sorted(found, key=lambda entry: entry["time"])}


def is_done(data: DataSet, member: Member, entry: Entry | None) -> bool:
    """Whether an entry still stands: the input is as it was, and the outputs are there."""
    if entry is None or entry["status"] != "done" or entry["stamp"] != data.stamp(member):
        return False
    return all(Folder(target).exists() for target in data.targets(member))


def resumable(data: DataSet, state: State | None, identity: Identity) -> bool:
    """Whether a run goes on with a stored attempt. It is refused if it may not start one either."""
    if state is None:
        return False
    if changed := differences(state["identity"], identity):
        cause = f"{data.output} is unfinished, and was begun as another job: {changed}."
        if not data.job.overwrite:
            raise InputError(f"{cause} Run as before to go on, or give --overwrite to start again.")
        warnings.warn(f"{cause} Starting again.", BilatdaskWarning, stacklevel=2)
    return not changed


def inherited(
    data: DataSet, members: Sequence[Member], identity: Identity
) -> tuple[list[Entry], dict[str, Any] | None]:
    """What a finished run of the same job left that still stands, and its shared tuning.

    Any other file in the place of an output is refused.
    """
    if data.job.overwrite:
        return [], None
    manifest = read_manifest(data.output)
    if manifest and differences(manifest["identity"], identity):
        manifest = None
    known = {entry["input"]: entry for entry in manifest["files"]} if manifest else {}
    kept = []
    for member in members:
        if is_done(data, member, known.get(member.name)):
            kept.append(known[member.name])
        else:
            may_replace(data, member, None)
    return kept, manifest and manifest.get("shared")


def may_replace(data: DataSet, member: Member, state: State | None) -> bool:
    """Whether a member's outputs are to be replaced. An attempt may replace its own."""
    if data.job.overwrite:
        return True
    present = [target for target in data.targets(member) if Folder(target).exists()]
    for target in present:
        ours = state is not None and (
            Folder(target).remote
            or os.lstat(target).st_mtime >= state["started"]
            or made_by(target) == key_of(state["identity"])
        )
        if not ours:
            raise InputError(
                f"{target} exists. Give --overwrite to replace it, or choose another folder."
            )
    return bool(present)


def take_up(data: DataSet, members: Sequence[Member], record: Record, identity: Identity) -> State:
    """The attempt to work on. Call it in the record's turn."""
    state = record.read()
    if state is None or not resumable(data, state, identity):
        kept, shared = inherited(data, members, identity)
        record.forget()
        record.clear()
        state = record.start(job="data set", identity=identity, files=len(members), shared=shared)
        with record.journal(state, synced=True) as journal:
            for entry in kept:
                journal.add(json.dumps(entry))
    Folder(data.output).remove(MANIFEST)  # A folder with a manifest is a finished one.
    return state


def publish(data: DataSet, record: Record, state: State, entries: Sequence[Entry]) -> None:
    """Write the manifest, and end the attempt. Call it in the record's turn."""
    failed = sum(entry["status"] != "done" for entry in entries)
    manifest = {
        "format_version": VERSION,
        "software": "bilatdask",
        "version": __version__,
        "done": len(entries) - failed,
        "failed": failed,
        "identity": state["identity"],
        "shared": state["shared"],
        "files": entries,
    }
    for root in filter(None, (data.output, data.residual)):
        for place in {"", *(os.path.dirname(entry["output"]) for entry in entries)}:
            folder = Folder(root) / place
            for name in filter(_LEFT_BY_A_KILL.fullmatch, folder.names()):
                folder.remove(name)
    Folder(data.output).put_json(MANIFEST, manifest)
    record.forget()
    record.clear()
