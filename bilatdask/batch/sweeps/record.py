"""What a sweep keeps in its folder, so that it resumes and a wider grid reuses what is known.

    .sweep/job.json                 the images that the folder belongs to, and the stage
    .sweep/<attempt>/<hash>.json    a sheet: one image under one noise setting and one judge

A sheet's name is a hash of all that its scores depend on, so none can be stale.
"""

import hashlib
import json
import logging
import time
from collections.abc import Mapping
from typing import Any

from bilatdask.batch.claims import is_alive, read_claims
from bilatdask.batch.record import VERSION, Record, check_version
from bilatdask.filters.registry import from_dict
from bilatdask.formats.storage import Folder, normal_path
from bilatdask.quality.metrics_tally import Tally
from bilatdask.search.case import Case
from bilatdask.search.ledger import Entry, Ledger, Sheet
from bilatdask.search.scoring import Judge, Sums
from bilatdask.version import __version__

log = logging.getLogger("bilatdask")

RECORD = ".sweep"

_SAVE_SECONDS = 0.5
_SAVE_SHARE = 0.05  # Of the time, at most, however large the sheets grow.


def open_record(output: str) -> Record:
    return Record(Folder(normal_path(output)).path(RECORD))


def status(output: str) -> dict[str, Any] | None:
    """How far the sweep in a folder has come; None if there is none."""
    record = open_record(output)
    state = record.read()
    if state is None:
        return None
    running = any(is_alive(entry) is not False for entry in read_claims(record.runs).values())
    stage = "running" if running else "finished" if state["finished"] else "stopped"
    done = state["done"]
    summary = {
        "running": f"running, {done:.0%} of this round scored",
        "stopped": f"stopped, {done:.0%} of its last round scored. Run it again to continue",
        "finished": "finished. See report.html",
    }[stage]
    details = {"job": "sweep", "output": output, "state": stage, "fraction": done}
    return {**details, "summary": f"Sweep {output}: {summary}."}


class StoredLedger(Ledger):
    """Sheets that are saved as they fill. A kill loses the last moments and the tasks in flight."""

    def __init__(
        self, record: Record, state: dict[str, Any], judge: Judge, reading: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.record, self.state, self.done = record, state, 0.0
        self._folder = record.folder / state["attempt"]
        scorer = judge.scorer
        # Every other metric comes from sums that are always kept.
        compared = scorer and ["ssim" in scorer.metrics, scorer.data_range]
        self._shared = [__version__, compared, judge.blind, dict(reading)]
        self._unsaved: set[Case] = set()
        self._next_save = 0.0

    def load(self, case: Case) -> Sheet:
        name = self._name(case)
        try:
            stored = json.loads(self._folder.get(name) or "null")
        except ValueError:  # Cut short by a power cut.
            log.info("%s is damaged, so its scores are computed again.", self._folder.path(name))
            stored = None
        if stored is None:
            return Sheet()
        check_version(stored, self._folder.path(name))
        return _decode(stored)

    def changed(self, case: Case) -> None:
        self._unsaved.add(case)
        if time.monotonic() >= self._next_save:
            self.save()

    def save(self, *, finished: bool = False) -> None:
        start = time.monotonic()
        for case in self._unsaved:
            text = json.dumps(_encode(self.sheet(case)), separators=(",", ":"))
            self._folder.put(self._name(case), text.encode())
        self._unsaved.clear()
        self.state = self.record.update(
            self.state, done=1.0 if finished else self.done, finished=finished
        )
        spent = time.monotonic() - start
        self._next_save = time.monotonic() + max(_SAVE_SECONDS, spent / _SAVE_SHARE)

    def _name(self, case: Case) -> str:
        noise = case.noise and case.noise.to_dict()
        layouts = repr(case.layout), repr(case.reference_layout)
        identity = [self._shared, case.name, self.state["images"][case.name], noise, layouts]
        return f"{hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:24]}.json"


def _encode(sheet: Sheet) -> dict[str, Any]:
    return {
        "format_version": VERSION,
        "box": sheet.box,
        "extents": sheet.extents,
        "settled": {key: [one.to_dict() for one in group] for key, group in sheet.settled.items()},
        "entries": {
            sample: {key: entry for key, entry in entries.items() if entry.done}
            for sample, entries in sheet.entries.items()
        },
    }


def _decode(stored: dict[str, Any]) -> Sheet:
    return Sheet(
        stored["box"] and tuple(stored["box"]),
        stored["extents"] and (tuple(stored["extents"][0]), tuple(stored["extents"][1])),
        {key: tuple(map(from_dict, group)) for key, group in stored["settled"].items()},
        {
            sample: {
                key: Entry(done, Sums(Tally(*tally), tuple(blind), seconds))
                for key, (done, (tally, blind, seconds)) in entries.items()
            }
            for sample, entries in stored["entries"].items()
        },
    )
