"""An image's metadata as the coordinates and attributes of a DataArray, and back."""

import json
import posixpath
import warnings
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from bilatdask.errors import BilatdaskWarning
from bilatdask.formats import cf
from bilatdask.formats.dims import axis_of, role
from bilatdask.formats.image import ImageInfo, Packing, even_steps, usable_nodata
from bilatdask.formats.records import FORMAT_VERSION, checked_record, jsonable, typed, untyped

# Attributes outlive arithmetic. What is true only of the values as read goes in the encoding.
_METADATA, _STORED = "bilatdask_metadata", "bilatdask_stored"
_OURS = ("nodata", "alpha", "spacing", "spacing_units", _METADATA)
_PLACED = {"geo": "georeferencing", "nifti": "NIfTI orientation", "mrc": "MRC header"}


def labelled(data: Any, info: ImageInfo, lazy: Callable[[Any], Any]) -> xr.DataArray:
    """The DataArray of an image. `lazy` makes an array of a source."""
    meta = {k: v for k, v in info.meta.items() if k not in ("attrs", "depth", "provenance")}
    if "cf" in meta:
        meta["cf"] = {**meta["cf"], "coords": {}}
    record = {"format_version": FORMAT_VERSION, "meta": meta, "sizes": info.sizes}
    record |= {key: getattr(info, key) for key in ("spacing", "origin", "channels", "levels")}
    record |= {"chunks": info.chunks, "shards": info.shards}
    attrs = untyped(info.meta.get("attrs", {})) | info.attrs
    attrs[_METADATA] = json.dumps(jsonable(record))
    array = xr.DataArray(data, _coordinates(info, lazy), info.dims, attrs=attrs)
    array.name = posixpath.basename(meta["cf"]["name"]) if "cf" in meta else None
    for key in ("coordinates", "grid_mapping"):
        if key in array.attrs:
            array.encoding[key] = array.attrs.pop(key)
    stored = {"packing": info.packing and asdict(info.packing), "depth": info.meta.get("depth")}
    array.encoding[_STORED] = {"dtype": info.dtype.name, **stored}
    return array


def _coordinates(info: ImageInfo, lazy: Callable[[Any], Any]) -> dict[str, Any]:
    coords: dict[str, Any] = {
        dim: (dim, info.positions(dim), {"units": info.units[dim]} if dim in info.units else {})
        for dim in info.dims
        if dim in info.spacing
    }
    names = [channel.get("name") for channel in info.channels]
    if (axis := axis_of(info, "c")) is not None and len(set(names) - {None}) == info.shape[axis]:
        coords[info.dims[axis]] = names
    stored = info.meta.get("cf", {})
    renamed = dict(zip(stored.get("dims", ()), info.dims, strict=False))
    for path, entry in untyped(stored.get("coords", {})).items():
        values, attrs, name = entry["values"], entry["attrs"], posixpath.basename(path)
        if not set(entry["dims"]) <= set(renamed):
            continue  # Bounds have an axis that the image lacks.
        if values is None and (source := cf.coordinate_source(info, path)):
            values, attrs = lazy(source), cf.unpacked(attrs)
        if values is not None:
            attrs.pop("bounds", None)
            variable = xr.Variable([renamed[dim] for dim in entry["dims"]], values, attrs)
            coords[renamed.get(name, name)] = _decoded(name, variable)
    return coords


def _decoded(name: str, variable: xr.Variable) -> xr.Variable:
    if variable.chunks is not None:
        return variable
    options = {"concat_characters": False, "decode_timedelta": False}
    try:
        return xr.conventions.decode_cf_variable(name, variable, **options).compute()  # type: ignore[arg-type]
    except (ValueError, OverflowError, ImportError):
        return variable  # Times that xarray cannot read stay numbers.


def info_of(array: xr.DataArray) -> ImageInfo:
    """What a DataArray says of itself, after whatever its user has done to it."""
    attrs, dims = dict(array.attrs), tuple(map(str, array.dims))
    record = checked_record(attrs.get(_METADATA), "The array") or {}
    meta, sizes = record.get("meta", {}), record.get("sizes", {})
    nodata = attrs.get("nodata", attrs.get("_FillValue", attrs.get("missing_value")))
    spacing, units = (_by_dim(attrs.get(key), dims) for key in ("spacing", "spacing_units"))
    info = ImageInfo(
        array.shape,
        array.dtype,
        dims,
        spacing=spacing,
        units=units,
        origin=_by_dim(record.get("origin"), dims),
        nodata=usable_nodata(nodata, array.dtype),
        alpha=attrs.get("alpha") is True
        and array.sizes.get("s") == sizes.get("s", array.sizes.get("s")),
        channels=_channels(array, record),
        levels=record.get("levels", 1),
        meta=meta,
    )
    info = _with_positions(info, array, record)
    if list(sizes.items()) == list(info.sizes.items()) and info.meta.get("crop") == meta.get(
        "crop"
    ):
        stored = {key: tuple(record[key]) for key in ("chunks", "shards") if record.get(key)}
        info = info.replace(**stored)
    else:
        layout = {k: v for k, v in meta.get("storage", {}).items() if k not in ("path", "levels")}
        info = info.replace(meta={**info.meta, "storage": layout})
    own = {k: v for k, v in attrs.items() if k not in (*_OURS, "_FillValue", "missing_value")}
    info = _with_encoding(info, array, sizes).with_meta(attrs=typed(own))
    return _with_coordinates(info, array)


def _by_dim(table: Any, dims: tuple[str, ...]) -> dict[str, Any]:
    return {d: v for d, v in table.items() if d in dims} if isinstance(table, dict) else {}


def _channels(array: xr.DataArray, record: dict[str, Any]) -> tuple[dict[str, str], ...]:
    known = record.get("channels", [])
    for dim in (dim for dim in array.dims if role(str(dim)) == "c"):
        if dim in array.coords and array[dim].dtype.kind in "UO":
            by_name = {channel.get("name"): channel for channel in known}
            return tuple(by_name.get(name, {"name": str(name)}) for name in array[dim].values)
        return tuple(known) if len(known) == array.sizes[dim] else ()
    return ()


def _with_positions(info: ImageInfo, array: xr.DataArray, record: dict[str, Any]) -> ImageInfo:
    """Spacing and origin from the coordinates, and how they crop the image that was opened."""
    spacing, units, origin = dict(info.spacing), dict(info.units), dict(info.origin)
    was_descending = info.meta.get("descending", [])
    descending, crop, lost = set(was_descending), dict(info.meta.get("crop", {})), False
    before = record.get("spacing", {})
    for dim in dict.fromkeys([*record.get("sizes", {}), *info.dims]):
        old_step = before.get(dim, 0) * (-1 if dim in was_descending else 1)
        values = np.atleast_1d(array[dim].values) if dim in array.coords else np.empty(0, object)
        numeric = values.dtype.kind in "iuf"
        step = (even_steps(values) if len(values) > 1 else old_step) if numeric else None
        if not step:
            changed = info.sizes.get(dim) != record.get("sizes", {}).get(dim)
            lost |= (changed or (numeric and bool(old_step))) and role(dim) in tuple("zyx")
            if numeric and len(values) > 1:
                spacing.pop(dim, None)
            continue
        if old_step:
            shift = round((values[0] - record["origin"].get(dim, 0)) / old_step, 4)
            stride = round(step / old_step, 4)
            if (shift, stride) == (0, 1):
                continue
            first, scale = crop.get(dim, (0, 1))
            crop[dim] = [float(first + scale * shift), scale * stride]
        if dim in info.dims and (old_step or role(dim) in tuple("zyx")):
            spacing[dim], origin[dim] = abs(step), float(values[0])
            descending = descending | {dim} if step < 0 else descending - {dim}
            if unit := array[dim].attrs.get("units"):
                units.setdefault(dim, str(unit))
    meta = {k: v for k, v in info.meta.items() if k != "descending"}
    for kind in _PLACED.keys() & meta.keys() if lost else ():
        del meta[kind]
        message = f"The array is not a regular crop of its file: its {_PLACED[kind]} is left out."
        warnings.warn(message, BilatdaskWarning, stacklevel=4)
    info = info.replace(spacing=spacing, units=units, origin=origin, meta=meta)
    return info.with_meta(descending=sorted(descending), crop=crop)


def _with_encoding(info: ImageInfo, array: xr.DataArray, sizes: dict[str, int]) -> ImageInfo:
    encoding, stored = array.encoding, array.encoding.get(_STORED, {})
    if stored.get("dtype") == info.dtype.name:
        packing = stored["packing"] and Packing(**stored["packing"])
        by_band = packing and np.ndim(packing.scale) + np.ndim(packing.offset)
        if by_band and list(sizes.items()) != list(info.sizes.items()):
            packing = None
        return info.replace(packing=packing).with_meta(depth=stored["depth"])
    if {"scale_factor", "add_offset"} & set(encoding) and "dtype" in encoding:  # xarray's own.
        attrs = {k: v for k, v in encoding.items() if v is not None}
        packed = cf.decoding(info.replace(dtype=encoding["dtype"]), attrs)[0]
        return info.replace(packing=packed.packing if info.dtype.kind == "f" else None)
    return info


def _needs_coordinates(info: ImageInfo, array: xr.DataArray) -> bool:
    """Whether the array's name or coordinates say what its spacing and channels do not."""
    if _METADATA not in array.attrs and (array.name is not None or array.coords):
        return True
    channels = {dim for dim in info.dims if role(dim) == "c" and info.channels}
    along = {name for name, coordinate in array.coords.items() if coordinate.ndim}
    return not along <= info.spacing.keys() | channels


def _with_coordinates(info: ImageInfo, array: xr.DataArray) -> ImageInfo:
    """The info with the array's name and coordinates, as NetCDF stores them."""
    stored = info.meta.get("cf")
    if stored is None and not _needs_coordinates(info, array):
        return info
    coords = {}
    for name, coordinate in array.coords.items():
        variable = xr.conventions.encode_cf_variable(
            coordinate.variable.to_base_variable(), name=name
        )
        coords[str(name)] = {
            "dims": list(map(str, variable.dims)),
            "attrs": typed(variable.attrs),
            "values": typed(variable.values),
        }
    attrs = dict(info.meta.get("attrs", {}))
    if (mapping := array.encoding.get("grid_mapping")) in coords:
        attrs["grid_mapping"] = mapping
    if extra := [n for n in coords if n not in info.dims and n != attrs.get("grid_mapping")]:
        attrs["coordinates"] = " ".join(extra)
    base = stored or {"name": "image"}
    name = posixpath.join(
        posixpath.dirname(base["name"]), str(array.name or posixpath.basename(base["name"]))
    )
    return info.with_meta(
        cf={**base, "name": name, "dims": list(info.dims), "coords": coords}, attrs=attrs
    )
