"""Arrays that lie in a file byte for byte."""

import math
import os
from typing import Any

import numpy as np

from bilatdask.chunked.window import boxes
from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box, box_shape, slab_shape
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.source import FileSource, Source

# Below this many bytes a row, one call that reads the gaps too beats a call for each row.
_GAP_BYTES = 8192


def read_into(descriptor: int, view: memoryview, offset: int) -> None:
    """Fill a buffer of bytes from an open file."""
    while (count := os.preadv(descriptor, [view], offset)) < len(view):
        if not count:
            raise EOFError("the file ends before its pixels do")
        view, offset = view[count:], offset + count


def _bytes(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def read_raw(path: str, offset: int, shape: tuple[int, ...], dtype: Any, box: Box) -> np.ndarray:
    """A box of a C-ordered array in a file.

    It reads and does not map: a mapped file that shrinks, or a network disk that fails, kills
    the process.
    """
    dtype = np.dtype(dtype)
    strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
    values = np.empty(box_shape(box), dtype)
    # Axes past `axis` are read whole, and cut afterwards.
    axis = len(shape) - 1
    while axis and (values.shape[axis] == shape[axis] or strides[axis - 1] <= _GAP_BYTES):
        axis -= 1
    exact = values.shape[axis + 1 :] == tuple(shape[axis + 1 :])
    starts = np.array(offset + box[axis].start * strides[axis])
    for piece, stride in zip(box[:axis], strides, strict=False):
        starts = np.add.outer(starts, np.arange(piece.start, piece.stop) * stride)
    with open(path, "rb", buffering=0) as file:
        descriptor = file.fileno()
        if exact:
            view, run = _bytes(values), values.nbytes // starts.size
            for index, position in enumerate(starts.ravel().tolist()):
                read_into(descriptor, view[index * run : (index + 1) * run], position)
            return values
        step = max(1, 2**20 // strides[axis])
        for lead in np.ndindex(starts.shape):
            for first in range(0, values.shape[axis], step):
                target = values[lead][first : first + step]
                rows = np.empty((len(target), *shape[axis + 1 :]), dtype)
                read_into(descriptor, _bytes(rows), int(starts[lead]) + first * strides[axis])
                target[...] = rows[(slice(None), *box[axis + 1 :])]
    return values


def write_raw(file: Any, pixels: Source, dtype: Any = None) -> None:
    """Append an image to an open file in C order, a slab at a time."""
    shape = pixels.info.shape
    for box in boxes(shape, slab_shape(shape, pixels.info.dtype.itemsize)):
        file.write(_bytes(np.ascontiguousarray(pixels.read(box), dtype)))


class RawSource(FileSource):
    """An uncompressed array at an offset in a file. `original` is what it is a staged copy of."""

    def __init__(
        self,
        path: str,
        info: ImageInfo,
        stored: Any,
        offset: int = 0,
        order: str = "C",
        original: Source | None = None,
    ) -> None:
        super().__init__(path, info)
        self.stored, self.offset, self.order = np.dtype(stored), offset, order
        self.original = original
        needed = offset + math.prod(info.shape) * self.stored.itemsize
        if (size := os.path.getsize(path)) < needed:
            raise InputError(
                f"{path} is truncated or its header is wrong: shape {info.shape} needs "
                f"{needed:,} bytes, and it has {size:,}. Copy it again."
            )

    def _read(self, box: Box) -> np.ndarray:
        shape = self.info.shape
        if self.order == "F":
            values = read_raw(self.path, self.offset, shape[::-1], self.stored, box[::-1]).T
        else:
            values = read_raw(self.path, self.offset, shape, self.stored, box)
        packing = None if self.original else self.info.packing
        return packing.unpack(values, box) if packing else values

    def check_unchanged(self) -> None:
        # Two runs may stage the same input; the copy's name holds the input's fingerprint.
        if self.original is None:
            super().check_unchanged()

    def fingerprint(self) -> str:
        return self.original.fingerprint() if self.original else super().fingerprint()

    def paths(self) -> list[str]:
        return self.original.paths() if self.original else [self.path]
