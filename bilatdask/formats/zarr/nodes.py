"""The metadata documents of Zarr arrays and groups, versions 2 and 3."""

import base64
import math
import re
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.storage import Folder
from bilatdask.formats.zarr.chunks import CODECS, ChunkArray

ROOT_FILES = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
_LITTLE = {"name": "bytes", "configuration": {"endian": "little"}}
_SHARD_INDEX = [_LITTLE, {"name": "crc32c"}]


@dataclass(frozen=True)
class Node:
    """An array or a group."""

    folder: Folder
    version: int
    document: dict[str, Any]
    attrs: dict[str, Any]

    @property
    def is_array(self) -> bool:
        return "shape" in self.document

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.document["shape"])

    @property
    def dtype(self) -> np.dtype:
        name = self.document["dtype" if self.version == 2 else "data_type"]
        try:
            return np.dtype(name if isinstance(name, str) else object)
        except TypeError:
            return np.dtype(object)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes, empty where there is none."""
        names = self.document.get("dimension_names") or self.attrs.get("_ARRAY_DIMENSIONS")
        fits = isinstance(names, list) and len(names) == len(self.shape)
        return tuple(str(name or "") for name in (names if fits else [""] * len(self.shape)))  # type: ignore[union-attr]

    @property
    def grid(self) -> tuple[tuple[int, ...], tuple[int, ...] | None]:
        """The shapes of the chunks and of the shards."""
        if self.version == 2:
            return tuple(self.document["chunks"]), None
        outer = tuple(self.document["chunk_grid"]["configuration"]["chunk_shape"])
        first = _codecs(self.document["codecs"])[0]
        if first["name"] == "sharding_indexed":
            return tuple(first["configuration"]["chunk_shape"]), outer
        return outer, None

    def cf_attrs(self) -> dict[str, Any]:
        """The attributes, less xarray's ways of spelling them in JSON."""
        attrs = {key: value for key, value in self.attrs.items() if key != "_ARRAY_DIMENSIONS"}
        if isinstance(fill := attrs.get("_FillValue"), str) and re.fullmatch(r"\S{11}=", fill):
            (attrs["_FillValue"],) = struct.unpack("<d", base64.b64decode(fill))
        return attrs

    def children(self) -> dict[str, "Node"]:
        names = (name for name in self.folder.names() if name not in ROOT_FILES)
        return {name: node for name in names if (node := load_node(self.folder / name))}

    def direct(self) -> ChunkArray | None:
        """The array's chunks, if it is stored in a way that `ChunkArray` knows."""
        document, (chunks, shards) = self.document, self.grid
        fill = document.get("fill_value") or 0
        if isinstance(fill, str) and fill not in ("NaN", "Infinity", "-Infinity"):
            return None
        fill = float(fill) if isinstance(fill, str) else fill
        if self.version == 2:
            if document.get("filters") or document.get("order") != "C":
                return None
            codec = (document.get("compressor") or {}).get("id")
            dtype, prefix = self.dtype, ""
            separator = document.get("dimension_separator") or "."
        else:
            codecs = _codecs(document["codecs"])
            if shards:
                sharding = codecs[0]["configuration"]
                at_end = sharding.get("index_location", "end") == "end"
                if codecs[1:] or not at_end or _codecs(sharding["index_codecs"]) != _SHARD_INDEX:
                    return None
                codecs = _codecs(sharding["codecs"])
            if codecs[0]["name"] != "bytes" or codecs[2:] or document.get("storage_transformers"):
                return None
            big = codecs[0].get("configuration", {}).get("endian") == "big"
            dtype = self.dtype.newbyteorder(">" if big else "<")
            codec = codecs[1]["name"] if codecs[1:] else None
            keys = _codecs([document["chunk_key_encoding"]])[0]
            default = keys["name"] == "default"
            separator = keys.get("configuration", {}).get("separator", "/" if default else ".")
            prefix = f"c{separator}" if default else ""
        if codec is not None and codec not in CODECS:
            return None
        return ChunkArray(
            self.folder, self.shape, dtype, chunks, codec, {}, prefix, separator, fill, shards
        )


def _codecs(entries: list[Any]) -> list[dict[str, Any]]:
    return [{"name": entry} if isinstance(entry, str) else entry for entry in entries]


def load_node(folder: Folder) -> Node | None:
    """The array or group in a folder, if it holds one."""
    if (document := folder.get_json("zarr.json")) is not None:
        return Node(folder, 3, document, document.get("attributes") or {})
    document = folder.get_json(".zarray") or folder.get_json(".zgroup")
    return Node(folder, 2, document, folder.get_json(".zattrs") or {}) if document else None


def choose_codec(compression: str | None) -> tuple[str | None, dict[str, Any]]:
    """The codec and its configuration for `lz4`, `zstd`, `deflate` or `none`."""
    if compression == "none":
        return None, {}
    if compression == "deflate":
        return "gzip", {"level": 1}
    if compression in (None, "lz4", "zstd"):
        level = 1 if compression == "zstd" else 5
        return "blosc", {"cname": compression or "lz4", "clevel": level, "shuffle": "shuffle"}
    raise InputError(f"Zarr has no compression {compression!r}. Use lz4, zstd, deflate or none.")


def group_documents(version: int, attrs: dict[str, Any]) -> dict[str, Any]:
    """The files of a group, by name. The last makes it readable."""
    if version == 2:
        return {".zattrs": attrs, ".zgroup": {"zarr_format": 2}}
    return {"zarr.json": {"zarr_format": 3, "node_type": "group", "attributes": attrs}}


def array_documents(
    array: ChunkArray, version: int, dims: tuple[str, ...], attrs: dict[str, Any]
) -> dict[str, Any]:
    """The files of an array, by name. The last makes it readable."""
    fill = array.fill
    if fill is not None:
        fill = "NaN" if math.isnan(fill) else array.dtype.type(fill).item()
    options = dict(array.options)
    if version == 2:
        if array.codec == "blosc":
            options.update(shuffle=1, blocksize=0)
        document = {
            "zarr_format": 2,
            "shape": array.shape,
            "chunks": array.chunks,
            "dtype": array.dtype.str,
            "fill_value": fill,
            "order": "C",
            "filters": None,
            "dimension_separator": array.separator,
            "compressor": {"id": array.codec, **options} if array.codec else None,
        }
        return {".zattrs": {**attrs, "_ARRAY_DIMENSIONS": dims}, ".zarray": document}
    if array.codec == "blosc":
        options.update(typesize=array.dtype.itemsize, blocksize=0)
    codecs: list[Any] = [_LITTLE]
    if array.codec:
        codecs.append({"name": array.codec, "configuration": options})
    if array.shards:
        sharding = {
            "chunk_shape": array.chunks,
            "codecs": codecs,
            "index_codecs": _SHARD_INDEX,
            "index_location": "end",
        }
        codecs = [{"name": "sharding_indexed", "configuration": sharding}]
    grid = {"chunk_shape": array.shards or array.chunks}
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": array.shape,
        "data_type": array.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": grid},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": fill or 0,
        "codecs": codecs,
        "dimension_names": dims,
        "attributes": attrs,
    }
    return {"zarr.json": document}
