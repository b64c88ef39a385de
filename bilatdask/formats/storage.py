"""Files under one root, on a disk or at an fsspec address, written whole or not at all."""

import hashlib
import json
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from bilatdask.errors import InputError, install_extra

_FLUSH_SECONDS = 0.2
_RETRY_WAITS = (0.1, 0.3, 1.0, 3.0, 8.0)
_FINAL = (FileNotFoundError, PermissionError, NotADirectoryError, IsADirectoryError, ValueError)


def is_remote(path: str | os.PathLike) -> bool:
    """Whether this is an address such as s3://bucket/key."""
    text = os.fspath(path)
    return "://" in text and not text.startswith("file://")


def normal_path(path: str | os.PathLike) -> str:
    """An absolute path or address with no slash at its end, valid in any process."""
    try:
        text = os.fspath(path)
    except TypeError:
        raise InputError(f"Expected the path of an image, got {type(path).__name__}.") from None
    if not text or "\0" in text:
        raise InputError(f"{text!r} is not the path of an image.")
    if is_remote(text):
        return text.rstrip("/")
    return os.path.abspath(os.path.expanduser(text.removeprefix("file://")))


def unique() -> str:
    """A word for a temporary name that no other process or host picks."""
    return os.urandom(6).hex()


def write_atomically(path: str, *parts: Any, durable: bool = False) -> None:
    """Write buffers to a local file that is never seen in part."""
    temporary = f"{path}.{unique()}.partial"
    try:
        with open(temporary, "wb") as file:
            file.writelines(parts)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.remove(temporary)
        raise


@contextmanager
def flushing(path: str) -> Iterator[None]:
    """Send a file to the disk while it is being written, so that the last sync is short."""
    done = threading.Event()

    def flush() -> None:
        while not done.wait(_FLUSH_SECONDS):
            if os.path.isfile(path):
                with open(path, "rb+") as file:
                    os.fsync(file.fileno())

    with ThreadPoolExecutor(1) as pool:
        flusher = pool.submit(flush)
        try:
            yield
        finally:
            done.set()
        flusher.result()  # The system reports a failed write to one sync only.


def retried(action: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call again after a passing fault of the network or the server."""
    for wait in _RETRY_WAITS:
        try:
            return action(*args, **options)
        except _FINAL:
            raise
        except Exception as error:
            if "Credential" in type(error).__name__:
                raise PermissionError(str(error)) from error
            time.sleep(wait)
    return action(*args, **options)


@dataclass(frozen=True)
class Folder:
    """A local folder or a prefix in an object store. Keys are relative, with `/`."""

    root: str
    durable: bool = False  # Whether a file is on the disk, and not only in its cache, once put.

    @property
    def remote(self) -> bool:
        return is_remote(self.root)

    def __truediv__(self, key: str) -> "Folder":
        return Folder(self.path(key), self.durable)

    def path(self, key: str = "") -> str:
        return f"{self.root}/{key}" if key else self.root

    def _store(self, key: str = "") -> tuple[Any, str]:
        import fsspec

        try:
            # A cached listing would hide what other processes wrote.
            store, path = fsspec.core.url_to_fs(self.root, use_listings_cache=False)
        except ImportError as error:
            remedy = install_extra("s3") if self.root.startswith("s3") else str(error)
            raise InputError(f"{self.root} needs a library that is missing. {remedy}") from None
        except ValueError as error:
            raise InputError(f"{self.root} is not an address that can be used: {error}") from None
        return store, f"{path}/{key}" if key else path

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """A file's bytes, or a range of them (a negative start counts back); None if absent."""
        try:
            if self.remote:
                store, path = self._store(key)
                return retried(store.cat_file, path, start=start, end=stop)
            with open(self.path(key), "rb", buffering=0) as file:
                if start is None:
                    return file.readall()
                size = os.fstat(file.fileno()).st_size
                file.seek(max(0, size + start) if start < 0 else start)
                return file.readall() if stop is None else file.read(min(stop - start, size))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def put(self, key: str, *parts: Any) -> None:
        """Store buffers as one file, atomically."""
        if self.remote:
            store, path = self._store(key)
            retried(store.pipe_file, path, b"".join(parts))
            return
        try:
            write_atomically(self.path(key), *parts, durable=self.durable)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(self.path(key)), exist_ok=True)
            write_atomically(self.path(key), *parts, durable=self.durable)

    def get_json(self, key: str) -> Any:
        data = self.get(key)
        try:
            return None if data is None else json.loads(data)
        except ValueError as error:
            raise InputError(f"{self.path(key)} is damaged: it is not JSON ({error}).") from None

    def put_json(self, key: str, value: Any) -> None:
        self.put(key, json.dumps(value, indent=2).encode())

    def exists(self, key: str = "") -> bool:
        if self.remote:
            store, path = self._store(key)
            return bool(retried(store.exists, path))
        return os.path.lexists(self.path(key))

    def names(self) -> list[str]:
        """The files and folders directly inside, sorted; none if the folder is absent."""
        try:
            if self.remote:
                store, path = self._store()
                found = (name.rstrip("/") for name in retried(store.ls, path, detail=False))
                return sorted(name.rpartition("/")[2] for name in found if name != path)
            return sorted(os.listdir(self.root))
        except (FileNotFoundError, NotADirectoryError):
            return []

    def files(self) -> Iterator[tuple[str, str]]:
        """Every file below, in a fixed order: its key, and a stamp that changes with it."""
        if self.remote:
            store, path = self._store()
            for name, entry in sorted(retried(store.find, path, detail=True).items()):
                marks = ("size", "ETag", "etag", "generation", "mtime", "created")
                yield name[len(path) + 1 :], str([entry.get(mark) for mark in marks])
            return
        for entry in sorted(os.scandir(self.root), key=lambda entry: entry.name):
            if entry.is_dir():
                for key, stamp in Folder(entry.path).files():
                    yield f"{entry.name}/{key}", stamp
            else:
                yield entry.name, file_stamp(entry.path)

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for key, stamp in self.files():
            digest.update(os.fsencode(f"{key} {stamp}\n"))
        return digest.hexdigest()[:32]

    def copy(self, keys: list[str], target: "Folder") -> None:
        """Copy files within one object store, on the server."""
        (store, here), (_, there) = self._store(), target._store()
        for start in range(0, len(keys), 1000):
            batch = keys[start : start + 1000]
            retried(store.copy, [f"{here}/{k}" for k in batch], [f"{there}/{k}" for k in batch])

    def remove(self, key: str = "") -> None:
        """Remove a file, or a folder with all it holds, if it is there."""
        with suppress(FileNotFoundError):
            if self.remote:
                store, path = self._store(key)
                if found := retried(store.find, path):
                    retried(store.rm, found)
            elif os.path.isdir(path := self.path(key)) and not os.path.islink(path):
                shutil.rmtree(path, ignore_errors=True)
            else:
                os.remove(path)


def file_stamp(path: str) -> str:
    """A word that changes when a local file is written."""
    status = os.stat(path)
    return f"{status.st_size}-{status.st_mtime_ns}"
