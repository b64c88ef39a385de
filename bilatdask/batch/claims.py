"""Who works on an output now: claims that outlive no process, on a disk or in an object store.

A claim is a small file that its owner keeps rewriting. To take one, a process writes its own file
and then reads the others'; of two that try at once, at least one sees the other and steps back.
That needs no lock of the file system, which clusters and object stores often lack.
"""

import logging
import os
import random
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import psutil

from bilatdask.errors import InputError, RunError
from bilatdask.formats.storage import Folder, unique

log = logging.getLogger("bilatdask")

BEAT_SECONDS = 5.0
SILENCE_SECONDS = 60.0  # After which a process on another machine counts as dead.
_CLOCK_SECONDS = 600.0  # How far the clocks of two machines may differ.

Entry = dict[str, Any]


@cache
def boot() -> str:
    """A word for this machine since it last started."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return file.read().strip()
    except OSError:
        return f"{socket.gethostname()} {psutil.boot_time() // 60}"


@cache
def _process_space() -> str:
    """Equal for processes that can see each other: containers share a boot, but not their ids."""
    try:
        return f"{boot()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return boot()


def _age(pid: int) -> float:
    return psutil.Process(pid).create_time() - psutil.boot_time()


def is_alive(entry: Entry) -> bool | None:
    """Whether a claim's owner lives; None if only its next beat can tell."""
    if entry["space"] != _process_space():
        return False if time.time() - entry["time"] > _CLOCK_SECONDS else None
    try:
        same = abs(_age(entry["pid"]) - entry["started"]) < 2  # Ids are reused.
        return same and psutil.Process(entry["pid"]).status() != psutil.STATUS_ZOMBIE
    except psutil.AccessDenied:
        return True
    except psutil.Error:
        return False


def read_claims(folder: Folder) -> dict[str, Entry]:
    """The claims in a folder, by file name, dead or alive."""
    found = {}
    for name in folder.names():
        with suppress(InputError):  # Cut short by a power cut, and so of no living process.
            if name.endswith(".json") and isinstance(entry := folder.get_json(name), dict):
                found[name] = entry
    return found


def owner(entry: Entry) -> str:
    return f"process {entry['pid']} on {entry['host']}"


class Claim:
    """One process's entry. `note` goes out with each beat."""

    def __init__(self, folder: Folder, note: Entry) -> None:
        self.folder, self.note, self.name = folder, note, f"{unique()}.json"
        self._heard: dict[str, tuple[float, float]] = {}

    def check(self) -> None:
        """Raise RunError if the claim was taken for dead, as after a long sleep."""
        if not self.folder.exists(self.name):
            raise RunError(
                f"This run's claim in {self.folder.root} is gone: the folder was removed, or "
                "another run took over while this one was stopped."
            )

    def write(self, held: bool) -> None:
        process = {"host": socket.gethostname(), "pid": os.getpid(), "started": _age(os.getpid())}
        entry = {**process, "space": _process_space(), "time": time.time(), "held": held}
        for last in (False, False, True):
            try:
                return self.folder.put_json(self.name, {**entry, **self.note})
            except (FileNotFoundError, FileExistsError):  # Another run has just tidied the folder.
                if last:
                    raise

    def beat(self, released: threading.Event) -> None:
        while not released.wait(BEAT_SECONDS):
            with suppress(OSError):  # A full disk is for the work to report.
                if self.folder.exists(self.name):
                    self.write(held=True)

    def rival(self, conflicts: Callable[[Entry], bool]) -> tuple[Entry, bool] | None:
        """A conflicting claim that may be alive, and whether it surely is. Dead ones go."""
        for name, entry in read_claims(self.folder).items():
            if name == self.name:
                continue
            alive = is_alive(entry)
            if alive is None:
                stamp, since = self._heard.get(name, (entry["time"], time.monotonic()))
                changed = stamp != entry["time"]
                self._heard[name] = entry["time"], time.monotonic() if changed else since
                silent = time.monotonic() - since > SILENCE_SECONDS
                alive = True if changed else False if silent else None
            if alive is False:
                self.folder.remove(name)
            elif conflicts(entry):
                return entry, bool(alive)
        return None


@contextmanager
def claimed(
    folder: Folder,
    note: Entry,
    conflicts: Callable[[Entry], bool] = lambda entry: True,
    refuse: Callable[[Entry], Exception] | None = None,
) -> Iterator[Claim]:
    """Hold a claim. If a living process holds one that conflicts: raise `refuse(it)`, or wait."""
    claim, released = Claim(folder, note), threading.Event()
    beating = threading.Thread(target=claim.beat, args=(released,), daemon=True)
    try:
        _acquire(claim, conflicts, refuse)
        beating.start()
        yield claim
    finally:
        released.set()
        if beating.is_alive():
            beating.join()
        folder.remove(claim.name)


def _acquire(
    claim: Claim, conflicts: Callable[[Entry], bool], refuse: Callable[[Entry], Exception] | None
) -> None:
    start, told = time.monotonic(), False
    while True:
        if (found := claim.rival(conflicts)) is None:
            claim.write(held=False)
            if (found := claim.rival(conflicts)) is None:
                return claim.write(held=True)
            claim.folder.remove(claim.name)
        entry, surely = found
        if refuse and surely and entry["held"]:
            raise refuse(entry)
        waited = time.monotonic() - start
        if waited > BEAT_SECONDS and not told:
            log.info("Waiting for %s to go on, or to be silent for a minute.", owner(entry))
            told = True
        time.sleep(random.uniform(0.5, 1) * min(0.05 + waited / 4, BEAT_SECONDS))
