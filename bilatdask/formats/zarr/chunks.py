"""The chunks of a Zarr array with the usual codecs, read and written directly.

zarr-python's pipeline costs an event loop and several copies for each chunk, and cannot write
chunks before the metadata that would make a half-written array readable. Arrays with any other
codec are read through zarr-python.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box, box_shape, full_box, overlaps
from bilatdask.formats.cache import cached
from bilatdask.formats.raw import read_raw
from bilatdask.formats.storage import Folder, file_stamp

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
        token: under which decoded chunks are cached; None caches nothing.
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
    token: str | None = None

    @property
    def unit(self) -> tuple[int, ...]:
        """The shape of one file, which has one writer."""
        return self.shards or self.chunks

    def key(self, index: tuple[int, ...]) -> str:
        return self.prefix + self.separator.join(map(str, index))

    def read(self, box: Box) -> np.ndarray:
        """The values in a box."""
        cells = list(overlaps(box, self.unit))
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
        try:
            return self._remembered(key, None, lambda: self._decode(self._get(key), key))[inside]
        except FileNotFoundError:
            return self._absent(key, inside)

    def _get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes:
        if (data := self.folder.get(key, start, stop)) is None:
            raise FileNotFoundError(self.folder.path(key))
        return data

    def _remembered(self, key: str, part: object, decode: Callable[[], np.ndarray]) -> np.ndarray:
        if self.token is None:
            return decode()
        # An object store cannot be asked cheaply, so there the token alone keeps runs apart.
        stamp = None if self.folder.remote else file_stamp(self.folder.path(key))
        return cached(self.token, (key, stamp, part), decode)

    def _read_shard(self, index: tuple[int, ...], inside: Box, values: np.ndarray) -> None:
        key = self.key(index)
        try:
            table = self._remembered(key, None, partial(self._shard_index, key))
        except FileNotFoundError:
            values[...] = self._absent(key, inside)
            return

        cells = list(overlaps(inside, self.chunks))
        ranges = [table[cell].tolist() for cell, _, _ in cells]
        fetch = self._fetcher(key, [one for one in ranges if one[0] != _ABSENT])

        def decode(start: int, length: int) -> np.ndarray:
            return self._decode(fetch(start, start + length), key)

        for (cell, part, target), (start, length) in zip(cells, ranges, strict=True):
            if start == _ABSENT:
                values[target] = self._absent(key, part)
            else:
                values[target] = self._remembered(key, cell, partial(decode, start, length))[part]

    def _fetcher(self, key: str, ranges: list[Any]) -> Callable[[int, int], Any]:
        """What gets bytes of a shard: with one request for all `ranges`, if they lie close."""
        low = min((start for start, _ in ranges), default=0)
        high = max((start + length for start, length in ranges), default=0)
        if high - low > 2 * sum(length for _, length in ranges):
            return partial(self._get, key)
        span = cache(lambda: memoryview(self._get(key, low, high)))
        return lambda start, stop: span()[start - low : stop - low]

    def _shard_index(self, key: str) -> np.ndarray:
        from google_crc32c import value as crc32c

        size = math.prod(self._counts()) * 16
        tail = self._get(key, -size - 4)
        if len(tail) != size + 4 or crc32c(tail[:size]) != int.from_bytes(tail[size:], "little"):
            raise self._corrupt(key, "its index fails the checksum")
        return np.frombuffer(tail[:size], "<u8").reshape(*self._counts(), 2)

    def _counts(self) -> list[int]:
        return [a // b for a, b in zip(self.unit, self.chunks, strict=True)]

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
        for index, _, part in overlaps(box, self.unit):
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
        return self._compressed(values.astype(self.dtype, copy=False))

    def _compressed(self, values: np.ndarray) -> Any:
        return _compress(self.codec, self.options, np.ascontiguousarray(values).reshape(-1))


def _decompress(codec: str | None, data: bytes, size: int) -> Any:
    if codec is None:
        return data
    import imagecodecs

    out: Any = np.empty(size, np.uint8)
    if codec == "blosc":
        # Blosc trusts its header, and would read past the end of a short buffer.
        if len(data) < 16 or int.from_bytes(data[12:16], "little") != len(data):
            raise ValueError("its length is not what its header says")
        return imagecodecs.blosc_decode(data, numthreads=1, out=out)
    return getattr(imagecodecs, "deflate_decode" if codec == "zlib" else f"{codec}_decode")(
        data, out=out
    )


def _compress(codec: str | None, options: dict[str, Any], flat: Any) -> Any:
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
