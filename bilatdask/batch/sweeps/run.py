"""Running a sweep job: check it, score what its record lacks, and write the results."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from bilatdask.batch.clusters.pool import open_pool
from bilatdask.batch.job import Outcome
from bilatdask.batch.progress import Advance, Progress, format_count
from bilatdask.batch.sweeps.inputs import Inputs, is_many, open_inputs, staged
from bilatdask.batch.sweeps.job import SweepJob
from bilatdask.batch.sweeps.record import RECORD, StoredLedger, open_record
from bilatdask.batch.sweeps.results import NAMES, outcome_of, write_results
from bilatdask.errors import InputError, RunError
from bilatdask.formats.guards import check_target
from bilatdask.formats.registry import is_zarr_folder
from bilatdask.formats.storage import Folder, is_remote, normal_path
from bilatdask.report.wording import counted
from bilatdask.search.evaluator import Evaluator
from bilatdask.search.plan import Plan


@dataclass(frozen=True)
class Sweep:
    """A job that has passed every check. Nothing is written until it runs."""

    job: SweepJob
    folder: Folder
    inputs: Inputs
    plan: Plan
    fingerprints: dict[str, Any]

    @classmethod
    def of(cls, job: SweepJob) -> "Sweep":
        partners = {"reference": job.reference, "guide": job.guide}
        inputs = open_inputs(job.input, job.pictures, partners, job.reading(), job.common())
        plan = Plan.of(
            inputs.cases,
            job.method,
            job.grid,
            job.fixed,
            several=inputs.several,
            metrics=job.metrics and ",".join(job.metrics),
            data_range=job.data_range,
            noise=job.noise,
            optimizer=job.optimizer,
            budget=job.budget,
            seed=job.seed,
        )
        sweep = cls(job, Folder(normal_path(job.output)), inputs, plan, inputs.fingerprints())
        sweep._check_place()
        sweep._continued()
        return sweep

    def outline(self) -> Outcome:
        plan = self.plan
        size, work = sum(space.size for space in plan.spaces), sum(plan.budgets)
        pixels = work * sum(case.pixels for case in plan.cases)
        noises = len(plan.cases) // len(self.inputs.cases)
        lines = [
            f"Sweep of {counted(size, 'candidate')} on {counted(len(self.inputs.cases), 'image')}"
            + (f" at {counted(noises, 'noise setting')}" if "noise" in plan.dims else "")
            + f", by {', '.join(plan.judge.metrics)}.",
            *(
                f"  {space.label}: "
                + (" x ".join(f"{len(v)} {name}" for name, v in space.axes.items()) or "fixed")
                for space in plan.spaces
            ),
            f"At most {format_count(pixels, 'pixels')} to filter"
            + (f", searching by {plan.optimizer}." if plan.optimizer else "."),
            f"Results go to {self.folder.root}"
            + (", where known scores are reused." if self._continued() else "."),
        ]
        details = {
            "candidates": size,
            "budget": work,
            "images": [case.name for case in self.inputs.cases],
            "noise_settings": noises,
            "metrics": list(plan.judge.metrics),
            "pixels": pixels,
            "output": self.folder.root,
        }
        return Outcome("\n".join(lines), details)

    def run(self, progress: Progress) -> Outcome:
        start, job, record = time.monotonic(), self.job, open_record(self.folder.root)
        with record.run(self.folder.root, "sweep", None):
            state = self._continued()
            if state is None:
                state = record.start(images=self.fingerprints, finished=False, done=0.0)
            state = record.update(state, images=self.fingerprints, finished=False, done=0.0)
            ledger = StoredLedger(record, state, self.plan.judge, job.reading())
            plan, copies = self.plan, record.folder / "inputs"
            if not copies.remote:
                plan = replace(plan, cases=staged(plan.cases, copies.root))
            try:
                with open_pool(job.cluster) as pool:
                    stage = _Stages(progress, ledger)
                    evaluator = Evaluator(
                        plan.cases, plan.judge, pool.map, pool.slots, ledger, stage
                    )
                    findings = plan.run(evaluator, baseline=True)
            except BaseException:
                with suppress(OSError):  # The first error is the one to tell.
                    ledger.save()
                raise
            if self.inputs.fingerprints() != self.fingerprints:
                raise RunError("An image changed while it was read. Run again with --overwrite.")
            ledger.save()
            write_results(job, self.folder, findings, evaluator)
            ledger.save(finished=True)
            for name in record.folder.names():  # Staged copies, and the sheets of other attempts.
                if name not in (state["attempt"], "job.json", "runs"):
                    record.folder.remove(name)
        return outcome_of(self.folder, findings, evaluator, time.monotonic() - start)

    def _continued(self) -> dict[str, Any] | None:
        """The state of the earlier sweep that this one continues, if any."""
        state = open_record(self.folder.root).read()
        if state is None:
            return None
        if self.job.overwrite:  # It starts afresh, but not again after each interruption.
            return None if state["finished"] or state["images"] != self.fingerprints else state
        for name, words in state["images"].items():
            if self.fingerprints.get(name) != words:
                cause = (
                    f"{name}, its reference or its guide has changed since"
                    if name in self.fingerprints
                    else f"{name} is not in this one"
                )
                raise InputError(
                    f"{self.folder.root} holds another sweep: {cause}. "
                    "Give --overwrite to replace it, or choose another folder."
                )
        return state

    def _check_place(self) -> None:
        folder, job = self.folder, self.job
        if not folder.remote and os.path.lexists(folder.root) and not os.path.isdir(folder.root):
            raise InputError(f"{folder.root} is a file. Give a folder for the results.")
        check_target(folder.path(f"{RECORD}/none"), None, False)
        root = _resolved(folder.root)
        given = [normal_path(path) for path in (job.input, job.reference, job.guide) if path]
        read = {_resolved(path) for source in self.inputs.sources() for path in source.paths()}
        for path in read | {_resolved(path) for path in given if is_many(path, False)}:
            if f"{root}/".startswith(f"{path}/"):
                raise InputError(f"{folder.root} is inside the input {path}. Put it elsewhere.")
            if any(f"{path}/".startswith(f"{root}/{name}/") for name in (*NAMES, RECORD)):
                raise InputError(f"The results would replace {path}. Choose another folder.")
        if is_zarr_folder(folder.root):
            raise InputError(f"{folder.root} is a Zarr store. Give a folder for the results.")
        taken = [name for name in NAMES if folder.exists(name)]
        if taken and open_record(folder.root).read() is None:
            raise InputError(
                f"{folder.path(taken[0])} is not a sweep's own, and is never replaced. "
                "Choose another folder."
            )


@dataclass
class _Stages:
    """Shows each stage's progress, and notes it in the record for `bilatdask status`."""

    progress: Progress
    ledger: StoredLedger

    @contextmanager
    def __call__(self, name: str, total: float | None, unit: str, done: float) -> Iterator[Advance]:
        with self.progress.stage(name, total, unit, done) as show:

            def advance(amount: float) -> None:
                self.ledger.done += amount / total if total else 0
                show(amount)

            self.ledger.done = done / total if total else 0.0
            yield advance


def _resolved(path: str) -> str:
    return path if is_remote(path) else os.path.realpath(path)
