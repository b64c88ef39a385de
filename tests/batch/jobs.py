"""Small inputs, and ways to run the command line on them: here, or in a process that is harmed."""

import errno
import json
import os
import signal
import sys
import traceback
import warnings
from itertools import count
from pathlib import Path

import numpy as np
import zarr

import bilatdask as bd
from bilatdask.cli.main import main

FLAGS = ("--sigma-range", "60", "--radius", "2")
FILTER = {"sigma_range": 60, "radius": 2}
COMMAND = (sys.executable, "-m", "bilatdask")


def noisy(shape, seed=0, dtype="uint16"):
    """Steps with noise on them."""
    steps = 60 + 100 * (np.indices(shape).sum(axis=0) // 23 % 2)
    return np.random.default_rng(seed).normal(steps, 15).clip(0, 255).astype(dtype)


def store(path, shape=(96, 128), chunks=(32, 32), seed=0, **options):
    """Write a noisy Zarr array. Returns what FLAGS make of it."""
    values = noisy(shape, seed)
    zarr.create_array(str(path), data=values, chunks=chunks, overwrite=True, **options)
    return bd.bilateral(values, **FILTER)


def read(path):
    return zarr.open_array(str(path), mode="r")[...]


def cli(*words):
    return main([str(word) for word in words])


def cli_json(capsys, *words, code=0):
    capsys.readouterr()
    assert cli(*words, "--json") == code, capsys.readouterr().err
    return json.loads(capsys.readouterr().out)


def refusal(capsys, *words):
    """The one line with which a command is refused."""
    capsys.readouterr()
    assert cli(*words) == 2
    out, err = capsys.readouterr()
    assert not out and err.startswith("error: ") and err.count("\n") == 1, err
    return err


def tree(folder):
    """Everything below a folder, with the content of each file."""
    return {
        str(path.relative_to(folder)): path.is_file() and path.read_bytes()
        for path in Path(folder).rglob("*")
    }


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


_SIGNALLING = """
import itertools, os, sys
from bilatdask.batch.record import Journal
from bilatdask.cli.main import main
add, done = Journal.add, itertools.count(1)
Journal.add = lambda *line: (add(*line), next(done) == {regions} and os.kill(os.getpid(), {how}))
sys.exit(main())
"""


def signalled_after(regions, how):
    """Like COMMAND, but the process sends itself a signal when so many regions are done."""
    return sys.executable, "-c", _SIGNALLING.format(regions=regions, how=int(how))


def _changes_disk(event, arguments):
    if event == "open":
        return bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
    return event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")


def in_child(words, on_change):
    """Run a command in a fork, which calls `on_change(event, path)` before each change to the disk.

    Returns its exit code, or minus the signal that ended it.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # Of forking beside idle threads.
        child = os.fork()
    if child:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

    def hook(event, arguments):
        if _changes_disk(event, arguments):
            on_change(event, str(arguments[0]))

    code = 70
    try:
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.alarm(300)  # A fork that inherited a held lock fails, and does not hang.
        sys.dont_write_bytecode = True
        sys.addaudithook(hook)
        code = cli(*words)
    except BaseException:
        os.write(2, traceback.format_exc().encode())
    finally:
        os._exit(code)


def changes_of(words):
    """The changes to the disk that a command makes, in order."""
    reader, lines = os.pipe()
    code = in_child(words, lambda event, path: os.write(lines, f"{event} {path[-30:]}\n".encode()))
    os.close(lines)
    with open(reader) as found:
        assert code == 0
        return found.read().splitlines()


def killed_at(step):
    """For `in_child`: kill -9 just before a change."""
    steps = count()
    return lambda *_: next(steps) == step and os.kill(os.getpid(), signal.SIGKILL)


def signalled_at_chunk(number, how=signal.SIGKILL):
    """For `in_child`: a signal just before a chunk gets its name."""
    steps = count()

    def send(event, path):
        if event == "os.rename" and "/c/" in path and next(steps) == number:
            os.kill(os.getpid(), how)

    return send


def disk_full_from(step):
    """For `in_child`: no file or folder can be made from this change on."""
    steps = count()

    def refuse(event, path):
        if next(steps) >= step and event in ("open", "os.mkdir"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), path)

    return refuse
