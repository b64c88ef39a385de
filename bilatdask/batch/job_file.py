"""Job files: versioned TOML that holds data, never code."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from bilatdask import limits
from bilatdask.batch.job import Job
from bilatdask.errors import InputError, suggest
from bilatdask.formats.storage import write_atomically

VERSION = 1

# The value of `job` -> "module:class" within this package.
KINDS = {
    "denoise": "denoising.job:DenoiseJob",
    "noise": "noise_job:NoiseJob",
    "compare": "comparing.job:CompareJob",
    "sweep": "sweeps.job:SweepJob",
}

# UTF-32's marks come first, because one begins like UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What is in a line that TOML refuses, and the remedy.
_SLIPS = (
    (r'"[^"]*\\', "In a Windows path, use / or put the path in 'single quotes'."),
    ("[\u2018\u2019\u201c\u201d]", 'Use straight quotes ("), not curly ones.'),
    ("[\u00a0\u200b\ufeff]", "It holds an invisible character: type its spaces again."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true or false in lower case."),
    (r"=\s*\d+,\s*\d", "Write a decimal point (1.5), or a list in brackets ([1, 5])."),
    (r"=\s*[^\s\"'\[{]*[A-Za-z/]", "Text needs quotes."),
    (r"^\s*[\w-]+\s*:", "Write key = value."),
)


def load_job(path: str | os.PathLike) -> Job:
    """Read and check a job file. Its relative paths are taken from its own folder."""
    name = os.fspath(path)
    try:
        with open(name, "rb") as file:
            data = file.read(limits.MAX_JOB_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"The job file {name} cannot be read: {error.strerror}.") from None
    return parse_job(data, name, os.path.dirname(name))


def parse_job(data: bytes, name: str, folder: str) -> Job:
    """The job in a file's bytes. `name` is for messages."""
    try:
        keys = _tables(_text(data))
        if "version" not in keys:
            raise InputError(f"It states no version. Put `version = {VERSION}` on its first line.")
        return job_from_dict(keys).located(folder)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def job_from_dict(keys: Mapping[str, Any]) -> Job:
    """The job that has these keys of a job file."""
    keys = dict(keys)
    version, kind = keys.pop("version", VERSION), keys.pop("job", "denoise")
    if type(version) is not int or version < 1:
        raise InputError(f"version must be the number {VERSION}, got {version!r}.")
    if version > VERSION:
        raise InputError(
            f"It has version {version}, and this bilatdask reads up to {VERSION}. "
            "Upgrade bilatdask."
        )
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"job {kind!r} is unknown. {suggest(kind, KINDS)}")
    module, _, attribute = KINDS[kind].partition(":")
    return getattr(import_module(f"{__package__}.{module}"), attribute).from_dict(keys)


def job_text(job: Job) -> str:
    """The job as a job file. Its paths are written as they are."""
    import tomli_w

    return tomli_w.dumps({"version": VERSION, "job": job.job, **job.to_dict()})


def write_job(job: Job, path: str | os.PathLike) -> None:
    """Write a job file. Relative paths in the job will be read from the file's folder."""
    write_atomically(os.fspath(path), job_text(job).encode())


def _text(data: bytes) -> str:
    if len(data) > limits.MAX_JOB_FILE_BYTES:
        raise InputError(
            f"It is larger than {limits.MAX_JOB_FILE_BYTES:,} bytes, and so is no job file."
        )
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:  # UTF-16 with no mark starts with ASCII.
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not {encoding.upper()} text (byte 0x{data[error.start]:02x}). "
            "A job file is TOML: save it as UTF-8."
        ) from None
    return re.sub("\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _tables(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("Its lists or tables are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1][:200]
        slips = () if str(error).startswith("Cannot") else _SLIPS
        remedy = next((remedy for slip, remedy in slips if re.search(slip, line)), "")
        raise InputError(f"It is not valid TOML. {error}: {line!r}. {remedy}".strip()) from None
