"""The bounded map, on the workers of a Dask cluster."""

import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker

from bilatdask.batch.clusters.pool import Pool, Task
from bilatdask.errors import RunError
from bilatdask.formats.storage import unique
from bilatdask.version import __version__

log = logging.getLogger("bilatdask")

# Neighbouring items go to one worker as one Dask task of about this many seconds. That spares the
# scheduler, and lets a region reuse what the last one decoded.
_BATCH_SECONDS = 3.0
_LARGEST_BATCH = 256
# On more threads than this, batches stretch, so that the scheduler gets no more of them a second.
# Only so far: a batch is lost with its worker, and must fit in a short wall time.
_EASY_THREADS, _MOST_STRETCH = 150, 8
_ATTEMPTS = 4  # Each is as many lost workers as the scheduler's `allowed-failures`.
_POLL_SECONDS = 1.0
_PATIENCE_SECONDS = 10.0


@dataclass
class _Batch:
    items: list[tuple[int, Any]]  # Each with its place among all the items.
    attempts: int = 0


class DaskPool(Pool):
    """Runs tasks through a client. `slots` is the threads expected; more may join."""

    distributed = True

    def __init__(self, client: Client, slots: int) -> None:
        super().__init__(max(slots, 1))
        self.client = client
        self.demand = 0  # Tasks that could run now: what an adaptive cluster scales to.
        self.failure: Callable[[], str | None] = lambda: None  # Why no worker will ever come.
        self._threads, self._counted, self._empty_since = 0, -_POLL_SECONDS, time.monotonic()

    def map(self, function: Task, items: Iterable[Any]) -> Iterator[Any]:
        early: dict[int, Any] = {}
        turn = 0
        for place, _, result in self._results(function, items, ordered=True):
            early[place] = result
            while turn in early:
                yield early.pop(turn)
                turn += 1

    def completed(self, function: Task, items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        return ((item, result) for _, item, result in self._results(function, items, ordered=False))

    def _results(
        self, function: Task, items: Iterable[Any], *, ordered: bool
    ) -> Iterator[tuple[int, Any, Any]]:
        # As bytes, so that it is pickled once, and Dask takes nothing in it for a task or a key.
        packed, unread = cloudpickle.dumps(function), enumerate(items)
        waiting: deque[tuple[int, Any]] = deque()
        flying: dict[Any, _Batch] = {}
        ended: SimpleQueue[Any] = SimpleQueue()
        size = 1

        def send(batch: _Batch) -> None:
            load = cloudpickle.dumps([item for _, item in batch.items])
            key = f"bilatdask-{unique()}{unique()}"
            future = self.client.submit(_run_batch, __version__, packed, load, key=key)
            flying[future] = batch
            future.add_done_callback(ended.put)

        def refill() -> None:
            room = 2 * max(self._live_threads(), 1)
            while True:
                waiting.extend(islice(unread, max(2 * self.slots * size - len(waiting), 0)))
                if not waiting or len(flying) >= room:
                    return
                oldest = min(b.items[0][0] for b in flying.values()) if ordered and flying else None
                if oldest is not None and waiting[0][0] - oldest > 4 * room * size:
                    return  # Results would pile up behind a slow task.
                # Batches shrink towards the end, so that all workers end together.
                count = max(len(waiting) // (2 * self.slots), 1)
                send(_Batch([waiting.popleft() for _ in range(min(count, size))]))

        try:
            while True:
                refill()
                self.demand = len(flying) + len(waiting)
                if not flying:
                    return
                try:
                    future = ended.get(timeout=_POLL_SECONDS)
                except Empty:
                    continue
                batch = flying.pop(future)
                try:
                    results, error, seconds = pickle.loads(future.result())
                except (KilledWorker, CancelledError) as lost:
                    self._check_retry(batch, lost)
                    for entry in batch.items:  # Apart, in case one of them is the cause.
                        send(_Batch([entry], batch.attempts + 1))
                    continue
                for (place, item), result in zip(batch.items, results, strict=False):
                    yield place, item, result
                if error is not None:
                    raise error
                size = min(2 * size, batch_size(seconds / len(results), self._threads))
        finally:
            self.demand = 0
            if flying and self.client.status == "running":
                with suppress(OSError):
                    self.client.cancel(list(flying))

    def _check_retry(self, batch: _Batch, lost: BaseException) -> None:
        self._check_scheduler()
        if batch.attempts + 1 < _ATTEMPTS:
            return
        if isinstance(lost, CancelledError):
            raise RunError("The job's tasks were cancelled on the scheduler.") from lost
        raise RunError(
            "One task lost every worker that ran it. It probably needs more memory or time than "
            "they have: raise memory or walltime, or give smaller chunks."
        ) from lost

    def _check_scheduler(self) -> None:
        if cause := self.failure():
            raise RunError(cause)
        if self.client.status != "running":
            raise RunError("The connection to the scheduler was lost.")

    def _live_threads(self) -> int:
        now = time.monotonic()
        if now - self._counted < _POLL_SECONDS:
            return self._threads
        self._check_scheduler()
        try:
            self._threads, self._counted = sum(self.client.nthreads().values()), now
        except OSError as error:
            raise RunError("The connection to the scheduler was lost.") from error
        self.slots = max(self.slots, self._threads)
        if self._threads:
            self._empty_since = now
        elif now - self._empty_since > _PATIENCE_SECONDS:
            log.info("Waiting for a worker to join.")
            self._empty_since = float("inf")
        return self._threads


def batch_size(seconds: float, threads: int) -> int:
    """How many items of so many seconds each make one Dask task, on so many threads.

    >>> batch_size(0.1, 8), batch_size(0.1, 2000), batch_size(60, 2000)
    (30, 240, 1)
    """
    stretch = min(max(threads / _EASY_THREADS, 1), _MOST_STRETCH)
    return max(round(stretch * min(_BATCH_SECONDS / max(seconds, 1e-6), _LARGEST_BATCH)), 1)


def _run_batch(version: str, packed: bytes, load: bytes) -> bytes:
    """The results up to the first error, that error, and the time taken."""
    if version != __version__:
        raise RunError(
            f"A worker has bilatdask {__version__}, and this process {version}. "
            "Install the same version on all."
        )
    function, results, error = pickle.loads(packed), [], None
    start = time.perf_counter()
    try:
        for item in pickle.loads(load):
            results.append(function(item))
    except Exception as caught:
        error = caught
    return cloudpickle.dumps((results, error, time.perf_counter() - start))
