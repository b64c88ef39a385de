"""What NetCDF and HDF5 files share: one variable of many, behind a library of one thread."""

import math
from contextlib import AbstractContextManager, ExitStack
from functools import cache
from typing import Any

import numpy as np

from bilatdask.formats import cf
from bilatdask.formats.boxes import Box, assemble, chunk_box
from bilatdask.formats.cache import LARGEST_CHUNK, cached
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.output import FileOutput, Request, default_chunks
from bilatdask.formats.registry import need
from bilatdask.formats.source import FileSource, check_decodable

# For smaller chunks, Python's cost for each outweighs decoding a few of them twice.
_WORTH_CACHING = 2**16


class VariableSource(FileSource):
    """The file is opened for each read, so that no handle is shared or pickled."""

    def __init__(self, path: str, info: ImageInfo, name: str, stored: Any) -> None:
        super().__init__(path, info)
        self.name, self.stored = name, np.dtype(stored)
        check_decodable(path, info.chunks or (), self.stored)
        self.chunk_bytes = math.prod(info.chunks or ()) * self.stored.itemsize
        self.piecewise = self.chunk_bytes <= LARGEST_CHUNK

    def _open(self) -> AbstractContextManager[Any]:
        """The file, which gives a variable's stored values as `file[name][box]`."""
        raise NotImplementedError

    def _read(self, box: Box) -> np.ndarray:
        chunks = self.info.chunks or ()
        with ExitStack() as stack:
            variable = cache(lambda: stack.enter_context(self._open())[self.name])

            def part(index: tuple[int, ...], inside: Box) -> np.ndarray:
                whole = chunk_box(index, chunks, self.info.shape)
                variable()  # The library's lock is always taken before the cache's.
                return cached(self.token, index, lambda: np.asarray(variable()[whole]))[inside]

            if self.token and self.chunk_bytes >= _WORTH_CACHING:
                stored = assemble(box, chunks, self.stored, part)
            else:
                stored = np.asarray(variable()[box])
        return cf.physical(stored, box, self.info)


class VariableOutput(FileOutput):
    """One variable with its coordinates and attributes, packed as it was."""

    keeps = None
    library: str

    def _plan(self, request: Request) -> None:
        need(self.library, self.path)
        self.packing = cf.plain_packing(self.info)
        # Only chunked variables are compressed, and most of those are.
        usual = "deflate" if self.info.chunks and "cf" in self.info.meta else "none"
        self.compression = self._choose_compression(*dict.fromkeys((usual, "none", "deflate")))
        self.warnings += cf.left_out(self.info)
        # The file's chunks divide the writer's, so none is compressed twice.
        small = default_chunks(self.info.replace(shape=self.chunks))
        self.file_chunks = tuple(
            part if whole % part == 0 or whole == size else whole
            for part, whole, size in zip(small, self.chunks, self.info.shape, strict=True)
        )
