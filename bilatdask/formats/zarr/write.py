"""Writing Zarr, on a disk or in an object store."""

import math
import os
from typing import Any

import numpy as np

from bilatdask.chunked.threads import Mapper
from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box
from bilatdask.formats.output import Output, Request
from bilatdask.formats.records import IMAGE_KEY, PROVENANCE_KEY, image_record, jsonable, untyped
from bilatdask.formats.storage import Folder
from bilatdask.formats.zarr.chunks import ChunkArray
from bilatdask.formats.zarr.nodes import ROOT_FILES, array_documents, choose_codec

_CHUNK_BYTES = range(2**16, 2**27 + 1)


class ZarrOutput(Output):
    """A bare array. Subclasses put arrays in groups.

    On a disk the store is built in the work folder and renamed. An object store has no rename,
    so there the chunks go straight to their place and the root's metadata follows last; only
    when an older output must stay readable are they built aside, and copied by the server.
    """

    format = "Zarr"
    keeps = None
    key = ""  # The array's place in the store.

    def _plan(self, request: Request) -> None:
        info = self.info
        self.version = info.meta.get("storage", {}).get("zarr_version", 3)
        self.codec, self.options = choose_codec(request.compression)
        stored = info.shards or info.chunks
        if request.chunks is None and stored and "zarr_version" in info.meta.get("storage", {}):
            size = math.prod(stored) * info.dtype.itemsize
            if size in _CHUNK_BYTES or info.nbytes < 2**24:
                self.chunks = stored
        self.inner = None
        sharded = info.shards and info.chunks and self.version == 3
        if sharded and not any(np.mod(self.chunks, info.chunks or 1)):
            self.inner = info.chunks
        coords = info.meta.get("cf", {}).get("coords", {})
        if large := [name for name, entry in coords.items() if entry["values"] is None]:
            self.warnings.append(f"only .nc and .h5 hold the coordinates {', '.join(large)}")
        self.in_place = self._goes_in_place()

    def _goes_in_place(self) -> bool:
        target, work = Folder(self.path), Folder(self.work)
        if not target.remote:
            return False
        if (begun := work.get_json("place.json")) is not None:
            return bool(begun["in_place"])
        return not target.exists()

    @property
    def store(self) -> Folder:
        """Where the chunks go."""
        return Folder(self.path if self.in_place else self.result, self.durable)

    def _array(self, key: str = "", **changes: Any) -> ChunkArray:
        layout: dict[str, Any] = {
            "shape": self.info.shape,
            "dtype": self.dtype.newbyteorder("<"),
            "chunks": self.inner or self.chunks,
            "shards": self.chunks if self.inner else None,
            "codec": self.codec,
            "options": self.options,
            "prefix": "c/" if self.version == 3 else "",
            "fill": self.info.nodata or 0,
        }
        return ChunkArray(self.store / (key or self.key), **(layout | changes))

    def create(self) -> None:
        super().create()
        if self.store.remote:
            Folder(self.work).put_json("place.json", {"in_place": self.in_place})

    def _store(self, box: Box, values: np.ndarray) -> None:
        self._array().write(box, values)

    def _documents(self, map: Mapper) -> dict[str, Any]:
        """Build all but the root's metadata, and give that."""
        attrs = jsonable(untyped(self.info.meta.get("attrs", {})))
        attrs[PROVENANCE_KEY] = self.provenance
        if record := image_record(self.info):
            attrs[IMAGE_KEY] = record
        return array_documents(self._array(), self.version, self.info.dims, attrs)

    def _put(self, key: str, documents: dict[str, Any]) -> None:
        for name, document in documents.items():
            (self.store / key).put_json(name, document)

    def _assemble(self, map: Mapper) -> None:
        documents = self._documents(map)
        if self.store.remote:
            Folder(self.work).put_json("root.json", documents)
            return
        for folder, _, names in os.walk(self.result):
            for name in names:
                if name.endswith(".partial"):  # left by a writer that was killed
                    Folder(folder).remove(name)
        self._put("", documents)

    def _holds_result(self) -> bool:
        # A late writer may make the folder again after it was published, but never its metadata.
        return any(self.store.exists(name) for name in ROOT_FILES)

    def _publish(self) -> None:
        target, work = Folder(self.path), Folder(self.work)
        if not target.remote:
            super()._publish()
            return
        if not self.in_place and not work.exists("copied"):
            if not self.overwrite and any(target.exists(name) for name in ROOT_FILES):
                raise InputError(f"{self.path} appeared during the run. Give --overwrite.")
            for name in ROOT_FILES:
                target.remove(name)
            target.remove()
            self.store.copy([key for key, _ in self.store.files()], target)
            work.put("copied", b"")
        for name, document in work.get_json("root.json").items():
            target.put_json(name, document)

    def discard(self) -> None:
        target = Folder(self.path)
        ours = self.in_place and Folder(self.work).exists("place.json")
        if ours and not any(target.exists(name) for name in ROOT_FILES):
            target.remove()
        super().discard()


def plan_zarr(request: Request) -> Output:
    """A `.zarr` output has the input's layout if that is Zarr, and is else a bare array."""
    layout = request.info.meta.get("storage", {}).get("zarr_layout")
    if request.path.lower().endswith(".ome.zarr") or layout == "ome":
        from bilatdask.formats.zarr.ome_write import OmeZarrOutput

        return OmeZarrOutput(request)
    if layout == "group":
        from bilatdask.formats.zarr.groups import GroupOutput

        return GroupOutput(request)
    return ZarrOutput(request)
