"""Writing OME-Zarr: the image, its pyramid built anew, and all else as the input had it."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from bilatdask.chunked.threads import Mapper
from bilatdask.formats.boxes import Box
from bilatdask.formats.dims import arrangement, role, scale_of
from bilatdask.formats.output import Request
from bilatdask.formats.pyramid import Step, build_levels, halvings, steps_like
from bilatdask.formats.records import (
    FORMAT_VERSION,
    IMAGE_KEY,
    PROVENANCE_KEY,
    image_record,
    jsonable,
    untyped,
)
from bilatdask.formats.source import arrange, arrange_box, arrange_shape
from bilatdask.formats.storage import Folder
from bilatdask.formats.units import convert, ngff_name
from bilatdask.formats.zarr.chunks import ChunkArray
from bilatdask.formats.zarr.nodes import array_documents, group_documents
from bilatdask.formats.zarr.ome_read import affine, axes_of, dims_of
from bilatdask.formats.zarr.write import ZarrOutput

_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_SAMPLES = {"red": "FF0000", "green": "00FF00", "blue": "0000FF"}


class OmeZarrOutput(ZarrOutput):
    """Version 0.4 for an input in Zarr v2, and else 0.5. Axes are in OME's order, tczyx."""

    format = "OME-Zarr"

    def _plan(self, request: Request) -> None:
        super()._plan(request)
        info, stored = self.info, self.info.meta.get("storage", {})
        places = zip("tczyx", arrangement(info, "tczyx", self.format), strict=True)
        used = {letter: axis for letter, axis in places if axis is not None or letter in "yx"}
        self.letters, self.places = "".join(used), tuple(used.values())
        self.shape = arrange_shape(info.shape, self.places)
        shapes = stored.get("levels", [])
        like_input = bool(shapes) and tuple(shapes[0]) == info.shape
        if like_input and (shapes[1:] or stored.get("zarr_layout") == "ome"):
            self.steps = steps_like([arrange_shape(shape, self.places) for shape in shapes])
        else:
            self.steps = halvings(
                self.shape, self._sizes(), info.levels if info.levels > 1 else None
            )
        self.members = stored.get("members", []) if stored.get("path") else []
        if stored.get("members") and not self.members:
            self.warnings.append(f"{', '.join(stored['members'])} fit the full image only")
        for letter, axis in used.items():
            if axis is not None and letter == "z" and role(info.dims[axis]) != "z":
                self.warnings.append(f"the axis {info.dims[axis]} is stored as z")

    def _sizes(self) -> dict[int, float]:
        """The axes to halve, and their pixels' relative sizes. Depth counts only if it is known."""
        axes = {k: a for k, a in zip(self.letters, self.places, strict=True) if k in "zyx"}
        scales = {self.letters.index(k): scale_of(self.info, axis) for k, axis in axes.items()}
        unit = scales[len(self.letters) - 1][1]
        sizes = {p: size and (convert(size, u, unit) or size) for p, (size, u, _) in scales.items()}
        if all(sizes.values()):
            return sizes  # type: ignore[return-value]
        return {self.letters.index(letter): 1.0 for letter in "yx"}

    def _level(self, number: int) -> ChunkArray:
        shape = self.steps[number - 1].shape if number else self.shape
        unit = arrange_shape(self.chunks, self.places)
        inner = arrange_shape(self.inner, self.places) if self.inner else unit
        inner = tuple(np.minimum(inner, shape).tolist()) if number and not self.inner else inner
        shards = unit if self.inner else None
        return self._array(str(number), shape=shape, chunks=inner, shards=shards)

    def _store(self, box: Box, values: np.ndarray) -> None:
        self._level(0).write(arrange_box(box, self.places), arrange(values, self.places))

    def _documents(self, map: Mapper) -> dict[str, Any]:
        levels = [self._level(number) for number in range(len(self.steps) + 1)]
        # A level is read only where it was written: a chunk that is absent has been lost.
        build_levels([replace(one, fill=None) for one in levels], self.steps, self.info.nodata, map)
        kept = copy.deepcopy(self.info.meta.get("ome_zarr", {}))
        pyramid = self._pyramid(kept.get("multiscale", {}))
        names = tuple(axis["name"] for axis in pyramid["axes"])
        for number, level in enumerate(levels):
            self._put(str(number), array_documents(level, self.version, names, {}))
        for name in self.members:
            origin = Folder(self.info.meta["storage"]["path"]) / name
            for key, _ in origin.files():
                (self.store / name).put(key, origin.get(key))
        attrs = {**jsonable(untyped(self.info.meta.get("attrs", {}))), **kept.get("attrs", {})}
        ome = attrs.setdefault("ome", {}) if self.version == 3 else attrs
        (ome if self.version == 3 else pyramid)["version"] = "0.5" if self.version == 3 else "0.4"
        ome["multiscales"] = [pyramid]
        if omero := self._omero(ome.pop("omero", None), levels[-1]):
            ome["omero"] = omero
        return group_documents(self.version, {**attrs, **self._records()})

    def _records(self) -> dict[str, Any]:
        skip = ("ome_zarr", "spacing", "origin", "channels")
        info = self.info.replace(units=self._odd_units())
        if cf := info.meta.get("cf"):  # Its names go by place, and the axes may have moved.
            moved = zip(self.letters, self.places, strict=True)
            dims = [letter if axis is None else cf["dims"][axis] for letter, axis in moved]
            info = info.with_meta(cf={**cf, "dims": dims})
        record = image_record(info, skip)
        if self._is_colour():
            record |= {"format_version": FORMAT_VERSION, "samples": True}
        return {PROVENANCE_KEY: self.provenance, **({IMAGE_KEY: record} if record else {})}

    def _odd_units(self) -> dict[str, str]:
        """By letter, the units that OME-Zarr has no name for."""
        units = (scale_of(self.info, axis)[1] for axis in self.places)
        return {k: u for k, u in zip(self.letters, units, strict=True) if u and not _unit(k, u)}

    def _is_colour(self) -> bool:
        axis = self.places[self.letters.index("c")] if "c" in self.letters else None
        return axis is not None and role(self.info.dims[axis]) == "s"

    def _pyramid(self, old: dict[str, Any]) -> dict[str, Any]:
        ndim, scales = len(self.letters), [scale_of(self.info, axis) for axis in self.places]
        old_axes = axes_of(old, ndim) if old else []
        same_axes = dims_of(old_axes) == tuple(self.letters)
        axes = []
        for place, (letter, (_, unit, _)) in enumerate(zip(self.letters, scales, strict=True)):
            axis = {"name": letter, "type": _TYPES[letter]}
            axis |= {"unit": name} if (name := _unit(letter, unit)) else {}
            axes.append(axis | (old_axes[place] if same_axes else {}))
        scale = np.array([size or 1.0 for size, _, _ in scales])
        shift = np.array([origin or 0.0 for _, _, origin in scales])
        pyramid = {**old, "name": old.get("name", "image"), "axes": axes}
        if same_axes and self._same_grid(old, scale, shift):
            datasets = old["datasets"]
        else:
            pyramid.pop("coordinateTransformations", None)
            datasets = _datasets(scale, shift, self.steps)
        pyramid["datasets"] = [{**one, "path": str(n)} for n, one in enumerate(datasets)]
        if self.steps:
            pyramid["type"] = "mean"
            pyramid["metadata"] = {"description": "Means of blocks, missing pixels left out."}
        pyramid.pop("version", None)
        return pyramid

    def _same_grid(self, old: dict[str, Any], scale: np.ndarray, shift: np.ndarray) -> bool:
        """Whether the input's transformations are true of every level that is written."""
        shapes = [list(self.shape), *(list(step.shape) for step in self.steps)]
        if shapes != self.info.meta.get("storage", {}).get("levels"):
            return False
        if not all("coordinateTransformations" in dataset for dataset in old["datasets"]):
            return False
        owners = (old["datasets"][0], old)
        steps = [step for one in owners for step in one.get("coordinateTransformations") or ()]
        return np.allclose(affine(steps, len(scale)), (scale, shift), rtol=1e-9, atol=0)

    def _omero(self, old: Any, smallest: ChunkArray) -> dict[str, Any] | None:
        """The channels' names, colours and display ranges."""
        count = self.shape[self.letters.index("c")] if "c" in self.letters else 1
        if old and len(old.get("channels", ())) == count:
            return old
        channels = list(self.info.channels)
        if self._is_colour() and count - self.info.alpha == 3 and not channels:
            channels = [{"name": name, "color": colour} for name, colour in _SAMPLES.items()]
            channels += [{"name": "alpha"}] * self.info.alpha
        if len(channels) != count:
            return None
        entries = [
            {
                "label": channel.get("name", f"channel {index}"),
                "color": channel.get("color", "FFFFFF"),
                "active": channel.get("name") != "alpha",
                "window": self._window(smallest, index),
            }
            for index, channel in enumerate(channels)
        ]
        return {**(old or {}), "channels": entries, "rdefs": {"model": "color"}}

    def _window(self, level: ChunkArray, channel: int) -> dict[str, float]:
        """A display range from the middle of the smallest level."""
        box = []
        for letter, size in zip(self.letters, level.shape, strict=True):
            reach = min(size, 1024 if letter in "yx" else 1)
            start = channel if letter == "c" else (size - reach) // 2
            box.append(slice(start, start + reach))
        values = level.read(tuple(box))
        values = values[np.isfinite(values) & (values != self.info.nodata)]
        low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
        if self.dtype.kind == "f":
            return {"min": low, "max": high, "start": low, "end": high}
        least, most = float(np.iinfo(self.dtype).min), float(np.iinfo(self.dtype).max)
        low, high = (least, most) if self._is_colour() and self.dtype == "u1" else (low, high)
        return {"min": least, "max": most, "start": low, "end": high}


def _unit(letter: str, unit: str | None) -> str | None:
    fits = letter != "c" and convert(1, unit, "s" if letter == "t" else "m")
    return ngff_name(unit) if fits else None


def _datasets(scale: np.ndarray, shift: np.ndarray, steps: list[Step]) -> list[dict[str, Any]]:
    datasets = []
    for factors in (np.ones(len(scale)), *(np.array(step.factors) for step in steps)):
        # A mean lies at the centre of its block.
        scale, shift = scale * factors, shift + scale * (factors - 1) / 2
        transforms = [{"type": "scale", "scale": scale.tolist()}]
        transforms.append({"type": "translation", "translation": shift.tolist()})
        datasets.append({"coordinateTransformations": transforms})
    return datasets
