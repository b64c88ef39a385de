"""Variables with attributes and coordinates, as NetCDF, HDF5 and Zarr groups hold them.

The CF conventions say which values are missing, how values are packed, and which variables
belong with an image. `meta["cf"]` carries those, so that any of the three can write them again.
"""

import json
import math
import posixpath
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilatdask.chunked.layout import axis_role
from bilatdask.errors import InputError, suggest
from bilatdask.formats.boxes import Box
from bilatdask.formats.dims import renamed, role
from bilatdask.formats.image import ImageInfo, Packing, Shape, even_steps, usable_nodata
from bilatdask.formats.records import (
    IMAGE_KEY,
    PROVENANCE_KEY,
    image_record,
    jsonable,
    typed,
    untyped,
    with_records,
)
from bilatdask.formats.units import short

_MISSING = ("_FillValue", "missing_value")
_PACKED = ("scale_factor", "add_offset", "valid_range", "valid_min", "valid_max")
_REFERENCES = ("coordinates", "grid_mapping", "bounds", "climatology")
# A larger coordinate stays in its file, since an info travels with every task.
_INLINE_BYTES = 2**20
_NAMED = 8  # Of the variables that an output leaves out.
_STANDARD_NAMES = {
    "y": ("latitude", "grid_latitude", "projection_y_coordinate"),
    "x": ("longitude", "grid_longitude", "projection_x_coordinate"),
}


@dataclass(frozen=True)
class Variable:
    dims: tuple[str, ...]
    shape: Shape
    dtype: np.dtype
    attrs: dict[str, Any]
    read: Callable[[], Any]
    chunks: Shape | None = None


def _companions(name: str, variables: Mapping[str, Variable]) -> list[str]:
    """The coordinates, bounds and map projection of a variable."""
    found = [name]
    for owner in found:
        variable = variables[owner]
        words = " ".join(str(variable.attrs.get(key, "")) for key in _REFERENCES)
        for word in filter(None, (*variable.dims, *words.replace(":", " ").split())):
            groups = owner.split("/")[:-1]
            nearest = (posixpath.join(*groups[:n], word) for n in range(len(groups), -1, -1))
            other = next((key for key in nearest if key.lstrip("/") in variables), None)
            if other is not None and other.lstrip("/") not in found:
                found.append(other.lstrip("/"))
    return found[1:]


def _images(variables: Mapping[str, Variable]) -> list[str]:
    serving = {other for name in variables for other in _companions(name, variables)}
    free = {n: v for n, v in variables.items() if v.dtype.kind in "iuf" and n not in serving}
    return [n for n, v in free.items() if len(v.shape) > 1] or [n for n in free if free[n].shape]


def choose(path: str, variables: Mapping[str, Variable], wanted: str | None) -> str:
    """The variable that the user named, or the only image."""
    if wanted is not None:
        name = str(wanted).strip("/")
        matches = [name] if name in variables else [n for n in variables if n.endswith(f"/{name}")]
        if len(matches) != 1:
            known = matches or _images(variables) or list(variables)
            raise InputError(f"{path} has no variable {wanted!r}. {suggest(name, known[:50])}")
        return matches[0]
    images = _images(variables)
    if not images:
        raise InputError(f"{path} holds no array of numbers, and so no image.")
    if len(images) > 1:
        listed = ", ".join(f"{name} {variables[name].shape}" for name in images[:20])
        raise InputError(
            f"{path} holds {len(images)} variables: {listed}{', ...' * (len(images) > 20)}. "
            "Choose one with --variable (variable= in Python)."
        )
    return images[0]


def describe(
    path: str, name: str, variables: Mapping[str, Variable], groups: dict[str, dict], format: str
) -> ImageInfo:
    """One variable as an image. `groups` has the attributes of each group, the root's under ''."""
    variable, companions = variables[name], _companions(name, variables)
    attrs = dict(variable.attrs)
    info = ImageInfo(variable.shape, variable.dtype, variable.dims, variable.chunks, format=format)
    info, encoding = decoding(info, attrs)
    coords = {other: _coordinate(variables[other]) for other in companions}
    for other, entry in coords.items():
        dim = posixpath.basename(other)
        if entry["dims"] == [dim] and dim in info.dims and entry["values"] is not None:
            info = _with_coordinate(info, dim, untyped(entry["values"]), variables[other].attrs)
    info = with_records(_with_map_axes(info, {n: variables[n] for n in companions}), attrs, path)
    parents = {key: value for key, value in groups.items() if not key or name.startswith(f"{key}/")}
    cf = {"name": name, "dims": list(variable.dims), "coords": coords, "encoding": typed(encoding)}
    others = [other for other in variables if other != name and other not in companions]
    others = others[:_NAMED] + [f"{len(others) - _NAMED} more"] * (len(others) > _NAMED)
    return info.with_meta(
        cf={**cf, "groups": typed({key: value for key, value in parents.items() if value})},
        attrs=typed(attrs),
        storage={"path": path, "others": others},
    )


def _with_map_axes(info: ImageInfo, coords: Mapping[str, Variable]) -> ImageInfo:
    """The info with the names y and x for the axes whose coordinates say that they are those."""
    dims = list(info.dims)
    for name, variable in coords.items():
        dim = posixpath.basename(name)
        axis, standard = (str(variable.attrs.get(key)).lower() for key in ("axis", "standard_name"))
        letter = next((k for k, v in _STANDARD_NAMES.items() if k == axis or standard in v), None)
        if letter and dim in dims and axis_role(dim) is None and letter not in map(role, dims):
            dims[dims.index(dim)] = letter
    return renamed(info, tuple(dims))


def decoding(info: ImageInfo, attrs: dict[str, Any]) -> tuple[ImageInfo, dict[str, Any]]:
    """The info with its nodata or packing, and the attributes that said so, out of `attrs`."""
    dtype = info.dtype
    if dtype.kind not in "iuf":
        return info, {}
    if str(attrs.pop("_Unsigned", "")).lower() == "true" and dtype.kind == "i":
        dtype = np.dtype(f"u{dtype.itemsize}")
        for key in attrs.keys() & {*_MISSING, *_PACKED[2:]}:
            attrs[key] = np.asarray(attrs[key]).astype(dtype)[()]
    packed = "scale_factor" in attrs or "add_offset" in attrs
    encoding = {key: attrs.pop(key) for key in _MISSING + _PACKED * packed if key in attrs}
    marks = _marks(encoding, dtype) or [usable_nodata(attrs.get("nodata"), dtype)]
    if not packed:
        return info.replace(dtype=dtype, nodata=marks[0]), encoding
    scale = float(np.ravel(encoding.get("scale_factor", 1))[0])
    offset = float(np.ravel(encoding.get("add_offset", 0))[0])
    if not (scale and math.isfinite(scale + offset)):
        raise ValueError(f"its scale_factor is {scale} and its add_offset {offset}")
    packing = Packing(dtype.name, scale, offset, marks[0])
    return info.replace(dtype=packing.physical_dtype, packing=packing), encoding


def _marks(encoding: dict[str, Any], dtype: Any) -> list[Any]:
    stated = (value for key in _MISSING for value in np.ravel(encoding.get(key, [])))
    usable = (usable_nodata(value, dtype) for value in stated)
    return list(dict.fromkeys(value for value in usable if value is not None))


def physical(stored: np.ndarray, box: Box, info: ImageInfo) -> np.ndarray:
    """Stored values as the image's: unpacked, and with one mark for all missing pixels."""
    stored = stored.astype(info.packing.dtype if info.packing else info.dtype, copy=False)
    marks = _marks(untyped(info.meta.get("cf", {}).get("encoding", {})), stored.dtype)
    if marks[1:]:
        stored = np.where(np.isin(stored, marks[1:]), stored.dtype.type(marks[0]), stored)
    return info.packing.unpack(stored, box) if info.packing else stored


def _coordinate(variable: Variable) -> dict[str, Any]:
    large = math.prod(variable.shape) * variable.dtype.itemsize > _INLINE_BYTES
    inline = not large or len(variable.shape) < 2 or variable.dtype.kind not in "iuf"
    values = typed(np.asarray(variable.read())) if inline else None
    return {"dims": list(variable.dims), "attrs": typed(variable.attrs), "values": values}


def _with_coordinate(info: ImageInfo, dim: str, values: Any, attrs: dict[str, Any]) -> ImageInfo:
    values = np.asarray(values)
    if values.dtype.kind not in "iuf":
        return info
    values = values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    if (step := even_steps(values)) is None:
        return info
    unit = short(str(attrs.get("units", "")).partition(" since ")[0])
    unit = "degree" if unit.startswith("degree") else unit
    info = info.replace(
        spacing={**info.spacing, dim: abs(step)},
        origin={**info.origin, dim: float(values[0])},
        units={**info.units, dim: unit} if unit else info.units,
    )
    return info.with_meta(descending=info.meta.get("descending", []) + [dim] * (step < 0))


def coordinate_source(info: ImageInfo, name: str) -> Any:
    """The source of a coordinate that was too large to carry; None if its file is not known."""
    from bilatdask.formats.registry import open_source

    path = info.meta.get("storage", {}).get("path")
    dims = info.meta["cf"]["coords"][name]["dims"]
    letters = [f"axis{n}" for n in range(len(dims) - 2)] + ["y", "x"]
    return open_source(path, variable=name, dims=letters) if path else None


def unpacked(attrs: dict[str, Any]) -> dict[str, Any]:
    """A variable's attributes, for values that a source has unpacked."""
    packed = "scale_factor" in attrs or "add_offset" in attrs
    return {
        key: value for key, value in attrs.items() if not (packed and key in _PACKED + _MISSING)
    }


@dataclass(frozen=True)
class Content:
    """What to write: the image's variable, the others by name, and the groups' attributes."""

    name: str
    dims: tuple[str, ...]
    attrs: dict[str, Any]
    coords: dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]
    groups: dict[str, dict[str, Any]]


def plain_packing(info: ImageInfo) -> Packing | None:
    """The image's packing, if it is one scale and one offset."""
    packing = info.packing
    single = packing and not np.ndim(packing.scale) + np.ndim(packing.offset)
    return packing if single and not info.meta.get("mask") else None


def attribute(value: Any) -> Any:
    """A value that NetCDF and HDF5 can hold: text, numbers, a list of either, or else JSON."""
    if isinstance(value, list | tuple) and value:
        if all(isinstance(item, str) for item in value):
            return list(value)
        if all(isinstance(item, int | float) for item in value):
            return np.array(value)
    if isinstance(value, str | int | float | np.ndarray | np.generic):
        return value
    return (
        value.decode(errors="replace") if isinstance(value, bytes) else json.dumps(jsonable(value))
    )


def left_out(info: ImageInfo) -> list[str]:
    """The warning, if any, that the input's other variables are not in the output."""
    others = info.meta.get("storage", {}).get("others")
    return [f"the other variables ({', '.join(others)}) are not copied"] if others else []


def content(info: ImageInfo, provenance: dict[str, Any]) -> Content:
    cf, packing = info.meta.get("cf", {}), plain_packing(info)
    stored = cf.get("dims", [])
    named = len(set(stored) - {""}) == info.ndim
    dims = tuple(stored) if named else info.dims
    attrs, encoding = untyped(info.meta.get("attrs", {})), untyped(cf.get("encoding", {}))
    dtype = np.dtype(packing.dtype if packing else info.dtype)
    fill = packing.fill if packing else info.nodata
    if packing:
        attrs |= {key: encoding[key] for key in _PACKED if key in encoding}
        for key, value, plain in (
            ("scale_factor", packing.scale, 1),
            ("add_offset", packing.offset, 0),
        ):
            if np.ravel(attrs.get(key, plain))[0] != value:
                attrs[key] = value
    if fill is None and dtype.kind == "f" and encoding.keys() & set(_MISSING):
        fill = math.nan
    if fill is not None:
        keys = [key for key in _MISSING if key in encoding] or ["_FillValue"]
        attrs |= dict.fromkeys(keys, dtype.type(fill))
    attrs[PROVENANCE_KEY] = json.dumps(provenance)
    coords = _coords(info) if "cf" in info.meta else _regular_coords(info)
    skip = ("cf", "nodata", *(("spacing", "units", "origin", "descending") if named else ()))
    if record := image_record(info, skip):
        attrs[IMAGE_KEY] = json.dumps(record)
    return Content(cf.get("name", "image"), dims, attrs, coords, untyped(cf.get("groups", {})))


def _coords(info: ImageInfo) -> dict[str, Any]:
    coords = {}
    for name, entry in untyped(info.meta["cf"]["coords"]).items():
        if entry["values"] is not None:
            coords[name] = tuple(entry["dims"]), np.asarray(entry["values"]), entry["attrs"]
        elif source := coordinate_source(info, name):
            coords[name] = tuple(entry["dims"]), source.read(), unpacked(entry["attrs"])
    return coords


def _regular_coords(info: ImageInfo) -> dict[str, Any]:
    return {
        dim: ((dim,), info.positions(dim), {"units": info.units[dim]} if dim in info.units else {})
        for dim in info.dims
        if dim in info.spacing
    }
