"""Taking up an image's record: going on with the attempt that it holds, or starting one."""

import copy
import os
import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from bilatdask.batch.denoising.identity import Identity, differences, key_of, made_by
from bilatdask.batch.denoising.plan import Plan, plan_outputs
from bilatdask.batch.record import Record, State
from bilatdask.batch.regions import Grid
from bilatdask.errors import BilatdaskWarning, InputError
from bilatdask.formats import Folder, Output, work_folder
from bilatdask.formats.storage import is_remote

# The stages of an attempt, in order.
MEASURING, FILTERING, PUBLISHING, PUBLISHED = "measuring", "filtering", "publishing", "published"


def image_record(path: str) -> Record:
    """The record of the job that writes to a path."""
    # In an object store the output uses its work folder as it is, and removes it whole.
    return Record(work_folder(path) + ("-record" if is_remote(path) else ""))


def grid_of(state: State) -> Grid:
    return Grid(tuple(state["shape"]), tuple(state["region"]))


def finished_regions(record: Record, state: State) -> np.ndarray:
    """For each region, whether it is written."""
    done = np.full(len(grid_of(state)), state["stage"] in (PUBLISHING, PUBLISHED))
    for lines in record.journals(state):
        try:
            done[np.fromiter(map(int, lines.split()), np.int64)] = True
        except (ValueError, IndexError, OverflowError):
            continue  # What a damaged journal held is done again.
    return done


def resumable(plan: Plan, state: State | None, identity: Identity) -> bool:
    """Whether a run goes on with a stored attempt. It is refused if it may not start one either."""
    changed = ""
    if state is not None and state.get("job") == "image":
        changed = differences(state["identity"], identity)
        if not changed and state["stage"] == PUBLISHED:
            return all(Folder(output.path).exists() for output in plan.outputs)
        if not changed:
            if state["stage"] != PUBLISHING:
                plan.check_absent()
            plan.check_report(overwrite=True)
            return True
    if changed and state and state["stage"] != PUBLISHED:
        cause = f"{plan.path} is unfinished, and was begun as another job: {changed}."
        if not plan.job.overwrite:
            raise InputError(f"{cause} Run as before to go on, or give --overwrite to start again.")
        warnings.warn(f"{cause} Starting again.", BilatdaskWarning, stacklevel=2)
    plan.check_absent()
    return False


def take_up(plan: Plan, record: Record, identity: Identity, memory: int) -> State | None:
    """The attempt to work on; None if the job is done. Call it in the record's turn."""
    state, key = record.read(), key_of(identity)
    # A part may start after the others have done everything, and a kill may have come between
    # the removal of job.json and of its folder.
    if state is None and plan.job.part and made_by(plan.path) == key:
        return None
    if state is not None and resumable(plan, state, identity):
        if state["stage"] == PUBLISHED:
            clean_up(plan, record, state)
            return None
        plan.check_fits(tuple(state["region"]), memory)
        return state
    plan.check_absent()
    grid = plan.grid(memory)
    plan.check_fits(grid.region, memory)
    abandon(plan, record, state)
    return record.start(
        job="image",
        stage=MEASURING,
        identity=identity,
        shape=grid.shape,
        region=grid.region,
        chunks=[output.chunks for output in plan.outputs],
    )


def for_attempt(plan: Plan, state: State) -> Plan:
    """The plan, with outputs in the attempt's chunks and work folders. Call it in turn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BilatdaskWarning)  # The first planning gave them.
        outputs = plan_outputs(plan.job, plan.inputs, state["chunks"])
    return replace(plan, outputs=tuple(_within(output, state) for output in outputs))


def _within(output: Output, state: State) -> Output:
    output = copy.copy(output)
    if not is_remote(output.path):
        output.work = f"{work_folder(output.path)}/{state['attempt']}"
    return output


def abandon(plan: Plan, record: Record, state: State | None) -> None:
    """Remove an attempt that will not be finished."""
    record.forget()
    _remove_work(plan, state)
    record.clear()


def clean_up(plan: Plan, record: Record, state: State) -> None:
    """Remove what a published attempt leaves. job.json goes last, so a kill here is harmless."""
    _remove_work(plan, state)
    record.clear()


def _remove_work(plan: Plan, state: State | None) -> None:
    for output in plan.outputs:
        if is_remote(output.path):
            output.discard()
    residual = state and state["identity"].get("residual")
    if state and residual and not is_remote(residual):
        Folder(work_folder(residual)).remove(state["attempt"])
        with suppress(OSError):
            os.rmdir(work_folder(residual))
