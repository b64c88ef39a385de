"""How every kernel is compiled: on first use, serial, without the GIL, and cached on disk.

Kernels are serial because the caller owns the threads. They use no fast-math, so a pixel's
result does not depend on which part of a loop computed it.

A kernel is specialised by defining it in a cached factory function. It may close over plain
values (numbers, strings, tuples of them), which Numba treats as constants, and over nothing else.
"""

import hashlib
import logging
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, event
from numba.core.runtime import rtsys

log = logging.getLogger("bilatdask")

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_PACKAGE = __name__.rpartition(".")[0]


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a module-level function that kernels call. It is compiled into each of them."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Any) -> Callable[..., Any]:
    """Compile `function` for each set of argument types that it is called with."""
    compiled: dict[Hashable, Callable[..., Any]] = {}
    lock = threading.Lock()

    def call(*arguments: Any) -> Any:
        key = _fingerprint(arguments)
        with lock:
            if key not in compiled:
                compiled[key] = _dispatcher(function, _kind(arguments))
        return compiled[key](*arguments)

    return call


@cache
def cpu_features() -> str:
    """The instruction sets that Numba compiles for, as LLVM names them."""
    if numba.config.CPU_FEATURES is not None:
        return numba.config.CPU_FEATURES
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def _kind(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        flags = value.flags
        order = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return value.dtype.str, value.ndim, order, flags.writeable
    if isinstance(value, tuple):
        return tuple(map(_kind, value))
    return type(value).__name__


# Numba's own summary of types is far quicker, but it is private, and differs between processes.
_fingerprint = getattr(getattr(numba, "_dispatcher", None), "compute_fingerprint", _kind)


def _dispatcher(function: FunctionType, kinds: Hashable) -> Callable[..., Any]:
    # Numba numbers the variants of a function in one index file, so processes that compile
    # different variants at once can load each other's code. A name for each variant prevents it.
    constants = [cell.cell_contents for cell in function.__closure__ or ()]
    identity = (constants, kinds, numba.config.CPU_NAME, cpu_features(), _sources(function))
    variant = FunctionType(
        function.__code__, function.__globals__, function.__name__, None, function.__closure__
    )
    digest = hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
    variant.__qualname__ = f"{function.__name__}_{digest}"
    dispatcher = numba.njit(**_OPTIONS)(variant)
    try:
        dispatcher._cache = _QuickCache(variant)
    except RuntimeError:  # A read-only install, and no home folder.
        with suppress(RuntimeError, OSError):
            numba.config.CACHE_DIR = _private_folder()
            dispatcher._cache = _QuickCache(variant)
    return dispatcher


class _QuickCache(caching.FunctionCache):
    """Numba's disk cache, less the half second of imports that only compiling needs."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except (AttributeError, TypeError, OSError):  # Another Numba, or a file in use.
            return super().load_overload(signature, context)


def _sources(function: FunctionType) -> list[bytes]:
    """The kernel modules that a function draws on: Numba itself watches only the function's."""
    names, todo = {function.__module__}, list(function.__globals__.values())
    while todo:
        value = todo.pop()
        name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if isinstance(name, str) and name.startswith(f"{_PACKAGE}.") and name not in names:
            names.add(name)
            todo += vars(sys.modules[name]).values()
    return [_digest(name) for name in sorted(names)]


@cache
def _digest(module: str) -> bytes:
    return hashlib.sha256(Path(sys.modules[module].__file__ or "").read_bytes()).digest()


def _private_folder() -> str:
    """A temporary folder that no other user can write to: the cache holds code that we run."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folder = Path(tempfile.gettempdir(), f"bilatdask-kernels-{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != user or status.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)


class _Announcer(event.Listener):
    """Says once why the first run is slow."""

    announced = False

    def on_start(self, happening: Any) -> None:
        module = happening.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(_PACKAGE) and not self.announced:
            self.announced = True
            log.info("Compiling kernels for this CPU. Later runs reuse them.")

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
