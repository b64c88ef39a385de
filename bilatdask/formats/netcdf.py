"""NetCDF, through netCDF4."""

import math
import os
import posixpath
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from bilatdask.chunked.window import boxes
from bilatdask.errors import InputError
from bilatdask.formats import cf
from bilatdask.formats.boxes import full_box
from bilatdask.formats.image import usable_nodata
from bilatdask.formats.output import Request
from bilatdask.formats.registry import need
from bilatdask.formats.source import Choice, Source, only_image
from bilatdask.formats.variables import VariableOutput, VariableSource

# The C library is not safe for threads, even on different files.
_LOCK = threading.RLock()
# What the library stores for a missing float, unless the variable names another value.
_NEVER_WRITTEN = 9.969209968386869e36
_DTYPES = (*(f"{u}int{bits}" for u in ("u", "") for bits in (8, 16, 32, 64)), "float32", "float64")


@contextmanager
def _open(path: str, mode: str = "r") -> Iterator[Any]:
    with _LOCK, need("netCDF4", path).Dataset(path, mode) as file:
        file.set_auto_maskandscale(False)
        yield file


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)


def _variable(variable: Any) -> cf.Variable:
    chunks = variable.chunking()
    dims, shape, attrs = variable.dimensions, variable.shape, dict(variable.__dict__)
    if variable.dtype == "S1" and dims:  # Classic files spell text along one more axis.
        read = partial(_text, variable, attrs.pop("_Encoding", "utf-8"))
        return cf.Variable(dims[:-1], shape[:-1], np.dtype(object), attrs, read)
    return cf.Variable(
        dims,
        shape,
        np.dtype(variable.dtype),
        attrs,
        partial(variable.__getitem__, ...),
        tuple(chunks) if isinstance(chunks, list) else None,
    )


def _text(variable: Any, encoding: str) -> np.ndarray:
    variable.set_auto_chartostring(False)
    words = np.ascontiguousarray(variable[...]).view(f"S{variable.shape[-1]}")[..., 0]
    return np.strings.decode(words, encoding, "replace")


def open_netcdf(path: str, choice: Choice) -> Source:
    only_image(path, choice)
    with _open(path) as file:
        groups = {group.path.strip("/"): group for group in _groups(file)}
        variables = {
            posixpath.join(place, name): _variable(variable)
            for place, group in groups.items()
            for name, variable in group.variables.items()
        }
        attrs = {place: dict(group.__dict__) for place, group in groups.items()}
        if file.data_model.startswith("NETCDF3"):
            _check_length(path, file, variables)
        name = cf.choose(path, variables, choice.variable)
        image = variables[name]
        if image.dtype.kind == "f" and not image.attrs.keys() & {"_FillValue", "missing_value"}:
            image.attrs["_FillValue"] = image.dtype.type(_NEVER_WRITTEN)
        info = cf.describe(path, name, variables, attrs, "NetCDF")
        unlimited = [dim.name for dim in file[name].get_dims() if dim.isunlimited()]
        info = info.with_meta(storage={**info.meta["storage"], "unlimited": unlimited})
    return NetcdfSource(path, info, name, variables[name].dtype)


def _check_length(path: str, file: Any, variables: dict[str, cf.Variable]) -> None:
    """The library reads zeros past the end of a classic file, so its least length is checked."""

    def text(attrs: dict[str, Any]) -> int:
        sizes = (len(v) if isinstance(v, str) else np.asarray(v).nbytes for v in attrs.values())
        return sum(sizes) + sum(12 + len(key) for key in attrs)

    needed = 32 + text(file.__dict__) + sum(8 + len(dim) for dim in file.dimensions)
    for name, variable in variables.items():
        needed += 28 + len(name) + 4 * len(variable.dims) + text(variable.attrs)
        needed += math.prod(variable.shape) * variable.dtype.itemsize
    if (size := os.path.getsize(path)) < needed:
        raise InputError(
            f"{path} is truncated or its header is wrong: its variables need {needed:,} bytes, "
            f"and it has {size:,}. Copy it again."
        )


class NetcdfSource(VariableSource):
    def _open(self) -> Any:
        return _open(self.path)


class NetcdfOutput(VariableOutput):
    format = "NetCDF"
    library = "netCDF4"

    def _plan(self, request: Request) -> None:
        super()._plan(request)
        self._require_dtype(*_DTYPES)

    def _encode(self, file: str, pixels: Source) -> None:
        content = cf.content(self.info, self.provenance)
        with _open(file, "w") as out:
            # Tools join files along the axis that can grow.
            for dim in self.info.meta.get("storage", {}).get("unlimited", ()):
                if dim in content.dims:
                    out.createDimension(dim, None)
            for name, (dims, values, attrs) in content.coords.items():
                text = values.dtype.kind in "UO"
                dtype = str if text else "i1" if values.dtype == bool else values.dtype
                coordinate = _create(
                    out, name, dict(zip(dims, values.shape, strict=True)), dtype, attrs
                )
                coordinate[full_box(None, values.shape) or ...] = values.astype(
                    object if text else dtype
                )
            image = _create(
                out,
                content.name,
                dict(zip(content.dims, self.info.shape, strict=True)),
                self.dtype,
                content.attrs,
                chunksizes=self.file_chunks,
                compression="zlib" if self.compression == "deflate" else None,
                complevel=1,
            )
            for box in boxes(self.info.shape, self.chunks):
                image[box] = pixels.read(box)
            for name, attrs in content.groups.items():
                _set_attrs(out.createGroup(name) if name else out, attrs)


def _create(
    file: Any, name: str, sizes: dict[str, int], dtype: Any, attrs: dict[str, Any], **options: Any
) -> Any:
    for dim in (dim for dim in sizes if dim not in file.dimensions):
        file.createDimension(dim, sizes[dim])
    attrs = dict(attrs)
    fill = attrs.pop("_FillValue", None)
    if fill is not None and np.dtype(dtype).kind != "f":
        fill = usable_nodata(fill, dtype) if np.dtype(dtype).kind in "iu" else None
    variable = file.createVariable(name, dtype, tuple(sizes), fill_value=fill, **options)
    variable.set_auto_maskandscale(False)
    _set_attrs(variable, attrs)
    return variable


def _set_attrs(node: Any, attrs: dict[str, Any]) -> None:
    for key, value in attrs.items():
        value = cf.attribute(value)
        if isinstance(value, np.ndarray | np.generic | bool):
            value = (
                np.ravel(value).astype("i1") if np.asarray(value).dtype == bool else np.ravel(value)
            )
        node.setncattr(key.replace("/", "_"), value)
