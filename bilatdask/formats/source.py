"""Pixels on demand: the interface of every reader."""

import copy
import hashlib
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bilatdask import limits
from bilatdask.chunked.window import boxes
from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box, box_shape, full_box
from bilatdask.formats.dims import name_axes, unnamed
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.storage import file_stamp, unique


@dataclass(frozen=True)
class Choice:
    """Which image of a file that holds several."""

    variable: str | None = None
    series: int | None = None
    level: int | None = None


def pick(path: str, flag: str, index: int | None, count: int) -> int:
    """The series or level that the user asked for, checked against those there are."""
    if index is not None and not 0 <= index < count:
        known = "only 0" if count == 1 else f"0 to {count - 1}"
        raise InputError(f"--{flag} {index} is not in {path}, which has {known}.")
    return index or 0


def only_image(path: str, choice: Choice) -> None:
    """Check the choice in a file that has no series or levels."""
    pick(path, "series", choice.series, 1)
    pick(path, "level", choice.level, 1)


def whole_chunks(info: ImageInfo) -> tuple[int, ...]:
    """The shape of the smallest piece that is contiguous in C order and splits no chunk."""
    chunks = info.chunks or info.shape
    first = next((axis for axis, size in enumerate(chunks) if size > 1), 0)
    return (*np.minimum(chunks, info.shape)[: first + 1].tolist(), *info.shape[first + 1 :])


def check_decodable(path: str, shape: Sequence[int], dtype: Any) -> None:
    """Refuse a piece that can only be decoded whole, if it is too large for that."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > limits.MAX_WHOLE_BYTES:
        raise InputError(
            f"{path} claims {' x '.join(map(str, shape))} values in one piece, which is "
            f"{size:.3g} bytes; the limit is {limits.MAX_WHOLE_BYTES:.3g}. If its header is not "
            "corrupt, convert it to a tiled TIFF or to Zarr with smaller chunks."
        )


@contextmanager
def blamed(path: str) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into one message that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} does not exist. Check the path.") from error
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
    except Exception as error:
        cause = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        if isinstance(error, ConnectionError | TimeoutError) or "Connect" in type(error).__name__:
            raise OSError(f"{path} cannot be reached: {cause}.") from error
        raise InputError(
            f"{path} cannot be read: {cause}. It may be truncated or corrupt; copy it again."
        ) from error


class Source:
    """An image that can be read box by box, from any thread or, once pickled, any process.

    Attributes:
        path: where it is.
        info: its `ImageInfo`.
        piecewise: whether reading a box costs about as much as the box. If not, read the image
            whole, or `stage` it.
    """

    path: str
    info: ImageInfo
    piecewise = True
    token: str | None = None  # Under which decoded chunks are cached.

    def uncached(self) -> Self:
        """The same image from a source that keeps no decoded chunk, for a caller that does."""
        other = copy.copy(self)
        other.token = None
        return other

    def read(self, slices: Sequence[slice] | None = None) -> np.ndarray:
        """The values in a box, or all of them: C-contiguous, in native byte order.

        The array may be read-only.
        """
        box = full_box(slices, self.info.shape)
        if 0 in box_shape(box):
            return np.empty(box_shape(box), self.info.dtype)
        with blamed(self.path):
            return np.ascontiguousarray(self._read(box), self.info.dtype)

    def _read(self, box: Box) -> np.ndarray:
        raise NotImplementedError

    def fingerprint(self) -> str:
        """A word that changes when the stored image does. It is taken anew on each call."""
        raise NotImplementedError

    def paths(self) -> list[str]:
        """The files and folders that hold the image, which no output may replace."""
        return [self.path]

    def pieces(self) -> Iterator[tuple[Box, np.ndarray]]:
        """The whole image, in the order that is cheapest to decode."""
        for box in boxes(self.info.shape, whole_chunks(self.info)):
            yield box, self.read(box)

    def stage(self, folder: str | os.PathLike) -> "Source":
        """This image as a piecewise source: itself, or a raw copy made once in a local folder."""
        if self.piecewise:
            return self
        from bilatdask.formats.raw import RawSource

        info = self.info.replace(chunks=None)
        key = f"{self.path} {self.fingerprint()} {info.shape} {info.dtype}"
        name = f"input-{hashlib.sha256(os.fsencode(key)).hexdigest()[:16]}.raw"
        staged = os.path.join(os.path.abspath(folder), name)
        order = self._staging_order()
        if not os.path.exists(staged):
            os.makedirs(folder, exist_ok=True)
            temporary = f"{staged}.{unique()}.partial"
            try:
                with open(temporary, "wb") as file:
                    for _, values in self.pieces():
                        file.write(np.ascontiguousarray(values.T if order == "F" else values).data)
                os.replace(temporary, staged)
            finally:
                with suppress(FileNotFoundError):
                    os.remove(temporary)
        return RawSource(staged, info, info.dtype, order=order, original=self)

    def _staging_order(self) -> str:
        """`C` or `F`: the order in which `pieces` fills the array from end to end."""
        return "C"


class FileSource(Source):
    """A source in one local file. It refuses to read a file that changed since it was opened."""

    def __init__(self, path: str, info: ImageInfo) -> None:
        self.path, self.info = path, info
        self.stamp = file_stamp(path)
        self.token = self.opening = unique()

    def read(self, slices: Sequence[slice] | None = None) -> np.ndarray:
        values = super().read(slices)
        self.check_unchanged()
        return values

    def check_unchanged(self) -> None:
        with blamed(self.path):
            if file_stamp(self.path) != self.stamp:
                raise InputError(f"{self.path} has changed since it was opened. Start again.")

    def fingerprint(self) -> str:
        with blamed(self.path):
            return file_stamp(self.path)


class ArraySource(Source):
    """A source over an array in memory.

    >>> ArraySource(np.zeros((4, 5, 3)), dims="yxs").read((slice(0, 2),)).shape
    (2, 5, 3)
    """

    path = "<array>"

    def __init__(self, values: Any, info: ImageInfo | None = None, *, dims: Any = None) -> None:
        self.values = np.asarray(values)
        if info is None:
            bare = ImageInfo(self.values.shape, self.values.dtype, unnamed(self.values.ndim))
            info = name_axes(bare, "The array", dims)
        self.info = info

    def _read(self, box: Box) -> np.ndarray:
        return self.values[box]

    def fingerprint(self) -> str:
        return hashlib.sha256(np.ascontiguousarray(self.values).data).hexdigest()[:32]

    def paths(self) -> list[str]:
        return []


class Arranged(Source):
    """A source with its axes in the order that a format wants; see `dims.arrangement`."""

    def __init__(self, source: Source, places: Sequence[int | None]) -> None:
        if isinstance(source, Arranged):  # One rearrangement costs one copy.
            places = [None if axis is None else source.places[axis] for axis in places]
            source = source.source
        self.source: Source = source
        self.places: list[int | None] = list(places)
        self.path = source.path
        shape = arrange_shape(source.info.shape, places)
        self.info = ImageInfo(shape, source.info.dtype, unnamed(len(shape)))

    def _read(self, box: Box) -> np.ndarray:
        inner = [slice(0, 1)] * self.source.info.ndim
        for axis, piece in zip(self.places, box, strict=True):
            if axis is not None:
                inner[axis] = piece
        return arrange(self.source.read(inner), self.places)


def arrange_box(box: Box, places: Sequence[int | None]) -> Box:
    """Where a box lies once the axes are at `places`."""
    return tuple(slice(0, 1) if axis is None else box[axis] for axis in places)


def arrange_shape(shape: Sequence[int], places: Sequence[int | None]) -> tuple[int, ...]:
    return tuple(1 if axis is None else shape[axis] for axis in places)


def arrange(values: np.ndarray, places: Sequence[int | None]) -> np.ndarray:
    """A view with the axes at `places`: new where None, and without those of length one."""
    used = [axis for axis in places if axis is not None]
    rest = [axis for axis in range(values.ndim) if axis not in used]
    return values.transpose(used + rest).reshape(arrange_shape(values.shape, places))
