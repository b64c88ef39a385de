"""The CPU time of a call, less what only a first call pays: imports, and loading kernels."""

import sys
import threading
from collections.abc import Callable
from functools import cache
from time import thread_time
from typing import Any, TypeVar

Result = TypeVar("Result")

_thread = threading.local()


def timed(function: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    """The result and this thread's seconds. A call that had to load code is made again."""
    _watch_kernels()
    for _ in range(2):
        _thread.loaded, modules, start = False, len(sys.modules), thread_time()
        result = function(*arguments)
        seconds = thread_time() - start
        if not _thread.loaded and len(sys.modules) == modules:
            break
    return result, seconds


@cache
def _watch_kernels() -> None:
    import numba  # noqa: F401  # Unlike its submodules, it waits for a thread that is loading Numba.
    from numba.core import event

    class Watcher(event.Listener):
        def on_start(self, happening: Any) -> None:
            _thread.loaded = True

        def on_end(self, happening: Any) -> None:
            pass

    # Numba takes this lock both to compile and to load from its cache.
    event.register("numba:compiler_lock", Watcher())
