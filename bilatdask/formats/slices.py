"""A folder of files as the slices of one volume."""

import hashlib
import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from bilatdask.chunked.threads import Mapper, thread_map
from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box, box_shape, full_box
from bilatdask.formats.dims import axis_of, name_axes, role
from bilatdask.formats.guards import SLICES_RECORD
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.listing import list_images
from bilatdask.formats.output import FileOutput, Output, Request
from bilatdask.formats.records import FORMAT_VERSION, checked_record
from bilatdask.formats.registry import ZARR, format_by_name, open_unnamed, writer_for
from bilatdask.formats.source import Choice, Source
from bilatdask.formats.storage import Folder, file_stamp, unique

_WHOLE_BYTES = 2**27


class SlicesSource(Source):
    """Only the slices' names are kept and pickled: a read opens those that it needs."""

    def __init__(
        self, path: str, info: ImageInfo, files: list[str], choice: Choice, piecewise: bool
    ) -> None:
        self.path, self.info, self.files, self.choice = path, info, files, choice
        self.piecewise, self.token = piecewise, unique()
        self.stamps = [file_stamp(file) for file in files]

    def _slice(self, index: int, box: Box) -> np.ndarray:
        file = self.files[index]
        if file_stamp(file) != self.stamps[index]:
            raise InputError(f"{file} has changed since it was opened. Start again.")
        source = open_unnamed(file, self.choice)
        source.token = self.token and f"{self.token} {index}"
        return source.read(box)

    def _read(self, box: Box) -> np.ndarray:
        values = np.empty(box_shape(box), self.info.dtype)
        for target, index in zip(values, range(box[0].start, box[0].stop), strict=True):
            target[...] = self._slice(index, box[1:])
        return values

    def pieces(self) -> Iterator[tuple[Box, np.ndarray]]:
        source, shape = self.uncached(), self.info.shape
        planes = (full_box([slice(index, index + 1)], shape) for index in range(shape[0]))
        return thread_map(lambda box: (box, source.read(box)), planes)

    def fingerprint(self) -> str:
        marks = (f"{file} {file_stamp(file)}" for file in list_images(self.path))
        return hashlib.sha256(os.fsencode("\n".join(marks))).hexdigest()[:32]

    def paths(self) -> list[str]:
        # An output among the slices would become one of them.
        return [self.path] if os.path.isdir(self.path) else self.files


def open_slices(path: str, choice: Choice) -> Source:
    files = list_images(path)
    if files == [path]:
        raise InputError(f"{path} is one image, and --stack needs a folder or a glob of slices.")
    first = open_unnamed(files[0], choice)
    one, piecewise = name_axes(first.info, files[0], None), first.piecewise
    for file in files[1:]:
        other = open_unnamed(file, choice)
        if (other.info.shape, other.info.dtype) != (one.shape, one.dtype):
            raise InputError(
                f"{file} is {other.info.dtype} of shape {other.info.shape}, but {files[0]} is "
                f"{one.dtype} of shape {one.shape}. Slices must be alike: move it away, or drop "
                "--stack to filter each file alone."
            )
        piecewise &= other.piecewise
        if other.info.packing != one.packing:
            one = one.replace(packing=None)
    free = (letter for letter in "ztc" if axis_of(one, letter) is None)
    # What describes the planes of one file is not true of the volume.
    meta = {k: v for k, v in one.meta.items() if k not in ("ome_xml", "imagej", "cf", "provenance")}
    meta["storage"] = {**meta.get("storage", {}), "levels": []}
    meta["storage"]["slices"] = [os.path.basename(file) for file in files]
    record = checked_record(Folder(path).get_json(SLICES_RECORD), path) or {}
    packing = one.packing if one.packing and not np.ndim(one.packing.scale) else None
    info = one.replace(
        shape=(len(files), *one.shape),
        dims=(next(free, "slice"), *one.dims),
        chunks=(1, *((one.chunks if piecewise else None) or one.shape)),
        shards=None,
        packing=packing,
        levels=1,
        format=f"{one.format} slices",
        meta=meta,
    )
    for name in ("spacing", "units", "origin"):
        stated = {dim: v for dim, v in record.get(name, {}).items() if dim in info.dims}
        info = info.replace(**{name: {**stated, **getattr(info, name)}})
    return SlicesSource(
        path, info.with_meta(provenance=record.get("provenance")), files, choice, piecewise
    )


class SlicesOutput(FileOutput):
    """A folder with a file for each slice: named as the input's were, or else numbered TIFFs."""

    format = "A folder of slices"

    def _plan(self, request: Request) -> None:
        info = self.info
        names = info.meta.get("storage", {}).get("slices", [])
        others = [a for a, dim in enumerate(info.dims) if role(dim) not in tuple("yxs")]
        if not others:
            raise InputError(
                f"The name {self.path} does not say what to write, and an image with axes "
                f"{', '.join(info.dims)} has no slices. End it in .tif, .png or .zarr."
            )
        from_slices = len(set(names)) == info.shape[0]
        depth = axis_of(info, "z")
        self.axis = 0 if from_slices else others[0] if depth is None else depth
        self.places, count = [self.axis], info.shape[self.axis]
        numbered = [f"slice{n:0{max(4, len(str(count)))}}.tif" for n in range(count)]
        self.names = [_writable(name) for name in names] if from_slices else numbered
        for name in {os.path.splitext(name)[1]: name for name in self.names}.values():
            one = self._slice_output(name)
            self.keeps = one.keeps and (*one.keeps, "spacing", "origin")
            self.warnings = one.warnings

    def _slice_output(self, name: str) -> Output:
        info, dim = self.info, self.info.dims[self.axis]
        sizes = {other: size for other, size in info.sizes.items() if other != dim}
        scales: dict[str, Any] = {
            key: {d: v for d, v in getattr(info, key).items() if d != dim}
            for key in ("spacing", "units", "origin")
        }
        plane = info.replace(shape=tuple(sizes.values()), dims=tuple(sizes), chunks=None, **scales)
        plane = plane.replace(shards=None, channels=() if role(dim) == "c" else info.channels)
        path = f"{self.path}/{name}"
        request = Request(path, plane, None, self.compression, self.provenance, True, None)
        return writer_for(path)(request)

    def _write_slice(self, folder: str, index: int) -> None:
        output = self._slice_output(self.names[index])
        output.path = f"{folder}/{self.names[index]}"
        output.work = f"{folder}/.{index}"
        pixels = _Slice(self._stored(), self.axis, index, output.info)
        if output.info.nbytes > _WHOLE_BYTES:
            output.write_from(pixels)
        else:
            output.write_whole(pixels.read())

    def _join(self, file: str, map: Mapper) -> None:
        os.makedirs(file)
        for _ in map(partial(self._write_slice, file), range(len(self.names))):
            pass
        record = {
            "format_version": FORMAT_VERSION,
            "files": self.names,
            "provenance": self.provenance,
        }
        record |= {key: getattr(self.info, key) for key in ("spacing", "units", "origin")}
        Folder(file).put_json(SLICES_RECORD, record)

    write_whole = Output.write_whole


class _Slice(Source):
    def __init__(self, volume: Source, axis: int, index: int, info: ImageInfo) -> None:
        self.volume, self.axis, self.index = volume, axis, index
        self.path, self.info = volume.path, info

    def _read(self, box: Box) -> np.ndarray:
        plane = slice(self.index, self.index + 1)
        return self.volume.read((*box[: self.axis], plane, *box[self.axis :])).squeeze(self.axis)


def _writable(name: str) -> str:
    entry = format_by_name(name)
    return (
        name if entry and entry.writer and entry is not ZARR else f"{name.rpartition('.')[0]}.tif"
    )
