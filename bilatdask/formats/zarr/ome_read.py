"""Reading OME-Zarr: one image, or one of a bioformats2raw collection or a plate."""

import re
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.records import IMAGE_KEY, checked_record, with_records
from bilatdask.formats.source import Choice, Source, pick
from bilatdask.formats.tiff import ome as ome_xml
from bilatdask.formats.units import short
from bilatdask.formats.zarr.nodes import Node, load_node
from bilatdask.formats.zarr.read import ZarrSource, array_info

COLLECTIONS = ("bioformats2raw.layout", "plate", "well")
_LETTERS = {"time": "t", "channel": "c"}


def ome_attrs(node: Node) -> dict[str, Any]:
    """OME's attributes, which version 0.5 moved under one key."""
    inner = node.attrs.get("ome")
    return inner if isinstance(inner, dict) else node.attrs


def is_ome(node: Node) -> bool:
    found = ome_attrs(node)
    return isinstance(found.get("multiscales"), list) or any(key in found for key in COLLECTIONS)


def _child(node: Node, key: object) -> Node:
    key = str(key).strip("/")
    inside = ".." not in key.split("/")
    if not inside or (child := load_node(node.folder / key)) is None:
        raise InputError(f"{node.folder.root} is incomplete: it has no {key!r}. Copy it again.")
    return child


def _images(root: Node) -> list[str]:
    """The paths of a collection's images."""
    found = ome_attrs(root)
    if "plate" in found:
        wells = [well["path"] for well in found["plate"]["wells"]]
        return [f"{well}/{image}" for well in wells for image in _images(_child(root, well))]
    if "well" in found:
        return [image["path"] for image in found["well"]["images"]]
    index = load_node(root.folder / "OME")
    listed = index and ome_attrs(index).get("series")
    return listed or sorted(filter(str.isdecimal, root.folder.names()), key=int)


def open_ome(root: Node, choice: Choice) -> Source:
    path, group, count, index = root.folder.root, root, 1, 0
    if choice.variable is not None:
        raise InputError(f"{path} is OME-Zarr, which has no variables. Use --series and --level.")
    if "multiscales" not in ome_attrs(root):
        if not (images := _images(root)):
            raise InputError(f"{path} is a collection that holds no image.")
        count, index = len(images), pick(path, "series", choice.series, len(images))
        group = _child(root, images[index])
    pyramids = ome_attrs(group)["multiscales"]
    if group is root:
        count, index = len(pyramids), pick(path, "series", choice.series, len(pyramids))
    pyramid = pyramids[index if group is root else 0]
    version = str(ome_attrs(group).get("version") or pyramid.get("version") or "0.4")
    if tuple(map(int, re.findall(r"\d+", version)[:2])) > (0, 5):
        raise InputError(f"{path} is OME-Zarr {version}; up to 0.5 is read. Convert it to 0.5.")
    number = pick(path, "level", choice.level, len(pyramid["datasets"]))
    nodes = [_child(group, dataset["path"]) for dataset in pyramid["datasets"][number:]]
    info = _with_axes(array_info(nodes[0], f"OME-Zarr {version}"), pyramid, number, path)
    info = _with_channels(info, ome_attrs(group).get("omero") or {})
    if group is not root and not number:
        info = _with_collection(info, root, index)
    if count > 1 and choice.series is None:
        info = info.with_note(f"it is the first of {count} images; --series picks another")
    attrs = dict(group.attrs)
    own = checked_record(attrs.get(IMAGE_KEY), path) or {}
    if own.get("samples") and "c" in info.dims:
        dims = tuple("s" if dim == "c" else dim for dim in info.dims)
        info = info.replace(dims=dims, channels=())
    info = with_records(info, attrs, path)
    if number:  # What the record says of positions is true of the full resolution only.
        meta = {k: v for k, v in info.meta.items() if k not in ("geo", "nifti", "mrc", "cf")}
        info = info.replace(meta=meta)
    levels = {str(one["path"]).strip("/").split("/")[0] for p in pyramids for one in p["datasets"]}
    storage = {
        **info.meta["storage"],
        "zarr_layout": "ome",
        "levels": [list(node.shape) for node in nodes],
        "path": None if number else group.folder.root,
        "members": [
            name
            for name, member in group.children().items()
            if name not in levels and ome_attrs(member).get("labels") != []  # Not valid if empty.
        ],
    }
    kept = {"attrs": attrs, "multiscale": {**pyramid, "datasets": pyramid["datasets"][number:]}}
    info = info.replace(levels=len(nodes)).with_meta(ome_zarr=kept, storage=storage)
    return ZarrSource(path, info, nodes[0])


def affine(transforms: Any, ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """The scale and the translation of a list of coordinate transformations."""
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for step in transforms or ():
        if "scale" in step:
            scale, shift = scale * step["scale"], shift * step["scale"]
        elif "translation" in step:
            shift = shift + step["translation"]
    return scale, shift


def axes_of(pyramid: dict[str, Any], ndim: int) -> list[dict[str, Any]]:
    """The axes, also as the versions before 0.4 state or imply them."""
    axes = pyramid.get("axes") or list("tczyx"[-ndim:])
    return [{"name": axis} if isinstance(axis, str) else axis for axis in axes]


def dims_of(axes: list[dict[str, Any]]) -> tuple[str, ...]:
    """Our names: an axis's type says more than what it is called."""
    dims = [_LETTERS.get(axis.get("type", ""), axis["name"]) for axis in axes]
    space = [place for place, axis in enumerate(axes) if axis.get("type") == "space"]
    if not {dims[place].lower() for place in space} <= set("zyx"):
        for place, letter in zip(reversed(space), "xyz", strict=False):
            dims[place] = letter
    return tuple(dim.lower() if len(dim) == 1 else dim for dim in dims)


def _with_axes(info: ImageInfo, pyramid: dict[str, Any], number: int, path: str) -> ImageInfo:
    axes = axes_of(pyramid, info.ndim)
    if len(axes) != info.ndim:
        raise InputError(f"{path} is damaged: it names {len(axes)} axes for shape {info.shape}.")
    owners = (pyramid["datasets"][number], pyramid)
    steps = [step for owner in owners for step in owner.get("coordinateTransformations") or ()]
    dims, (scale, shift) = dims_of(axes), affine(steps, info.ndim)
    units = {d: short(axis["unit"]) for d, axis in zip(dims, axes, strict=True) if axis.get("unit")}
    sizes = dict(zip(dims, np.abs(scale).tolist(), strict=True))
    # Scale is required, so ones without a unit are how a file says that it does not know.
    spaced = any(sizes.get(dim, 1) != 1 or dim in units for dim in "zyx")
    known = [d for d in dims if d in units or sizes[d] != 1 or (spaced and d in tuple("zyx"))]
    return info.replace(
        dims=dims,
        spacing={dim: sizes[dim] for dim in known if sizes[dim]},
        units=units,
        origin={dim: at for dim, at in zip(dims, shift.tolist(), strict=True) if at},
    )


def _with_channels(info: ImageInfo, omero: dict[str, Any]) -> ImageInfo:
    channels = []
    for entry in omero.get("channels") or ():
        channel = {"name": str(entry["label"])} if entry.get("label") else {}
        if colour := re.fullmatch(r"#?([0-9A-F]{6})(..)?", str(entry.get("color")).upper()):
            channel["color"] = colour[1]
        channels.append(channel)
    fits = any(channels) and len(channels) == info.sizes.get("c", 1)
    return info.replace(channels=tuple(channels)) if fits else info


def _with_collection(info: ImageInfo, root: Node, index: int) -> ImageInfo:
    """The image's part of the OME-XML that bioformats2raw keeps for the whole collection."""
    with suppress(ParseError, IndexError):
        if xml := root.folder.get("OME/METADATA.ome.xml"):
            found = ome_xml.describe(info, xml.decode(errors="replace"), index)
            if not info.spacing and set(found.spacing.values()) - {1}:
                info = info.replace(spacing=found.spacing, units=found.units)
            channels = info.channels or found.channels
            return info.replace(channels=channels).with_meta(ome_xml=found.meta.get("ome_xml"))
    return info
