"""Reading Zarr: a bare array, an OME-Zarr image, or a variable of a group."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats import cf
from bilatdask.formats.boxes import Box
from bilatdask.formats.cache import LARGEST_CHUNK
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.records import typed, with_records
from bilatdask.formats.source import Choice, Source, blamed, check_decodable, only_image
from bilatdask.formats.storage import Folder, retried, unique
from bilatdask.formats.zarr.nodes import Node, load_node


class ZarrSource(Source):
    """One array of a store."""

    def __init__(self, path: str, info: ImageInfo, node: Node) -> None:
        self.path, self.info = path, info
        self.folder, self.array, self.token = node.folder, (direct := node.direct()), unique()
        chunks = info.chunks or ()
        if not direct or direct.codec or direct.shards or self.folder.remote:
            check_decodable(path, chunks, node.dtype)
            self.piecewise = (
                self.folder.remote or math.prod(chunks) * node.dtype.itemsize <= LARGEST_CHUNK
            )
        self.document_key = "zarr.json" if node.version == 3 else ".zarray"
        self.layout = _layout(node.document)

    def _read(self, box: Box) -> np.ndarray:
        # A store that was removed or made anew would otherwise read as its fill value.
        if _layout(self.folder.get_json(self.document_key) or {}) != self.layout:
            raise InputError(f"{self.path} has changed or gone since it was opened. Start again.")
        if self.array is not None:
            values = replace(self.array, token=self.token).read(box)
        else:
            import zarr

            def read() -> np.ndarray:
                return np.asarray(zarr.open_array(self.folder.root, mode="r")[box])

            values = retried(read) if self.folder.remote else read()
        return cf.physical(values, box, self.info)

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
        from bilatdask.formats.zarr.groups import open_group

        return open_group(node, choice)
    only_image(path, choice)
    if choice.variable is not None:
        raise InputError(f"{path} is one array, and has no variables: drop --variable.")
    attrs = node.cf_attrs()
    info = cf.decoding(array_info(node, f"Zarr v{node.version}"), attrs)[0]
    return ZarrSource(path, with_records(info, attrs, path).with_meta(attrs=typed(attrs)), node)
