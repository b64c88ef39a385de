"""Running the job of one image: plan, measure, filter region by region, publish."""

import errno
import logging
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from math import prod

import numpy as np

from bilatdask.arrays.filtering import widest_halo
from bilatdask.batch.claims import Claim
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.clusters.pool import Pool, capacity, in_process, open_pool
from bilatdask.batch.denoising import attempt, summary
from bilatdask.batch.denoising.identity import identity_of, key_of, made_by, provenance
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.denoising.measure import measure
from bilatdask.batch.denoising.plan import Plan, plan_image, usable
from bilatdask.batch.denoising.region_task import RegionTask
from bilatdask.batch.denoising.whole_image import filter_whole, fits_whole
from bilatdask.batch.job import Outcome
from bilatdask.batch.progress import Progress
from bilatdask.errors import InputError, RunError
from bilatdask.filters.base import Filter
from bilatdask.filters.registry import from_dict

log = logging.getLogger("bilatdask")

_SMALL_VALUES = 2**21
# Forcing chunks to the disk has a cost. Below this, redoing the job after a power cut has less.
_DURABLE_BYTES = 2**33
# An input found to be bad this soon leaves nothing behind; later, the work is worth keeping.
_WORTH_KEEPING_SECONDS = 10.0


def run_image(job: DenoiseJob, progress: Progress) -> Outcome:
    """Filter one image, or go on with it."""
    start, plan = time.monotonic(), plan_image(job)
    cluster, slots, memory = fitted_cluster(plan)
    run = ImageRun(plan, progress, memory)
    if not (in_process(cluster) and _is_small(plan, memory) and not run.record.folder.exists()):
        run.run(cluster)
        return summary.of_image(run.plan, run.settled, time.monotonic() - start, run.counts)
    plan.check_absent()
    loaded, settled = filter_whole(plan, run.key, Pool(slots), progress)
    summary.write_report(loaded, settled, time.monotonic() - start)
    return summary.of_image(plan, settled, time.monotonic() - start, None)


def _is_small(plan: Plan, memory: int) -> bool:
    job, info = plan.job, plan.inputs.info
    # Two outputs need a record, so that a kill between them can be mended.
    if job.part or job.chunks or job.residual or not fits_whole(plan, memory):
        return False
    chunked = "Zarr" in info.format and info.chunks != info.shape
    return not plan.inputs.source.piecewise or (prod(info.shape) <= _SMALL_VALUES and not chunked)


def fitted_cluster(plan: Plan) -> tuple[Cluster, int, int]:
    """The cluster, its tasks at once, and the memory of each.

    Unless the user gave a number, fewer workers run here if memory is short for one a core.
    """
    cluster = plan.job.cluster
    slots, memory = capacity(cluster)
    here = in_process(cluster) or cluster.kind == "local"
    if not here or cluster.workers or cluster.threads or cluster.memory:
        return cluster, slots, memory
    need, total = plan.task_bytes(plan.unit), slots * memory
    slots = next((count for count in range(slots, 1, -1) if need <= usable(total // count)), 1)
    return cluster.replace(workers=slots), slots, total // slots


class ImageRun:
    """One run of an image's job. Each step can be cut short, and is then done again by the next.

    Attributes:
        settled: the filters, once they are known.
        counts: regions in all, found done, done by this run, and left to other parts.
    """

    def __init__(
        self, plan: Plan, progress: Progress, memory: int, settled: Sequence[Filter] = ()
    ) -> None:
        self.plan, self.progress, self.memory = plan, progress, memory
        self.settled = tuple(settled)
        self.identity = identity_of(plan.job, plan.inputs.fingerprints())
        self.key = key_of(self.identity)
        self.record = attempt.image_record(plan.path)
        self.counts = summary.Counts()
        self.start = time.monotonic()

    def run(self, workers: Cluster | Pool) -> None:
        plan, record = self.plan, self.record
        begun = record.folder.exists()
        if not (begun or plan.job.part):  # Refuse what can be refused before anything is made.
            plan.check_absent()
            plan.check_fits(plan.unit, self.memory)
        with record.run(plan.path, self.key, plan.job.share) as claim, ExitStack() as stack:
            with record.turn():
                # A kill may have come between the removal of job.json and of its folder.
                ended = begun and not plan.job.overwrite and record.read() is None
                if ended and made_by(plan.path) == self.key:
                    return
                state = attempt.take_up(plan, record, self.identity, self.memory)
                if state is None:
                    return
                self.state, self.plan = state, attempt.for_attempt(plan, state)
                if state["stage"] != attempt.PUBLISHING:
                    for output in self.plan.outputs:
                        output.create()
            with self._failures_explained(fresh=not begun):
                pool = (
                    workers
                    if isinstance(workers, Pool)
                    else stack.enter_context(open_pool(workers))
                )
                with record.turn():
                    if (state := record.read()) is None:  # Other parts have published since.
                        return
                    self.state = state
                    self._stage_inputs(pool, stack)
                    self._settle(pool)
                    done = attempt.finished_regions(record, self.state)
                self._filter(pool, claim, done)
                with record.turn():
                    claim.check()
                    self._publish(pool)

    @contextmanager
    def _failures_explained(self, fresh: bool) -> Iterator[None]:
        kept = "Finished regions are kept: the same command goes on from there."
        try:
            yield
        except InputError:
            soon = time.monotonic() - self.start < _WORTH_KEEPING_SECONDS
            if fresh and not self.plan.job.part and (soon or not self.counts.filtered):
                attempt.abandon(self.plan, self.record, self.state)
            raise
        except KeyboardInterrupt:
            log.info(kept)
            raise
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            cause = f"{error.strerror}. Make room" if full else str(error).rstrip(".")
            raise RunError(f"{self.plan.path} could not be finished: {cause}. {kept}") from error
        except RunError as error:
            raise RunError(f"{error} {kept}") from error

    def _stage_inputs(self, pool: Pool, stack: ExitStack) -> None:
        inputs = self.plan.inputs
        if all(source.piecewise for source in inputs.sources):
            return
        folder = self.record.folder.path(f"{self.state['attempt']}/input")
        if self.record.folder.remote:
            # Workers elsewhere share the input's file system, but hardly this machine's /tmp.
            place = "." if pool.distributed else None
            folder = stack.enter_context(tempfile.TemporaryDirectory("", ".bilatdask-", place))
        with self.progress.stage("Unpacking", None, "pixels"):
            self.plan = replace(self.plan, inputs=inputs.staged(folder))

    def _settle(self, pool: Pool) -> None:
        """Take the stored statistics, or measure and store them."""
        state = self.state
        if state["stage"] == attempt.MEASURING:
            settled = self.settled or measure(
                self.plan, pool, self.progress, tuple(state["region"])
            )
            filters = [one.to_dict() for one in settled]
            state = self.record.update(state, stage=attempt.FILTERING, filters=filters)
        self.state = state
        self.settled = tuple(from_dict(stored) for stored in state.get("filters", ()))

    def _filter(self, pool: Pool, claim: Claim, done: np.ndarray) -> None:
        plan, grid = self.plan, attempt.grid_of(self.state)
        share = grid.share(plan.job.share)
        mine = done[share.start : share.stop]
        self.counts.regions, self.counts.resumed = len(grid), int(mine.sum())
        if mine.all():
            return
        if self.counts.resumed:
            log.info("Resuming: %d of %d regions are done.", self.counts.resumed, len(share))
        durable = (
            pool.distributed or bool(plan.job.part) or plan.inputs.info.nbytes > _DURABLE_BYTES
        )
        for output in plan.outputs:
            output.durable = durable
        halo = widest_halo(self.settled, plan.inputs.layout.frame)
        fence = (self.record, self.state["attempt"]) if pool.distributed else None
        pixels = plan.inputs.pixels(halo, grid.region)
        task = RegionTask(pixels, self.settled, halo, grid, plan.outputs, fence)
        each = prod(grid.shape) / len(grid)
        todo = (index for index in grid.walk(share, plan.inputs.layout.axes) if not done[index])
        began = time.monotonic()
        with (
            self.record.journal(self.state, synced=durable) as journal,
            self.progress.stage(
                "Filtering", each * len(share), "pixels", each * self.counts.resumed
            ) as advance,
        ):
            for index, _ in pool.completed(task, todo):
                journal.add(str(index))
                advance(each)
                self.counts.filtered += 1
                claim.note["rate"] = self.counts.filtered / (time.monotonic() - began)

    def _publish(self, pool: Pool) -> None:
        """Publish, if every region is written and no other part has."""
        plan, record, state = self.plan, self.record, self.record.read()
        if state is None:
            return
        if state["stage"] == attempt.FILTERING:
            self.counts.left = int(np.count_nonzero(~attempt.finished_regions(record, state)))
            if self.counts.left:
                return
            if plan.inputs.fingerprints() != self.identity["fingerprints"]:
                raise InputError(
                    f"{plan.job.input} or its guide changed during the run, so nothing is "
                    "published. Start again with --overwrite."
                )
        if state["stage"] != attempt.PUBLISHED:
            made = provenance(plan.job, self.settled, self.key)
            outputs = [output.with_provenance(made) for output in plan.outputs]
            with self.progress.stage("Publishing", None, "pixels"):
                for output in outputs:
                    output.finish(pool.map)
                state = record.update(state, stage=attempt.PUBLISHING)
                for output in reversed(outputs):  # Whoever sees the result may read the residual.
                    output.publish()
            summary.write_report(plan, self.settled, time.monotonic() - self.start)
            state = record.update(state, stage=attempt.PUBLISHED)
        attempt.clean_up(plan, record, state)
