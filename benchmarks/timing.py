"""Time rivals fairly: in turn, in one run."""

import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import dask
import psutil


def race(*rivals: Callable[[], object], rounds: int = 3) -> list[float]:
    """The least CPU time of each rival over interleaved rounds, with Dask held to one thread.

    Call each rival once beforehand, to check its result and to compile it.
    """
    best = [float("inf")] * len(rivals)
    with dask.config.set(scheduler="synchronous", num_workers=1):
        for _ in range(rounds):
            for index, rival in enumerate(rivals):
                start = time.process_time()
                rival()
                best[index] = min(best[index], time.process_time() - start)
    return best


def whole_process(command: Sequence[object], **popen) -> tuple[float, int]:
    """Run a command: its wall time in seconds, and the peak memory of its process tree in bytes."""
    start = time.perf_counter()
    process = psutil.Popen([str(word) for word in command], stdout=subprocess.DEVNULL, **popen)
    peak = 0
    while True:
        with suppress(psutil.Error):
            tree = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_info().rss for member in tree))
        with suppress(psutil.TimeoutExpired):
            code = process.wait(0.05)
            break
    if code:
        raise subprocess.CalledProcessError(code, process.args)
    return time.perf_counter() - start, peak
