"""Arrays in a gzip stream, which can only be read from its start."""

import gzip
import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from bilatdask.chunked.window import boxes
from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box, box_shape, slab_shape
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.raw import RawSource
from bilatdask.formats.source import FileSource, Source, blamed

BEST_DEFLATE_RATIO = 1032


def is_gzipped(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_stream(path: str) -> Any:
    """A file for reading, unpacked if it is gzipped."""
    return gzip.open(path) if is_gzipped(path) else open(path, "rb")


def create_stream(file: Any, packed: bool) -> Any:
    """An open file, behind gzip if asked. It holds no name or time, so runs repeat exactly."""
    return gzip.GzipFile("", "wb", 1, file, mtime=0) if packed else file


def array_source(path: str, info: ImageInfo, stored: Any, offset: int, order: str = "C") -> Source:
    """The array at an offset in a file that may be gzipped."""
    kind = GzipSource if is_gzipped(path) else RawSource
    return kind(path, info, stored, offset, order)


class GzipSource(FileSource):
    piecewise = False

    def __init__(self, path: str, info: ImageInfo, stored: Any, offset: int, order: str) -> None:
        self.stored, self.offset, self.order = np.dtype(stored), offset, order
        self.turn = -1 if order == "F" else 1
        # Each read starts again from the top, so few and large ones cost least.
        slab = slab_shape(info.shape[:: self.turn], info.dtype.itemsize, 2**29)[:: self.turn]
        super().__init__(path, info.replace(chunks=slab))
        if (
            math.prod(info.shape) * self.stored.itemsize
            > os.path.getsize(path) * BEST_DEFLATE_RATIO
        ):
            raise InputError(
                f"{path} claims shape {info.shape}, which it is too small to hold. It is truncated "
                "or its header is corrupt; copy it again."
            )

    def _slabs(self, wanted: Box | None = None) -> Iterator[tuple[Box, np.ndarray]]:
        """The stored values in the order of the file, as far as the last slab that is wanted."""
        shape, size = self.info.shape[:: self.turn], self.stored.itemsize
        last = [piece.stop - 1 for piece in (wanted or ())[:: self.turn]]
        with gzip.open(self.path) as file:
            file.seek(self.offset)
            for box in boxes(shape, slab_shape(shape, size, 2**24)):
                if wanted and [piece.start for piece in box] > last:
                    return
                length = math.prod(box_shape(box)) * size
                if len(data := file.read(length)) < length:
                    raise EOFError("the file ends before its pixels do")
                values = np.frombuffer(data, self.stored).reshape(box_shape(box))
                yield box[:: self.turn], values.T if self.order == "F" else values
            file.read(2**16)  # The checksum is only checked at the end.

    def _physical(self, values: np.ndarray, box: Box) -> np.ndarray:
        packing = self.info.packing
        return packing.unpack(values, box) if packing else values.astype(self.info.dtype)

    def _read(self, box: Box) -> np.ndarray:
        values = np.empty(box_shape(box), self.stored)
        for slab, stored in self._slabs(box):
            pairs = list(zip(box, slab, strict=True))
            ends = [(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs]
            if all(low < high for low, high in ends):
                values[_within(ends, box)] = stored[_within(ends, slab)]
        return self._physical(values, box)

    def pieces(self) -> Iterator[tuple[Box, np.ndarray]]:
        with blamed(self.path):
            for box, stored in self._slabs():
                yield box, self._physical(stored, box)
        self.check_unchanged()

    def _staging_order(self) -> str:
        return self.order


def _within(ends: list[tuple[int, int]], box: Box) -> Box:
    pairs = zip(ends, box, strict=True)
    return tuple(slice(low - piece.start, high - piece.start) for (low, high), piece in pairs)
