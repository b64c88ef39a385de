"""What a worker does with one image of a data set."""

import errno
import time
from dataclasses import dataclass
from typing import Any

from bilatdask.batch.clusters.pool import Pool
from bilatdask.batch.denoising.data_set import DataSet, Member
from bilatdask.batch.denoising.identity import made_by, resolved
from bilatdask.batch.denoising.image_run import ImageRun
from bilatdask.batch.denoising.manifest import Entry
from bilatdask.batch.denoising.measure import kind_of
from bilatdask.batch.denoising.plan import Plan, plan_image
from bilatdask.batch.denoising.whole_image import filter_whole, fits_whole
from bilatdask.batch.progress import Progress
from bilatdask.errors import InputError, RunError
from bilatdask.filters.base import Filter

# Above this, an image that can be read in pieces is shared among all the workers.
_ONE_TASK_BYTES = 2**25


@dataclass(frozen=True)
class MemberTask:
    """Filters an image and gives its entry. A bad image is an entry too, not an error."""

    data: DataSet
    key: str
    memory: int
    durable: bool
    shared_kind: list[Any] | None = None
    shared: tuple[Filter, ...] = ()

    def __call__(self, item: tuple[Member, bool]) -> Entry | None:
        """For a member and whether to overwrite; None if it is too large for one task."""
        return self.run(*item, None, Progress())

    def run(
        self, member: Member, overwrite: bool, pool: Pool | None, progress: Progress
    ) -> Entry | None:
        """With a pool, region by region on it; else whole, on this thread."""
        start, stamp = time.monotonic(), self.data.stamp(member)
        try:
            plan = plan_image(self.data.job_of(member, overwrite=overwrite))
            found = self._whole(plan) if pool is None else self._regions(plan, pool, progress)
            if found is None:
                return None
        except RunError:
            raise
        except Exception as error:
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                raise  # Every other image would fail too.
            cause = str(error) if isinstance(error, InputError | OSError) else repr(error)
            found = {"status": "failed", "error": cause}
        timing = {"seconds": round(time.monotonic() - start, 3), "time": time.time()}
        return {"input": member.name, "output": member.output, **found, **timing, "stamp": stamp}

    def settled_for(self, plan: Plan) -> tuple[Filter, ...]:
        """The shared filters, or none for an image of another kind, which is measured by itself."""
        return self.shared if kind_of(plan.inputs) == self.shared_kind else ()

    def _whole(self, plan: Plan) -> Entry | None:
        large = plan.inputs.source.piecewise and plan.inputs.info.nbytes > _ONE_TASK_BYTES
        if large or not fits_whole(plan, self.memory):
            return None
        for output in plan.outputs:
            output.durable = self.durable
            output.overwrite = True  # The driver has checked, and a task may run twice.
        _, settled = filter_whole(plan, self.key, Pool(1), Progress(), self.settled_for(plan))
        return {"status": "done", **resolved(settled)}

    def _regions(self, plan: Plan, pool: Pool, progress: Progress) -> Entry:
        run = ImageRun(plan, progress, self.memory, self.settled_for(plan))
        published = not run.record.folder.exists() and made_by(plan.path) == run.key
        if self.data.job.overwrite or not published:
            run.run(pool)
        return {"status": "done", **(resolved(run.settled) if run.settled else {})}
