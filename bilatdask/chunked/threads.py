"""Threads for work in memory. Dask's settings rule them, but Dask need not be loaded."""

import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import Any

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def thread_count() -> int:
    """Dask's `num_workers` if set, one under its synchronous scheduler, else the usable cores."""
    wanted = os.environ.get("DASK_NUM_WORKERS")
    if config := getattr(sys.modules.get("dask"), "config", None):
        if config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
            return 1
        wanted = config.get("num_workers", None) or wanted
    if wanted:
        return max(int(wanted), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_map(
    function: Callable[[Any], Any], items: Iterable[Any], threads: int | None = None
) -> Iterator[Any]:
    """Like `map`, on threads: in order, and only a few items ahead of the consumer."""
    threads, items = threads or thread_count(), iter(items)
    first = list(islice(items, 2))
    if threads == 1 or len(first) < 2:
        yield from map(function, chain(first, items))
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future] = deque()
    try:
        for item in chain(first, items):
            pending.append(pool.submit(function, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
