"""What bilatdask stores in an output beside the pixels, and reads back."""

import base64
import json
import math
import os
from typing import Any

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.image import ImageInfo, usable_nodata
from bilatdask.version import __version__

FORMAT_VERSION = 1
PROVENANCE_KEY = "bilatdask"
IMAGE_KEY = "bilatdask_image"


def jsonable(value: Any) -> Any:
    """A value in strict JSON's types. Numbers that are not finite become words."""
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def typed(value: Any) -> Any:
    """A value as JSON from which `untyped` gets bytes and NumPy's types back."""
    if isinstance(value, dict):
        return {str(key): typed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [typed(item) for item in value]
    if isinstance(value, bytes):
        return {"$bytes": base64.b64encode(value).decode()}
    odd = isinstance(value, float) and not math.isfinite(value)
    if (odd or isinstance(value, np.ndarray | np.generic)) and np.asarray(
        value
    ).dtype.kind in "biuf":
        array = np.asarray(value)
        return {"$dtype": array.dtype.str, "shape": list(array.shape), **typed(array.tobytes())}
    return jsonable(value)


def untyped(value: Any) -> Any:
    if isinstance(value, list):
        return [untyped(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$bytes" not in value:
        return {key: untyped(item) for key, item in value.items()}
    data = base64.b64decode(value["$bytes"])
    if "$dtype" not in value:
        return data
    array = np.frombuffer(data, value["$dtype"]).reshape(value["shape"])
    return array.astype(array.dtype.newbyteorder("="))[()]


def provenance_record(provenance: dict[str, Any] | None) -> dict[str, Any]:
    """The caller's method and parameters, with the versions of the software and of this record."""
    own = {"format_version": FORMAT_VERSION, "software": "bilatdask", "version": __version__}
    return {**own, **jsonable(provenance or {}), "format_version": FORMAT_VERSION}


def checked_record(record: Any, path: str) -> dict[str, Any] | None:
    """A stored record, as a dict or as JSON text; None if it is not one."""
    if isinstance(record, str | bytes):
        try:
            record = json.loads(record)
        except ValueError:
            return None
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        return None
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} was written by a newer bilatdask (record format {record['format_version']}; "
            f"this one reads {FORMAT_VERSION}). Upgrade bilatdask."
        )
    return record


def image_record(info: ImageInfo, skip: tuple[str, ...] = ()) -> dict[str, Any]:
    """The metadata that a container of plain attributes has no convention for; empty if none."""
    private = ("attrs", "storage", "provenance", "unread", *skip)
    if cf := info.meta.get("cf"):  # A coordinate without values is a pointer into the input.
        held = {name: entry for name, entry in cf["coords"].items() if entry["values"] is not None}
        info = info.with_meta(cf={**cf, "coords": held})
    record = {
        "spacing": info.spacing,
        "units": info.units,
        "origin": info.origin,
        "alpha": info.alpha,
        "channels": info.channels,
        "meta": {kind: value for kind, value in info.meta.items() if kind not in private},
    }
    record = {key: value for key, value in record.items() if value and key not in skip}
    if info.nodata is not None and "nodata" not in skip:
        record["nodata"] = info.nodata
    return {"format_version": FORMAT_VERSION, **jsonable(record)} if record else {}


def with_records(info: ImageInfo, attrs: dict[str, Any], path: str) -> ImageInfo:
    """The info with what bilatdask's own attributes say. They are taken out of `attrs`."""
    record = checked_record(attrs.pop(IMAGE_KEY, None), path) or {}
    meta = {**record.get("meta", {}), **info.meta}
    if PROVENANCE_KEY in attrs:
        meta["provenance"] = attrs.pop(PROVENANCE_KEY)
    nodata = usable_nodata(record.get("nodata"), info.dtype)
    return info.replace(
        spacing={**info.spacing, **record.get("spacing", {})},
        units={**info.units, **record.get("units", {})},
        origin={**info.origin, **record.get("origin", {})},
        alpha=info.alpha or record.get("alpha", False),
        channels=info.channels or tuple(record.get("channels", ())),
        nodata=info.nodata if nodata is None else nodata,
        meta=meta,
    )
