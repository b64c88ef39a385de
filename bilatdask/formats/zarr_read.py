"""Reading Zarr: a bare array, an OME-Zarr image, or a variable of a group."""

from typing import Any

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.records import with_records
from bilatdask.formats.source import Choice, Source, blamed, pick
from bilatdask.formats.storage import Folder, retried
from bilatdask.formats.zarr_nodes import Node, load_node


class ZarrSource(Source):
    """One array of a store. Nothing is cached, so each read gives what is stored now."""

    def __init__(self, path: str, info: ImageInfo, node: Node) -> None:
        self.path, self.info = path, info
        self.folder, self.array = node.folder, node.direct()
        self.document_key = "zarr.json" if node.version == 3 else ".zarray"
        self.layout = _layout(node.document)

    def _read(self, box: Box) -> np.ndarray:
        # A store that was removed or made anew would otherwise read as its fill value.
        if _layout(self.folder.get_json(self.document_key) or {}) != self.layout:
            raise InputError(f"{self.path} has changed or gone since it was opened. Start again.")
        if self.array is not None:
            values = self.array.read(box)
        else:
            import zarr

            def read() -> np.ndarray:
                return np.asarray(zarr.open_array(self.folder.root, mode="r")[box])

            values = retried(read) if self.folder.remote else read()
        return self.info.packing.unpack(values, box) if self.info.packing else values

    def fingerprint(self) -> str:
        with blamed(self.path):
            return self.folder.fingerprint()


def _layout(document: dict[str, Any]) -> str:
    return repr({key: value for key, value in document.items() if key != "attributes"})


def array_info(node: Node, format_name: str) -> ImageInfo:
    """What an array's own document says."""
    chunks, shards = node.grid
    if len(chunks) != len(node.shape) or min(chunks, default=1) < 1:
        raise InputError(f"{node.folder.root} is damaged: its chunks are {chunks}.")
    return ImageInfo(
        node.shape,
        node.dtype,
        node.dims,
        chunks=chunks,
        shards=shards,
        format=format_name,
        meta={"storage": {"zarr_version": node.version}},
    )


def open_zarr(path: str, choice: Choice) -> Source:
    node = load_node(Folder(path))
    if node is None:
        raise InputError(
            f"{path} is not a Zarr store: it has no zarr.json, .zarray or .zgroup. "
            "It may be missing or unfinished."
        )
    if not node.is_array:
        from bilatdask.formats.zarr_groups import open_group

        return open_group(node, choice)
    pick(path, "series", choice.series, 1)
    pick(path, "level", choice.level, 1)
    attrs = {key: value for key, value in node.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    info = with_records(array_info(node, f"Zarr v{node.version}"), attrs, path)
    if attrs:
        info = info.replace(meta={**info.meta, "attrs": attrs})
    return ZarrSource(path, info, node)
