"""An image that is written chunk by chunk, and appears under its name only when whole."""

import copy
import math
import os
import re
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bilatdask.chunked.threads import Mapper, thread_map
from bilatdask.chunked.window import boxes
from bilatdask.errors import InputError, RunError
from bilatdask.formats.boxes import Box, box_shape, full_box
from bilatdask.formats.dims import role, unnamed
from bilatdask.formats.image import ImageInfo, Packing
from bilatdask.formats.records import FORMAT_VERSION, checked_record, jsonable, provenance_record
from bilatdask.formats.source import Arranged, ArraySource, Source, arrange_box, arrange_shape
from bilatdask.formats.storage import Folder, flushing, normal_path, unique
from bilatdask.formats.zarr.chunks import ChunkArray

_CHUNK_BYTES = 2**22
# The entries of the work folder that are the output's; the rest is the caller's.
_PLAN, _FINISHED, _RESULT, _PIECES, _OLD = "output.json", "whole", "result", "pieces", "replaced"


def work_folder(path: str | os.PathLike) -> str:
    """The hidden folder beside an output that holds the work on it."""
    parent, _, name = normal_path(path).rpartition("/")
    return f"{parent}/.{name}.bilatdask"


@dataclass(frozen=True)
class Request:
    """What `plan_output` was asked for."""

    path: str
    info: ImageInfo
    chunks: tuple[int, ...] | None
    compression: str | None
    provenance: dict[str, Any] | None
    overwrite: bool
    source: Source | None


def default_chunks(info: ImageInfo) -> tuple[int, ...]:
    """Chunks of a few megabytes: one plane or volume of the filtered axes, with all colours."""
    roles = [role(dim) for dim in info.dims]
    chunks = [n if kind in tuple("zyxs") else 1 for kind, n in zip(roles, info.shape, strict=True)]
    spatial = [axis for axis, kind in enumerate(roles) if kind in tuple("zyx")]
    while spatial and math.prod(chunks) * info.dtype.itemsize > _CHUNK_BYTES:
        axis = max(spatial, key=lambda axis: chunks[axis])
        if chunks[axis] == 1:
            break
        chunks[axis] = 1 << ((chunks[axis] - 1).bit_length() - 1)
    return tuple(chunks)


class Output:
    """A planned output. It can be pickled, and each step can be repeated after a kill.

    In order: `create`, `write` for every chunk (from any process), `finish`, `publish`,
    `discard`. Or `write_whole` alone.

    Attributes:
        path, info: where it goes, and the values that `write` takes.
        chunks: the unit that one writer owns.
        work: the hidden work folder, in which callers may keep files of their own.
        warnings: what the format cannot hold.
        durable: set it to have each step's files on the disk when the step returns.
    """

    format: str
    # The parts of `ImageInfo` and the kinds of its `meta` that the format holds; None is all.
    keeps: tuple[str, ...] | None = ()
    packing: Packing | None = None
    durable = False

    def __init__(self, request: Request) -> None:
        self.path, self.info, self.overwrite = request.path, request.info, request.overwrite
        self.provenance = provenance_record(request.provenance)
        self.compression = request.compression
        self.work = work_folder(self.path)
        self.chunks = request.chunks or default_chunks(self.info)
        self.warnings: list[str] = []
        self._plan(request)

    def _plan(self, request: Request) -> None:
        """Refuse what the format cannot hold, and settle `chunks` and `packing`."""

    def _choose_compression(self, *known: str) -> str:
        """The compression asked for, or else the first of those that the format has."""
        if self.compression not in (None, *known):
            raise InputError(
                f"{self.format} has no compression {self.compression!r}. Use {', '.join(known)}."
            )
        return self.compression or known[0]

    def _require_dtype(self, *names: str) -> None:
        """Refuse values that the format would have to cut."""
        if self.dtype.name not in names:
            raise InputError(
                f"{self.path}: {self.format} cannot hold {self.dtype} values. Write .tif or .zarr "
                f"to keep them, or give --dtype ({', '.join(names)}) to round and clip them."
            )

    def _store(self, box: Box, values: np.ndarray) -> None:
        raise NotImplementedError

    def _assemble(self, map: Mapper) -> None:
        """Make `result` whole."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype:
        """The dtype in the file."""
        return np.dtype(self.packing.dtype) if self.packing else self.info.dtype

    @property
    def result(self) -> str:
        """Where the output lies until it is published."""
        return f"{self.work}/{_RESULT}"

    def with_provenance(self, provenance: dict[str, Any]) -> Self:
        """The same output with another record, for parameters measured after planning."""
        other = copy.copy(self)
        other.provenance = provenance_record(provenance)
        return other

    def private(self) -> Self:
        """The same output with a work folder that no other run uses, or can resume."""
        other = copy.copy(self)
        other.work = f"{self.work}-{unique()}"
        return other

    def _layout(self) -> dict[str, Any]:
        layout = {
            "format": self.format,
            "shape": self.info.shape,
            "dtype": self.dtype.name,
            "chunks": self.chunks,
            "compression": self.compression,
        }
        return {"format_version": FORMAT_VERSION, **jsonable(layout)}

    def create(self) -> None:
        """Make the work folder, or check that the one there is for the same layout."""
        work = Folder(self.work)
        found = checked_record(work.get_json(_PLAN), self.work)
        if found is None:
            work.put_json(_PLAN, self._layout())
        elif found != self._layout():
            raise InputError(
                f"{self.work} holds unfinished work on {self.path} with another shape, dtype, "
                "chunking or compression. Run as before to go on, or remove that folder."
            )

    def write(self, slices: Sequence[slice], values: np.ndarray) -> None:
        """Store a box of whole chunks."""
        box = full_box(slices, self.info.shape)
        if values.shape != box_shape(box):
            raise ValueError(f"values of shape {values.shape} do not fill {box}")
        for piece, chunk, size in zip(box, self.chunks, self.info.shape, strict=True):
            if piece.start % chunk or (piece.stop % chunk and piece.stop != size):
                raise ValueError(f"{box} is not made of whole chunks of {self.chunks}")
        self._store(box, self._packed(values, box))

    def _packed(self, values: np.ndarray, box: Box) -> np.ndarray:
        if self.packing:
            return self.packing.pack(values, box)
        return values.astype(self.info.dtype, casting="same_kind", copy=False)

    @property
    def finished(self) -> bool:
        """Whether `finish` has ended, so that only `publish` may remain."""
        return Folder(self.work).exists(_FINISHED)

    def finish(self, map: Mapper | None = None) -> None:
        """Build pyramids and metadata, or stream the chunks into one file.

        `map(function, items)` runs picklable work and gives the results in order; by default,
        on this machine's cores.
        """
        work = Folder(self.work)
        if self.finished:
            return
        if not work.exists(_PLAN):
            raise RunError(f"The work folder {self.work} is gone. Run again.")
        self._assemble(map or thread_map)
        work.put(_FINISHED, b"")

    def publish(self) -> None:
        """Give the finished output its name."""
        if not self.finished:
            raise RunError(f"{self.path} is not whole yet: finish() comes before publish().")
        self._publish()

    def _publish(self) -> None:
        if self._holds_result():
            self._move(self.result)
        Folder(self.work).remove(_OLD)

    def _holds_result(self) -> bool:
        return os.path.exists(self.result)

    def _move(self, result: str) -> None:
        if os.path.lexists(self.path) and not is_empty_folder(self.path):
            if not self.overwrite:
                raise InputError(f"{self.path} appeared during the run. Give --overwrite.")
            if os.path.isdir(self.path) or os.path.isdir(result):
                # A rename cannot replace a folder, so the old one steps aside first.
                os.makedirs(f"{self.work}/{_OLD}", exist_ok=True)
                os.rename(self.path, f"{self.work}/{_OLD}/{unique()}")
        elif os.path.isdir(self.path):
            os.rmdir(self.path)
        os.replace(result, self.path)

    def discard(self) -> None:
        """Remove the work folder, with all that callers keep in it."""
        work = Folder(self.work)
        # These two go first, so that what a kill leaves behind is never taken for whole.
        work.remove(_FINISHED)
        work.remove(_PLAN)
        work.remove()

    def write_whole(self, values: np.ndarray) -> None:
        """Write and publish an image that is in memory."""
        self.write_from(ArraySource(values, self.info))

    def write_from(self, pixels: Source) -> None:
        """Write and publish an image, chunk by chunk on this machine's cores."""
        other = self.private()
        try:
            other.create()
            parts = boxes(self.info.shape, self.chunks)
            list(thread_map(lambda box: other.write(box, pixels.read(box)), parts))
            other.finish()
            other.publish()
        finally:
            other.discard()


def is_empty_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.path.islink(path) and not os.listdir(path)


class FileOutput(Output):
    """An output in one file. Chunks wait, raw, in the work folder until `finish` streams them."""

    places: Sequence[int | None] = ()  # The image's axis for each of the file's, slowest first.

    def _encode(self, file: str, pixels: Source) -> None:
        """Write the file from pixels in their stored form."""
        raise NotImplementedError

    @property
    def pieces(self) -> Folder:
        return Folder(self.work, self.durable) / _PIECES

    @property
    def _order(self) -> list[int]:
        """The image's axes as the file has them. Chunks wait in that order, to be read in runs."""
        placed = [axis for axis in self.places if axis is not None]
        return list(dict.fromkeys([*placed, *range(self.info.ndim)]))

    def _staged(self) -> ChunkArray:
        shape, chunks = (arrange_shape(one, self._order) for one in (self.info.shape, self.chunks))
        return ChunkArray(self.pieces, shape, self.dtype, chunks)

    def _store(self, box: Box, values: np.ndarray) -> None:
        self._staged().write(arrange_box(box, self._order), values.transpose(self._order))

    def _stored(self) -> Source:
        """The chunks that were written, on the image's axes."""
        return Arranged(_ChunkSource(self._staged()), np.argsort(self._order).tolist())

    def _assemble(self, map: Mapper) -> None:
        # A kill during an earlier attempt may have left a file as large as the output.
        for name in os.listdir(self.work):
            if re.fullmatch(rf"{_RESULT}\.\w+\.partial", name):
                Folder(self.work).remove(name)
        temporary = f"{self.result}.{unique()}.partial"
        with flushing(temporary) if self.durable else nullcontext():
            self._join(temporary, map)
        if self.durable:
            inside = Folder(temporary).names()  # A folder of slices has some.
            for name in [f"{temporary}/{name}" for name in inside] or [temporary]:
                with open(name, "rb+") as file:
                    os.fsync(file.fileno())
        os.replace(temporary, self.result)

    def _join(self, file: str, map: Mapper) -> None:
        self._encode(file, self._stored())

    def write_whole(self, values: np.ndarray) -> None:
        if values.shape != self.info.shape:
            raise ValueError(f"values of shape {values.shape} are not {self.info.shape}")
        stored = self._packed(values, full_box(None, values.shape))
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        temporary = f"{self.work}-{unique()}"
        try:
            self._encode(temporary, ArraySource(stored, self.info.replace(dtype=self.dtype)))
            self._move(temporary)
        except BaseException:
            with suppress(OSError):
                os.remove(temporary)
            raise


class _ChunkSource(Source):
    def __init__(self, array: ChunkArray) -> None:
        self.array, self.path = array, array.folder.root
        self.info = ImageInfo(array.shape, array.dtype, unnamed(len(array.shape)))

    def _read(self, box: Box) -> np.ndarray:
        return self.array.read(box)
