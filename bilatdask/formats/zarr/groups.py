"""Zarr groups: OME-Zarr images, and the variables of xarray's data sets."""

import base64
import posixpath
import struct
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bilatdask.chunked.threads import Mapper
from bilatdask.formats import cf
from bilatdask.formats.image import usable_nodata
from bilatdask.formats.output import Request
from bilatdask.formats.records import jsonable
from bilatdask.formats.source import Choice, Source, only_image
from bilatdask.formats.zarr.nodes import Node, array_documents, group_documents
from bilatdask.formats.zarr.ome_read import is_ome, open_ome
from bilatdask.formats.zarr.read import ZarrSource, array_info
from bilatdask.formats.zarr.write import ZarrOutput

_DEEPEST = 16


def _walk(node: Node, name: str = "") -> Iterator[tuple[str, Node]]:
    yield name, node
    if not node.is_array and name.count("/") < _DEEPEST:
        for child, inner in node.children().items():
            yield from _walk(inner, posixpath.join(name, child))


def _read_all(node: Node) -> np.ndarray:
    if node.dtype.kind in "iuf" and node.shape and (direct := node.direct()):
        return direct.read(tuple(slice(0, size) for size in node.shape))
    import zarr

    return np.asarray(zarr.open_array(node.folder.root, mode="r")[...])


def _variable(node: Node) -> cf.Variable:
    attrs = node.cf_attrs()
    # In version 2, xarray keeps the mark of missing values as the array's fill value.
    if node.version == 2 and "_ARRAY_DIMENSIONS" in node.attrs and node.dtype.kind in "iuf":
        fill = node.document.get("fill_value")
        if fill == "NaN" or usable_nodata(fill, node.dtype) is not None:
            attrs.setdefault("_FillValue", np.nan if fill == "NaN" else fill)
    return cf.Variable(node.dims, node.shape, node.dtype, attrs, partial(_read_all, node))


def open_group(root: Node, choice: Choice) -> Source:
    path = root.folder.root
    if is_ome(root):
        return open_ome(root, choice)
    only_image(path, choice)
    nodes = dict(_walk(root))
    variables = {name: _variable(node) for name, node in nodes.items() if node.is_array}
    groups = {name: node.attrs for name, node in nodes.items() if not node.is_array}
    name = cf.choose(path, variables, choice.variable)
    stored = array_info(nodes[name], f"Zarr v{root.version} group")
    info = cf.describe(path, name, variables, groups, stored.format)
    storage = {**info.meta["storage"], **stored.meta["storage"], "zarr_layout": "group"}
    info = info.replace(chunks=stored.chunks, shards=stored.shards).with_meta(storage=storage)
    return ZarrSource(path, info, nodes[name])


class GroupOutput(ZarrOutput):
    """One variable with its coordinates, as xarray reads it."""

    def _plan(self, request: Request) -> None:
        super()._plan(request)
        self.packing = cf.plain_packing(self.info)
        self.key = self.info.meta.get("cf", {}).get("name", "image")
        self.warnings = cf.left_out(self.info)

    def _documents(self, map: Mapper) -> dict[str, Any]:
        content = cf.content(self.info, self.provenance)
        self._put_variable(content.name, self._array(), content.dims, content.attrs)
        for name, (dims, values, attrs) in content.coords.items():
            self._put_coordinate(name, dims, values, attrs)
        names = (name.split("/") for name in (content.name, *content.coords))
        for group in {"/".join(parts[:n]) for parts in names for n in range(1, len(parts))}:
            self._put(group, group_documents(self.version, jsonable(content.groups.get(group, {}))))
        return self._consolidated(
            group_documents(self.version, jsonable(content.groups.get("", {})))
        )

    def _consolidated(self, root: dict[str, Any]) -> dict[str, Any]:
        """The root's files with a copy of every member's metadata, which xarray looks for first."""
        found = {}
        for name, node in _walk(Node(self.store, self.version, {}, {})):
            if name and self.version == 3:
                found[name] = node.document
            elif name:
                found[f"{name}/{'.zarray' if node.is_array else '.zgroup'}"] = node.document
                found[f"{name}/.zattrs"] = node.attrs
        if self.version == 2:
            return {**root, ".zmetadata": {"zarr_consolidated_format": 1, "metadata": root | found}}
        inline = {"kind": "inline", "must_understand": False, "metadata": found}
        return {"zarr.json": {**root["zarr.json"], "consolidated_metadata": inline}}

    def _put_variable(self, name: str, array: Any, dims: Any, attrs: dict[str, Any]) -> None:
        attrs, fill = _with_fill(attrs, array.dtype, self.version)
        array = replace(array, fill=fill)
        self._put(name, array_documents(array, self.version, dims, attrs))

    def _put_coordinate(
        self, name: str, dims: tuple[str, ...], values: np.ndarray, attrs: dict[str, Any]
    ) -> None:
        import zarr

        attrs, fill = _with_fill(attrs, values.dtype, self.version)
        named: dict[str, Any] = {"dimension_names": dims or None} if self.version == 3 else {}
        array = zarr.create_array(
            (self.store / name).root,
            shape=values.shape,
            dtype=str if values.dtype.kind in "OUT" else values.dtype,
            fill_value=fill,
            attributes=attrs if named else {**attrs, "_ARRAY_DIMENSIONS": list(dims)},
            zarr_format=self.version,
            overwrite=True,
            config={"write_empty_chunks": True},
            **named,
        )
        array[...] = values


def _with_fill(attrs: dict[str, Any], dtype: np.dtype, version: int) -> tuple[dict[str, Any], Any]:
    """The attributes as JSON with `_FillValue` where xarray looks for it, and that value."""
    attrs = dict(attrs)
    fill = attrs.pop("_FillValue", None)
    if dtype.kind not in "iuf":
        fill = None
    elif fill is not None and version == 3:
        coded = base64.b64encode(struct.pack("<d", fill)).decode()
        attrs["_FillValue"] = coded if dtype.kind == "f" else fill
    return jsonable(attrs), fill
