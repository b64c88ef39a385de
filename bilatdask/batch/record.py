"""The record of a job: what it is, who works on it, and what is finished.

    job.json          the job's identity, plan and statistics, and the stage it has reached
    runs/, turn/      claims: of each run, and of the one that may change job.json
    <attempt>/done/   journals of finished work, one for each run

`attempt` is a random word, drawn when the work starts from nothing. So nothing that an earlier
attempt left, or that one of its workers still writes, can be taken for part of this one.
"""

import os
import re
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from bilatdask.batch.claims import Claim, Entry, boot, claimed, owner
from bilatdask.errors import InputError
from bilatdask.formats.storage import Folder, unique
from bilatdask.version import __version__

VERSION = 1
_JOB, _RUNS, _TURN = "job.json", "runs", "turn"
_REMOTE_FLUSH_SECONDS = 1.0

State = dict[str, Any]
Part = tuple[int, int]


def check_version(stored: Any, path: str) -> None:
    """Refuse a stored document that is none of ours, or is of a later format."""
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} is damaged. Remove it to start again.")
    if version > VERSION:
        raise InputError(
            f"{path} was written by a newer bilatdask (format {version}; this one reads "
            f"{VERSION}). Upgrade bilatdask."
        )


class Record:
    """The record in one folder. Only the holder of `turn` may change job.json."""

    def __init__(self, root: str) -> None:
        self.folder = Folder(root)
        self.runs = self.folder / _RUNS

    def read(self) -> State | None:
        state = self.folder.get_json(_JOB)
        if state is None:
            return None
        check_version(state, self.folder.path(_JOB))
        if not re.fullmatch(r"[0-9a-f]{12}", str(state.get("attempt"))):
            raise InputError(f"{self.folder.path(_JOB)} is damaged. Remove it to start again.")
        return state

    def start(self, **fields: Any) -> State:
        """Begin a new attempt."""
        own = {"format_version": VERSION, "version": __version__, "attempt": unique()}
        return self.update({**own, "started": time.time()}, **fields)

    def update(self, state: State, **changes: Any) -> State:
        state = {**state, **changes}
        self.folder.put_json(_JOB, state)
        return state

    def forget(self) -> None:
        """End the attempt, before anything that it made is removed."""
        self.folder.remove(_JOB)

    def clear(self) -> None:
        """Remove all but the claims, and job.json last."""
        for name in self.folder.names():
            if name not in (_JOB, _RUNS, _TURN):
                self.folder.remove(name)
        self.forget()

    @contextmanager
    def run(self, output: str, key: str, part: Part | None) -> Iterator[Claim]:
        """Claim a share of the job `key`. Other shares of the same job may run beside it."""

        def conflicts(other: Entry) -> bool:
            theirs = other["part"]
            apart = part and theirs and theirs[1] == part[1] and theirs[0] != part[0]
            return other["key"] != key or not apart

        def refuse(other: Entry) -> InputError:
            what = "this job" if other["key"] == key else "another job"
            return InputError(
                f"{output} is being written by a run of {what}: {owner(other)}. "
                "Wait for it or stop it; 'bilatdask status' shows how far it is."
            )

        try:
            with claimed(self.runs, {"key": key, "part": part}, conflicts, refuse) as claim:
                yield claim
        finally:
            self._tidy()

    def turn(self) -> AbstractContextManager[Claim]:
        """Wait until no other run sets up, measures or publishes."""
        return claimed(self.folder / _TURN, {})

    def _tidy(self) -> None:
        if self.folder.remote:
            return
        for folder in (self.runs, self.folder / _TURN):
            for name in folder.names():
                if not name.endswith(".json"):  # Left by a kill, or else written again.
                    folder.remove(name)
        for path in (self.runs.root, self.folder.path(_TURN), self.folder.root):
            with suppress(OSError):
                os.rmdir(path)

    def journals(self, state: State) -> Iterator[bytes]:
        """The whole lines of each journal that can be trusted."""
        folder = self.folder / f"{state['attempt']}/done"
        for name in folder.names():
            head, _, lines = (folder.get(name) or b"").partition(b"\n")
            # Writes that were never forced to the disk may not have survived a restart.
            if name.endswith(".log") and head in (b"synced", boot().encode()):
                lines = lines.partition(b"\0")[0]
                yield lines[: lines.rfind(b"\n") + 1]

    def journal(self, state: State, *, synced: bool) -> "Journal":
        """A new journal. `synced` says that work is on the disk by the time that it is entered."""
        return Journal(self.folder / f"{state['attempt']}/done", synced or self.folder.remote)


class Journal(AbstractContextManager["Journal"]):
    """Lines that are only ever added: to one file, or in an object store, as an object a second."""

    def __init__(self, folder: Folder, synced: bool) -> None:
        self.folder, self.head = folder, (b"synced" if synced else boot().encode()) + b"\n"
        self.lines: list[bytes] = []
        self.flushed, self.name = 0.0, f"{unique()}.log"
        self.file: Any = None

    def add(self, line: str) -> None:
        self.lines.append(f"{line}\n".encode())
        if not self.folder.remote or time.monotonic() - self.flushed > _REMOTE_FLUSH_SECONDS:
            self._flush()

    def _flush(self) -> None:
        data, self.lines, self.flushed = b"".join(self.lines), [], time.monotonic()
        if self.folder.remote:
            self.folder.put(f"{unique()}.log", self.head, data)
            return
        if self.file is None:
            self.folder.put(self.name, self.head)
            self.file = open(self.folder.path(self.name), "ab")  # noqa: SIM115
        self.file.write(data)
        self.file.flush()

    def __exit__(self, *_: object) -> None:
        if self.lines:
            self._flush()
        if self.file is not None:
            self.file.close()
