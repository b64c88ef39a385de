"""Reusing one region's memory for the next, in the processes that are ours to tune."""

import atexit
import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def keep_freed_memory() -> None:
    """Stop glibc from returning each large buffer to the system, which must then zero it again."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_TRIM_THRESHOLD, 2**27)


def dask_setup(worker: object) -> None:
    """Dask calls this in a worker that preloads the module."""
    keep_freed_memory()
    # Loading Numba and ending the process otherwise spend much of their time looking for cycles.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
