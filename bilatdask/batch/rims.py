"""Reading regions with their halos, without decoding each neighbouring chunk for every one.

A halo of 5 pixels touches 9 stored chunks in 2-D, and 27 in 3-D. Keeping whole chunks until their
neighbours have run would take memory that grows with the image's width. Their rims are enough.
"""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from functools import lru_cache
from math import prod
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from bilatdask.chunked.threads import thread_map
from bilatdask.formats.boxes import Box, box_shape, full_box, overlaps
from bilatdask.formats.source import Source
from bilatdask.formats.storage import is_remote, unique

RIM_BYTES = 2**24
# Below this, a region spans so many chunks that those around it are few.
_SMALLEST_CHUNK = 2**18
_REMOTE_READS = 8


class _Shelf:
    """Arrays within a budget of bytes; the oldest go first."""

    def __init__(self) -> None:
        self.arrays: OrderedDict[Hashable, np.ndarray] = OrderedDict()
        self.size, self.lock = 0, threading.Lock()

    def put(self, key: Hashable, array: np.ndarray, budget: int) -> None:
        self.drop(key)
        with self.lock:
            self.arrays[key] = array
            self.size += array.nbytes
            while self.size > budget:
                self.size -= self.arrays.popitem(last=False)[1].nbytes

    def drop(self, key: Hashable) -> None:
        with self.lock:
            if key in self.arrays:
                self.size -= self.arrays.pop(key).nbytes


@lru_cache(maxsize=2)
def _kept(token: str) -> tuple[_Shelf, _Shelf, Any]:
    """This process's rims, chunks and locks for one reader, which each task gets a copy of."""
    return _Shelf(), _Shelf(), WeakValueDictionary()


_NEW_LOCK = threading.Lock()


def region_reader(source: Source, halo: tuple[int, ...], region: tuple[int, ...]) -> Any:
    """A picklable `read(slices)` for the windows of regions in the order of `Grid.walk`."""
    chunks = source.info.chunks
    if not chunks or not any(halo):
        return source.read
    aligned = all(
        extent % chunk == 0 or extent == size
        for extent, chunk, size in zip(region, chunks, source.info.shape, strict=True)
    )
    if not aligned:
        return source.read
    source = source.uncached()
    large = prod(chunks) * source.info.dtype.itemsize >= _SMALLEST_CHUNK
    thin = any(0 < 2 * width < chunk for width, chunk in zip(halo, chunks, strict=True))
    return RimReader(source, chunks, halo, region) if large and thin else source.read


class RimReader:
    """Keeps the rims of each chunk that it decodes, and the chunks of the next region."""

    def __init__(
        self,
        source: Source,
        chunks: tuple[int, ...],
        halo: tuple[int, ...],
        region: tuple[int, ...],
    ) -> None:
        self.source, self.chunks, self.halo, self.region = source, chunks, halo, region
        self.token = unique()  # A later run never sees what this one kept.
        axes = [axis for axis, width in enumerate(halo) if width]
        self.walk, self.across = axes[-1], axes[0] if len(axes) == 3 else None

    def __call__(self, slices: Box) -> np.ndarray:
        box = full_box(slices, self.source.info.shape)
        values = np.empty(box_shape(box), self.source.info.dtype)

        def fill(cell: tuple[tuple[int, ...], Box, Box]) -> None:
            index, inside, target = cell
            values[target] = self._part(index, inside)

        # Its own chunks first: other threads wait for their rims.
        cells = sorted(overlaps(box, self.chunks), key=lambda cell: -prod(box_shape(cell[1])))
        for _ in thread_map(fill, cells, _REMOTE_READS if is_remote(self.source.path) else 1):
            pass
        return values

    def _part(self, index: tuple[int, ...], inside: Box) -> np.ndarray:
        with _NEW_LOCK:
            rims, ahead, locks = _kept(self.token)
            lock = locks.setdefault(index, threading.Lock())
        place = full_box(
            [
                slice(i * chunk, (i + 1) * chunk)
                for i, chunk in zip(index, self.chunks, strict=True)
            ],
            self.source.info.shape,
        )
        whole = full_box(None, box_shape(place))
        with lock:
            every = self._rims(place)
            holding = [
                (axis, start, stop)
                for axis, start, stop in every
                if start <= inside[axis].start and inside[axis].stop <= stop
            ]
            for axis, start, _ in holding:
                if (rim := rims.arrays.get((index, axis, start))) is not None:
                    shifted = slice(inside[axis].start - start, inside[axis].stop - start)
                    return rim[*inside[:axis], shifted, *inside[axis + 1 :]]
            chunk = ahead.arrays.get(index)
            if chunk is None:
                chunk = self.source.read(place)
                # Of a chunk in another layer of a volume, this layer needs only the one rim.
                beyond = [rim for rim in holding if rim[0] == self.across]
                for axis, start, stop in beyond or every:
                    rim = chunk[*whole[:axis], start:stop].copy()
                    rims.put((index, axis, start), rim, RIM_BYTES)
            cut = [axis for axis, part in enumerate(inside) if part != whole[axis]]
            if not cut:
                ahead.drop(index)
            elif cut == [self.walk] and inside[self.walk].start == 0:
                ahead.put(index, chunk, 2 * prod(self.region) * chunk.itemsize)
            return chunk[inside]

    def _rims(self, place: Box) -> list[tuple[int, int, int]]:
        """The slabs of a chunk that other regions need: an axis, and a start and stop along it."""
        found = []
        for axis, (part, width, step) in enumerate(zip(place, self.halo, self.region, strict=True)):
            length = part.stop - part.start
            if 0 < 2 * width < self.chunks[axis]:
                if part.start and part.start % step == 0:
                    found.append((axis, 0, min(width, length)))
                if part.stop % step == 0 and part.stop < self.source.info.shape[axis]:
                    found.append((axis, length - width, length))
        return found
