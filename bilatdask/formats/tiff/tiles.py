"""Tiles that workers encode and keep aside, so that joining them into a file is only a copy."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilatdask.chunked.threads import thread_map
from bilatdask.formats.boxes import Box
from bilatdask.formats.image import Packing, Shape
from bilatdask.formats.source import arrange, arrange_box
from bilatdask.formats.zarr.chunks import ChunkArray


@dataclass(frozen=True)
class Codec:
    """How a strip or tile of shape (rows, columns, samples) is encoded."""

    compression: str
    predictor: int = 1
    bilevel: bool = False

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that make tifffile state this encoding."""
        name = {"none": None, "deflate": "adobe_deflate"}.get(self.compression, self.compression)
        return {"compression": name, "predictor": self.predictor}

    def encode(self, values: np.ndarray) -> bytes:
        if self.bilevel:
            values = np.packbits(values, axis=1)
        if self.compression == "none":
            return values.tobytes()
        import imagecodecs

        values = np.ascontiguousarray(values)
        if self.predictor == 2:
            whole, values = values, values.copy()
            np.subtract(whole[:, 1:], whole[:, :-1], out=values[:, 1:])
        elif self.predictor == 3:
            values = imagecodecs.floatpred_encode(values, axis=-2)
        return bytes(getattr(imagecodecs, f"{self.compression}_encode")(values, 1))

    def decode(self, data: bytes, shape: Shape, dtype: np.dtype) -> np.ndarray:
        import imagecodecs

        if self.compression != "none":
            data = getattr(imagecodecs, f"{self.compression}_decode")(data)
        if self.bilevel:
            bits = np.frombuffer(data, np.uint8).reshape(shape[0], -1, 1)
            return np.unpackbits(bits, axis=1, count=shape[1])
        values = np.frombuffer(data, dtype).reshape(shape)
        undo = {2: imagecodecs.delta_decode, 3: imagecodecs.floatpred_decode}.get(self.predictor)
        return undo(values, axis=-2) if undo else values


@dataclass(frozen=True)
class Tiles(ChunkArray):
    """An array on the file's axes whose chunks are tiles, in one shard for each writer."""

    encoding: Codec = Codec("none")

    def _compressed(self, values: np.ndarray) -> bytes:
        return self.encoding.encode(values.reshape(self.chunks[-3:]))

    def _decode(self, data: bytes, key: str) -> np.ndarray:
        return self.encoding.decode(data, self.chunks[-3:], self.dtype).reshape(self.chunks)

    def encoded(self) -> Iterator[bytes]:
        """Every tile, in the order of the file. They are read while the last are written."""
        return thread_map(lambda place: self._get(*place), self._places(), 2)

    def _places(self) -> Iterator[tuple[str, int, int]]:
        counts, tables = self._counts(), {}
        for tile in np.ndindex(*(-(-n // m) for n, m in zip(self.shape, self.chunks, strict=True))):
            shard, cell = zip(*map(divmod, tile, counts), strict=True)
            key = self.key(shard)
            if key not in tables:
                tables[key] = self._shard_index(key)
            start, length = tables[key][cell].tolist()
            yield key, start, start + length


@dataclass(frozen=True)
class Level:
    """One resolution, read and written on the image's axes and in physical values."""

    shape: Shape
    unit: Shape
    places: tuple[int | None, ...]
    tiles: Tiles
    packing: Packing | None
    mask: Tiles | None

    def write(self, box: Box, values: np.ndarray, under: np.ndarray | None = None) -> None:
        """Store a box. `under` has the stored values that masked pixels keep."""
        stored = self.packing.pack(values, box) if self.packing else values
        where = arrange_box(box, self.places)
        if self.mask is not None:
            missing = np.isnan(values)
            valid = ~arrange(missing, self.places).all(axis=(*range(len(where) - 3), -1))
            self.mask.write(_plane(where), np.expand_dims(valid, -1))
            stored = stored if under is None else np.where(missing, under, stored)
        self.tiles.write(where, arrange(stored, self.places))

    def read(self, box: Box) -> np.ndarray:
        where = arrange_box(box, self.places)
        back = [self.places.index(a) if a in self.places else None for a in range(len(box))]
        stored = self.tiles.read(where)
        if not self.packing:
            return arrange(stored, back)
        values = self.packing.unpack(arrange(stored, back), box)
        if self.mask is not None:
            valid = np.broadcast_to(self.mask.read(_plane(where)), stored.shape)
            values[arrange(valid, back) == 0] = np.nan
        return values


def _plane(where: Box) -> Box:
    return (*where[-3:-1], slice(0, 1))
