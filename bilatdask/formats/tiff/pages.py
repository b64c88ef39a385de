"""Boxes of a TIFF image, read from the strips or tiles that they meet."""

import math
import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box, assemble, box_shape, chunk_box
from bilatdask.formats.cache import cached, is_decoding
from bilatdask.formats.raw import read_raw
from bilatdask.formats.source import arrange_box, arrange_shape, check_decodable

_BAND_BYTES = 2**22
_LERC = 34887


class Pages:
    """Where the segments of one level lie. It holds no open file.

    A page has tifffile's five axes: planar samples, depth, height, width, interleaved samples.
    """

    def __init__(self, path: str, level: Any, shape: tuple[int, ...], fill: float = 0) -> None:
        key = level.keyframe
        self.path, self.shape, self.fill = path, shape, fill
        self.page_shape = tuple(key.shaped)
        self.places, self.lead = _places(shape, self.page_shape)
        if key.dtype is None:
            raise InputError(f"{path} has {key.bitspersample}-bit samples of a type not supported.")
        self.dtype = np.dtype(key.dtype)
        self.stored = self.dtype.newbyteorder(key.parent.byteorder)
        height, width, samples = self.page_shape[2:]
        self.tiled = key.is_tiled
        if self.tiled:
            self.segment = (1, key.tiledepth, key.tilelength, key.tilewidth, samples)
        else:
            self.segment = (1, 1, min(key.rowsperstrip or height, height), width, samples)
        self.counts = tuple(-(-n // m) for n, m in zip(self.page_shape, self.segment, strict=True))
        plain = key.compression == 1 and key.predictor == 1 and key.fillorder == 1
        self.plain = (
            plain and key.bitspersample == 8 * self.dtype.itemsize and not key.is_subsampled
        )
        self.whole = self.plain and key.is_contiguous
        # ImageJ describes only the first page of a large stack: the others follow it.
        self.start = level.dataoffset if self.whole else None
        self.tables = [] if self.start is not None else [_table(page) for page in level.pages]
        self.decode: Callable[..., Any] = partial(key.decode, jpegheader=key.jpegheader)
        self.lerc_gaps = key.compression == _LERC and self.dtype.kind == "f"
        if not self.whole:
            check_decodable(path, self.segment, self.dtype)
        self._check_extent()

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys([self.path, *(table[0] for table in self.tables if table)]))

    @property
    def chunks(self) -> tuple[int, ...] | None:
        """The shape of a segment, on the image's axes; None if any box costs only itself."""
        sizes = dict(zip(self.places, self.segment, strict=True))
        chunks = (min(sizes.get(axis, 1), size) for axis, size in enumerate(self.shape))
        return None if self.whole else tuple(chunks)

    def _check_extent(self) -> None:
        page_bytes = math.prod(self.page_shape) * self.dtype.itemsize
        ends = {}
        if self.start is not None:
            ends[self.path] = self.start + math.prod(self.shape) * self.dtype.itemsize
        elif len(self.tables) < math.prod(self.shape[: self.lead]):
            raise InputError(f"{self.path} is truncated: some of its pages are missing.")
        for file, offsets, lengths, _ in filter(None, self.tables):
            if not self.whole and min(len(offsets), len(lengths)) < math.prod(self.counts):
                raise InputError(
                    f"{file} claims shape {self.shape}, which needs {math.prod(self.counts):,} "
                    f"strips or tiles a page, and it has {len(offsets):,}. Its header is corrupt."
                )
            end = offsets[0] + page_bytes if self.whole else (offsets + lengths).max()
            ends[file] = max(ends.get(file, 0), int(end))
        for file, end in ends.items():
            if (size := os.path.getsize(file)) < end:
                raise InputError(
                    f"{file} is truncated or its header is wrong: shape {self.shape} needs "
                    f"{end:,} bytes, and it has {size:,}. Copy it again."
                )

    def read(self, box: Box, token: str | None = None) -> np.ndarray:
        """The stored values in a box. Decoded segments are cached under `token`."""
        inner, lead = arrange_box(box, self.places), box[: self.lead]
        sizes = self.shape[: self.lead]
        if self.start is not None:
            shape = (*sizes, *self.page_shape)
            values = read_raw(self.path, self.start, shape, self.stored, (*lead, *inner))
            return values.reshape(box_shape(box))
        numbers = np.zeros((), int)
        for piece, size in zip(lead, sizes, strict=True):
            numbers = np.add.outer(numbers * size, np.arange(piece.start, piece.stop))
        if numbers.size == 1:
            return self._read_page(numbers.item(), inner, token).reshape(box_shape(box))
        values = np.empty((numbers.size, *box_shape(inner)), self.dtype)
        for target, number in zip(values, numbers.ravel().tolist(), strict=True):
            target[...] = self._read_page(number, inner, token)
        return values.reshape(box_shape(box))

    def _read_page(self, number: int, box: Box, token: str | None) -> np.ndarray:
        if (table := self.tables[number]) is None:
            return np.full(box_shape(box), self.fill, self.dtype)
        if self.whole:
            return read_raw(table[0], int(table[1][0]), self.page_shape, self.stored, box)
        segment_bytes = math.prod(self.segment) * self.dtype.itemsize
        # Thin strips are kept as bands, or each box would pay Python's price for every row.
        strips = max(1, _BAND_BYTES // segment_bytes) if token and not self.tiled else 1
        unit = (*self.segment[:2], self.segment[2] * strips, *self.segment[3:])
        with open(table[0], "rb", buffering=0) as file:
            segment = partial(self._segment, file.fileno(), table)

            def band(cell: tuple[int, ...]) -> np.ndarray:
                where = chunk_box(cell, unit, self.page_shape)
                return assemble(where, self.segment, self.dtype, segment)

            def part(cell: tuple[int, ...], inside: Box) -> np.ndarray:
                if not token or (self.plain and strips == 1):
                    return segment(cell, inside)
                return cached(token, (page, cell), partial(band, cell))[inside]

            page = table[0], int(table[1][0]), number
            return assemble(
                box, unit, self.dtype, part, lambda cell: is_decoding(token, (page, cell))
            )

    def _segment(
        self, descriptor: int, table: Any, cell: tuple[int, ...], inside: Box
    ) -> np.ndarray:
        _, depths, rows, columns, _ = self.counts
        index = ((cell[0] * depths + cell[1]) * rows + cell[2]) * columns + cell[3]
        offset, length = int(table[1][index]), int(table[2][index])
        if not (offset and length):
            return np.full(box_shape(inside), self.fill, self.dtype)
        if self.plain:
            return self._plain_part(descriptor, offset, length, inside)
        try:
            data = os.pread(descriptor, length, offset)
            values = self.decode(data, index, jpegtables=table[3])[0]
            return (_with_lerc_gaps(values, data) if self.lerc_gaps else values)[None][inside]
        except Exception as error:
            raise InputError(
                f"{table[0]}: strip or tile {index} is corrupt or cannot be decoded: {error}."
            ) from None

    def _plain_part(self, descriptor: int, offset: int, length: int, inside: Box) -> np.ndarray:
        """Of an uncompressed segment, only the rows that are wanted are read."""
        _, depth, height, width, samples = self.segment
        row, rows = width * samples * self.dtype.itemsize, inside[2] if depth == 1 else None
        first, count = (rows.start, rows.stop - rows.start) if rows else (0, depth * height)
        if (first + count) * row > length:
            raise InputError(f"{self.path} is corrupt: a strip or tile is shorter than its pixels.")
        data = os.pread(descriptor, count * row, offset + first * row)
        values = np.frombuffer(data, self.stored).reshape(1, depth, count // depth, width, samples)
        return values[..., inside[3], inside[4]] if rows else values[inside]

    def all_set(self) -> bool:
        """Whether no pixel of a mask is zero. Equal segments are decoded once."""
        seen = set()
        with ExitStack() as stack:
            table = self.tables[0] if self.tables and not self.plain else None
            file = table and stack.enter_context(open(table[0], "rb", buffering=0))
            for index, cell in enumerate(np.ndindex(self.counts)):
                inner = chunk_box(cell, self.segment, self.page_shape)
                if file and table:
                    data = os.pread(file.fileno(), int(table[2][index]), int(table[1][index]))
                    if (mark := (data, box_shape(inner))) in seen:
                        continue
                    seen.add(mark)
                where = dict(zip(self.places, inner, strict=True))
                box = tuple(where.get(axis, slice(0, 1)) for axis in range(len(self.shape)))
                if not self.read(box).all():
                    return False
        return True


def _with_lerc_gaps(values: np.ndarray, data: bytes) -> np.ndarray:
    """LERC keeps NaN as a mask, which tifffile drops, leaving zeros."""
    from imagecodecs import lerc_decode

    if (valid := lerc_decode(data, masks=True)[1]) is None:
        return values
    valid = np.moveaxis(valid.reshape(-1, *values.shape[1:3]), 0, -1)
    return np.where(valid, values, np.nan)


def _table(page: Any) -> tuple[str, np.ndarray, np.ndarray, bytes | None] | None:
    if page is None:
        return None
    offsets, lengths = np.array(page.dataoffsets, np.int64), np.array(page.databytecounts, np.int64)
    return page.parent.filehandle.path, offsets, lengths, page.jpegtables


def _places(shape: tuple[int, ...], page: tuple[int, ...]) -> tuple[list[int | None], int]:
    """The image's axis for each of a page's five, and how many axes before them count pages."""
    long = [axis for axis, size in enumerate(shape) if size > 1]
    places: list[int | None] = [long.pop() if size > 1 and long else None for size in page[::-1]]
    places.reverse()
    if arrange_shape(shape, places) != page:
        raise ValueError(f"its pages of shape {page} do not make up its shape {shape}")
    return places, min((axis for axis in places if axis is not None), default=len(shape))
