"""HDF5, through h5py."""

import json
import math
import os
import posixpath
from contextlib import suppress
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from bilatdask.chunked.window import boxes
from bilatdask.errors import InputError
from bilatdask.formats import cf
from bilatdask.formats.boxes import Box
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.raw import read_raw
from bilatdask.formats.records import untyped
from bilatdask.formats.registry import need
from bilatdask.formats.source import Choice, Source, only_image
from bilatdask.formats.storage import file_stamp
from bilatdask.formats.units import convert
from bilatdask.formats.variables import VariableOutput, VariableSource

# HDF5's and NetCDF's own book-keeping.
_INTERNAL: tuple[str, ...] = (
    "DIMENSION_LIST",
    "DIMENSION_LABELS",
    "REFERENCE_LIST",
    "_NCProperties",
)
_INTERNAL += ("_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict")


def _open(path: str) -> Any:
    if find_spec("hdf5plugin"):
        import_module("hdf5plugin")  # Registers Blosc, bitshuffle, LZ4 and Zstandard with h5py.
    # Locks fail on many cluster file systems, and nothing here writes to an input.
    return need("h5py", path).File(path, "r", locking=False)


def _attrs(node: Any) -> dict[str, Any]:
    is_scale = node.attrs.get("CLASS") == b"DIMENSION_SCALE" if "NAME" in node.attrs else False
    skipped = (*_INTERNAL, *(("CLASS", "NAME") if is_scale else ()))
    attrs = {}
    for key in (key for key in node.attrs if key not in skipped):
        value = node.attrs[key]
        if np.asarray(value).dtype.kind in "biufSU" or np.ndim(value):
            attrs[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
    return attrs


def _dims(dataset: Any) -> tuple[str, ...]:
    if dataset.is_scale and dataset.ndim == 1:
        return (posixpath.basename(dataset.name),)
    scales = (posixpath.basename(axis[0].name) if len(axis) else "" for axis in dataset.dims)
    dims = tuple(name or axis.label for name, axis in zip(scales, dataset.dims, strict=True))
    if not any(dims) and "axistags" in dataset.attrs:  # ilastik's.
        with suppress(ValueError, KeyError, TypeError):
            dims = tuple(axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"])
    return dims if len(dims) == dataset.ndim else ("",) * dataset.ndim


def _read_all(dataset: Any) -> Any:
    return dataset.asstr()[()] if dataset.dtype.kind == "O" else dataset[()]


def open_hdf5(path: str, choice: Choice) -> Source:
    only_image(path, choice)
    variables, groups = {}, {}

    def visit(name: str, node: Any) -> None:
        if hasattr(node, "keys"):
            groups[name] = _attrs(node)
        elif getattr(node, "shape", None) is not None:
            read = partial(_read_all, node)
            variables[name] = cf.Variable(
                _dims(node), node.shape, node.dtype, _attrs(node), read, node.chunks
            )

    with _open(path) as file:
        visit("", file)
        file.visititems(visit)
        # The visit follows no link, and gives an object of several names only the first.
        for name in _links(file, choice.variable):
            if (node := file.get(name)) is not None:
                visit(name, node)
            elif name == (choice.variable or "").strip("/") and file.get(name, getlink=True):
                raise InputError(
                    f"In {path}, {name} links to something that is missing. Copy it too."
                )
        name = cf.choose(path, variables, choice.variable)
        info = _with_element_size(cf.describe(path, name, variables, groups, "HDF5"))
        dataset = file[name]
        usual = dataset.id.get_type() == need("h5py", path).h5t.py_create(dataset.dtype)
        _check_filters(path, dataset)
        linked = _other_files(path, dataset)
        offset = dataset.id.get_offset() if usual and not (file.userblock_size or linked) else None
        return Hdf5Source(path, info, name, dataset.dtype, offset, linked)


def _links(file: Any, wanted: str | None) -> list[str]:
    """The names that lead into other files, and the one that the user gave."""
    names = [str(wanted).strip("/")] if wanted else []

    def note(name: str, link: Any) -> None:
        if hasattr(link, "filename"):
            names.append(name)

    file.visititems_links(note)
    return list(filter(None, names))


def _check_filters(path: str, dataset: Any) -> None:
    settings = dataset.id.get_create_plist()
    for code, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not need("h5py", path).h5z.filter_avail(code):
            need("hdf5plugin", path)
            raise InputError(
                f"{path} is compressed with HDF5 filter {code}, which is not installed. "
                "Put its plugin in HDF5_PLUGIN_PATH."
            )


def _other_files(path: str, dataset: Any) -> list[str]:
    """The files that a linked or virtual array lies in. The library reads a lost one as zeros."""
    files = [os.path.abspath(dataset.file.filename)]
    for name in (
        {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else ()
    ):
        if name == "." or "%" in name:  # This file, or a numbered series.
            continue
        places = (
            os.path.join(os.path.dirname(files[0]), n) for n in (name, os.path.basename(name))
        )
        if (found := next(filter(os.path.isfile, (*places, name)), None)) is None:
            raise InputError(f"{path} takes its pixels from {name}, which is missing. Copy it too.")
        files.append(os.path.abspath(found))
    return sorted(set(files) - {path})


def _with_element_size(info: ImageInfo) -> ImageInfo:
    """The pixel size, as Fiji's and ilastik's HDF5 plugins state it."""
    sizes = np.ravel(untyped(info.meta.get("attrs", {}).get("element_size_um", [])))
    if sizes.dtype.kind not in "iuf" or len(sizes) not in (2, 3) or info.spacing:
        return info
    if not any(info.dims) and 2 <= info.ndim <= len(sizes):
        info = info.replace(dims=tuple("zyx"[-info.ndim :]))
    named = zip("xyz", sizes[::-1].tolist(), strict=False)
    spacing = {dim: size for dim, size in named if dim in info.dims and 0 < size < math.inf}
    return info.replace(spacing=spacing, units=dict.fromkeys(spacing, "um"))


class Hdf5Source(VariableSource):
    def __init__(
        self,
        path: str,
        info: ImageInfo,
        name: str,
        stored: np.dtype,
        offset: int | None,
        linked: list[str],
    ) -> None:
        super().__init__(path, info, name, stored)
        self.offset, self.linked = offset, linked

    def fingerprint(self) -> str:
        return " ".join([super().fingerprint(), *map(file_stamp, self.linked)])

    def paths(self) -> list[str]:
        return [self.path, *self.linked]

    def _open(self) -> Any:
        return _open(self.path)

    def _read(self, box: Box) -> np.ndarray:
        if self.offset is None:
            return super()._read(box)
        # The library lets one thread in at a time; plain bytes need no library.
        stored = read_raw(self.path, self.offset, self.info.shape, self.stored, box)
        return cf.physical(stored, box, self.info)


class Hdf5Output(VariableOutput):
    format = "HDF5"
    library = "h5py"

    def _encode(self, file: str, pixels: Source) -> None:
        content = cf.content(self.info, self.provenance)
        options = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
        with need("h5py", self.path).File(file, "w", locking=False) as out:
            image = out.create_dataset(
                content.name,
                self.info.shape,
                self.dtype,
                chunks=self.file_chunks,
                **(options if self.compression == "deflate" else {}),
            )
            for box in boxes(self.info.shape, self.chunks):
                image[box] = pixels.read(box)
            _set_attrs(image, content.attrs | self._element_size())
            for axis, dim in zip(image.dims, content.dims, strict=True):
                axis.label = dim
            for name, (dims, values, attrs) in content.coords.items():
                text = values.dtype.kind in "UO"
                dataset = out.create_dataset(name, data=values.astype(object) if text else values)
                _set_attrs(dataset, attrs)
                if dims == (dim := posixpath.basename(name),):
                    dataset.make_scale(dim)
                    if dim in content.dims:
                        image.dims[content.dims.index(dim)].attach_scale(dataset)
                else:
                    for axis, dim in zip(dataset.dims, dims, strict=True):
                        axis.label = dim
            for name, attrs in content.groups.items():
                _set_attrs(out.require_group(name) if name else out, attrs)

    def _element_size(self) -> dict[str, Any]:
        info = self.info
        sizes = [convert(info.spacing.get(dim, 0), info.units.get(dim), "um") for dim in "zyx"]
        if "element_size_um" in info.meta.get("attrs", {}) and "crop" not in info.meta:
            return {}
        return {"element_size_um": np.array(sizes)} if all(sizes) else {}


def _set_attrs(node: Any, attrs: dict[str, Any]) -> None:
    for key, value in attrs.items():
        node.attrs[key] = cf.attribute(value)
