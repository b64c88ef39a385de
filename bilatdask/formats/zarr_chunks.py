"""The chunks of a Zarr array with the usual codecs, read and written directly.

zarr-python's pipeline costs an event loop and several copies for each chunk, and cannot write
chunks before the metadata that would make a half-written array readable. Arrays with any other
codec are read through zarr-python.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box, box_shape, full_box, overlaps
from bilatdask.formats.raw import read_raw
from bilatdask.formats.storage import Folder

CODECS = ("blosc", "zstd", "gzip", "zlib")
_ABSENT = 2**64 - 1


@dataclass(frozen=True)
class ChunkArray:
    """Where an array's chunks are, and how they are encoded.

    Attributes:
        dtype: with the stored byte order.
        codec, options: one of `CODECS` with its Zarr v3 configuration, or None.
        prefix, separator: a chunk's key is the prefix and its joined indices.
        fill: the value of a chunk that is absent; None makes that an error.
        shards: the shape of a file that holds many chunks, with a checksummed index at its end.
    """

    folder: Folder
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    codec: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    prefix: str = "c/"
    separator: str = "/"
    fill: Any = None
    shards: tuple[int, ...] | None = None

    def key(self, index: tuple[int, ...]) -> str:
        return self.prefix + self.separator.join(map(str, index))

    def read(self, box: Box) -> np.ndarray:
        """The values in a box."""
        cells = list(overlaps(box, self.shards or self.chunks))
        if len(cells) == 1 and not self.shards:
            return self._read_chunk(*cells[0][:2])
        values = np.empty(box_shape(box), self.dtype)

        def fetch(cell: tuple[tuple[int, ...], Box, Box]) -> None:
            index, inside, target = cell
            if self.shards:
                self._read_shard(index, inside, values[target])
            else:
                values[target] = self._read_chunk(index, inside)

        if self.folder.remote and len(cells) > 1:
            from concurrent.futures import ThreadPoolExecutor

            with ThreadPoolExecutor(8) as pool:
                list(pool.map(fetch, cells))
        else:
            for cell in cells:
                fetch(cell)
        return values

    def _read_chunk(self, index: tuple[int, ...], inside: Box) -> np.ndarray:
        key = self.key(index)
        if self.codec is None and not self.folder.remote:
            try:
                return read_raw(self.folder.path(key), 0, self.chunks, self.dtype, inside)
            except FileNotFoundError:
                return self._absent(key, inside)
            except EOFError as error:
                raise self._corrupt(key, error) from None
        data = self.folder.get(key)
        return self._absent(key, inside) if data is None else self._decode(data, key)[inside]

    def _read_shard(self, index: tuple[int, ...], inside: Box, values: np.ndarray) -> None:
        from google_crc32c import value as crc32c

        key, counts = self.key(index), self._counts()
        size = math.prod(counts) * 16
        tail = self.folder.get(key, -size - 4)
        if tail is None:
            values[...] = self._absent(key, inside)
            return
        if len(tail) != size + 4 or crc32c(tail[:size]) != int.from_bytes(tail[size:], "little"):
            raise self._corrupt(key, "its index fails the checksum")
        table = np.frombuffer(tail[:size], "<u8").reshape(*counts, 2)
        for cell, part, target in overlaps(inside, self.chunks):
            start, length = map(int, table[cell])
            if start == _ABSENT:
                values[target] = self._absent(key, part)
            else:
                data = self.folder.get(key, start, start + length) or b""
                values[target] = self._decode(data, key)[part]

    def _counts(self) -> list[int]:
        return [a // b for a, b in zip(self.shards or self.chunks, self.chunks, strict=True)]

    def _absent(self, key: str, inside: Box) -> np.ndarray:
        if self.fill is None:
            raise InputError(f"{self.folder.path(key)} was never written, or has been removed.")
        return np.full(box_shape(inside), self.fill, self.dtype)

    def _corrupt(self, key: str, cause: object) -> InputError:
        return InputError(
            f"The chunk {self.folder.path(key)} is truncated or corrupt: {cause}. Copy it again."
        )

    def _decode(self, data: bytes, key: str) -> np.ndarray:
        size = math.prod(self.chunks) * self.dtype.itemsize
        try:
            raw = _decompress(self.codec, data, size)
        except Exception as error:
            raise self._corrupt(key, error) from None
        if len(raw) != size:
            raise self._corrupt(key, f"it holds {len(raw):,} bytes, not {size:,}")
        return np.frombuffer(raw, self.dtype).reshape(self.chunks)

    def write(self, box: Box, values: np.ndarray) -> None:
        """Store a box of whole chunks (shards, if there are any), each file atomically."""
        for index, _, part in overlaps(box, self.shards or self.chunks):
            parts = self._shard(values[part]) if self.shards else [self._encode(values[part])]
            self.folder.put(self.key(index), *parts)

    def _shard(self, values: np.ndarray) -> list[Any]:
        from google_crc32c import value as crc32c

        table = np.full((*self._counts(), 2), _ABSENT, "<u8")
        parts, position = [], 0
        for cell, _, part in overlaps(full_box(None, values.shape), self.chunks):
            parts.append(self._encode(values[part]))
            table[cell] = position, len(parts[-1])
            position += len(parts[-1])
        index = table.tobytes()
        return [*parts, index, crc32c(index).to_bytes(4, "little")]

    def _encode(self, values: np.ndarray) -> Any:
        if values.shape != self.chunks:
            padded = np.full(self.chunks, self.fill or 0, self.dtype)
            padded[full_box(None, values.shape)] = values
            values = padded
        flat = np.ascontiguousarray(values, self.dtype).reshape(-1)
        return _compress(self.codec, self.options, flat)


def _decompress(codec: str | None, data: bytes, size: int) -> Any:
    if codec is None:
        return data
    import imagecodecs

    out = np.empty(size, np.uint8)
    if codec == "blosc":
        # Blosc trusts its header, and would read past the end of a short buffer.
        if len(data) < 16 or int.from_bytes(data[12:16], "little") != len(data):
            raise ValueError("its length is not what its header says")
        return imagecodecs.blosc_decode(data, numthreads=1, out=out)
    return getattr(imagecodecs, f"{codec}_decode")(data, out=out)


def _compress(codec: str | None, options: dict[str, Any], flat: np.ndarray) -> Any:
    if codec is None:
        return flat.view(np.uint8).data
    import imagecodecs

    if codec == "blosc":
        return imagecodecs.blosc_encode(
            flat,
            options["clevel"],
            compressor=options["cname"],
            shuffle=("noshuffle", "shuffle", "bitshuffle").index(options["shuffle"]),
            typesize=flat.itemsize,
            numthreads=1,
        )
    return getattr(imagecodecs, f"{codec}_encode")(flat, options["level"])
