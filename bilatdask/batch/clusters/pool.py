"""Somewhere to run tasks: a bounded map over threads, or over the workers of a cluster."""

import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any

from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.table import parse_bytes
from bilatdask.chunked.threads import thread_count, thread_map

Task = Callable[[Any], Any]


class Pool:
    """This machine's threads. `DaskPool` runs the same calls on a cluster.

    Items are drawn lazily, and only a few are in flight. On a cluster, functions, items and
    results are pickled, and a task runs again if its worker is lost: it must be safe to repeat.
    A task's exception is raised in the caller.
    """

    distributed = False  # Whether tasks run in other processes.

    def __init__(self, slots: int) -> None:
        self.slots = slots  # How many tasks run at once, at full strength.

    def map(self, function: Task, items: Iterable[Any]) -> Iterator[Any]:
        """Like `map`: the results in order."""
        return thread_map(function, items, self.slots)

    def completed(self, function: Task, items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Each item with its result, as soon as it ends."""
        items = iter(items)
        first = list(islice(items, 2))
        items = chain(first, items)
        if self.slots == 1 or len(first) < 2:
            yield from ((item, function(item)) for item in items)
            return
        ended: SimpleQueue[Future] = SimpleQueue()
        flying: dict[Future, Any] = {}
        executor = ThreadPoolExecutor(self.slots)
        try:
            while True:
                # No task waits in line, so a kill costs at most one for each thread.
                for item in islice(items, self.slots - len(flying)):
                    future = executor.submit(function, item)
                    flying[future] = item
                    future.add_done_callback(ended.put)
                if not flying:
                    return
                future = ended.get()
                yield flying.pop(future), future.result()
        finally:
            executor.shutdown(cancel_futures=True)


def active_client(cluster: Cluster) -> Any:
    """The caller's own Dask client, if there is one and the job names no cluster."""
    if cluster.kind is not None or "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


def in_process(cluster: Cluster) -> bool:
    """Whether the job runs on threads of this process."""
    return cluster.kind in (None, "threads") and active_client(cluster) is None


@contextmanager
def open_pool(cluster: Cluster) -> Iterator[Pool]:
    """Start the cluster, or connect to it. Whatever was started stops at the end."""
    if in_process(cluster):
        yield Pool(cluster.workers or thread_count())
        return
    from bilatdask.batch.clusters.connect import connect

    with connect(cluster) as pool:
        yield pool


def capacity(cluster: Cluster) -> tuple[int, int]:
    """How many tasks will run at once, and the bytes of memory for each. Nothing is started."""
    threads = cluster.threads or 1
    if cluster.queued:
        return cluster.worker_count * threads, cluster.worker_bytes // threads
    if in_process(cluster) or cluster.kind == "local":
        slots = cluster.workers * threads if cluster.workers else max(thread_count(), threads)
        if cluster.memory:
            return slots, parse_bytes(cluster.memory) // threads
        return slots, machine_memory() // slots
    from bilatdask.batch.clusters.connect import existing_capacity

    return existing_capacity(cluster)


def machine_memory() -> int:
    """The memory of this machine, or of the container or queue job that holds this process."""
    import psutil

    found = [psutil.virtual_memory().total]
    try:
        with open("/proc/self/cgroup") as groups:
            entries = [line.rstrip("\n").split(":", 2) for line in groups]
    except OSError:
        entries = []
    for _, controllers, path in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = ("/memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        steps = path.split("/")
        for depth in range(1, len(steps) + 1):
            try:
                with open(f"/sys/fs/cgroup{root}{'/'.join(steps[:depth])}/{name}") as limit:
                    found.append(int(limit.read()))
            except (OSError, ValueError):  # Absent, or "max".
                continue
    return min(found)
