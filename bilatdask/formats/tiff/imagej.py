"""ImageJ's hyperstacks: scale, display tables, labels and overlays."""

from typing import Any

import numpy as np

from bilatdask.formats.dims import axis_of, scale_of
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.records import typed, untyped
from bilatdask.formats.units import convert, short

_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order")
_SCALE = (
    "unit",
    "yunit",
    "zunit",
    "spacing",
    "finterval",
    "tunit",
    "xorigin",
    "yorigin",
    "zorigin",
)


def describe(info: ImageInfo, found: dict[str, Any], dots: dict[str, float]) -> ImageInfo:
    spacing, units, origin = {}, {}, {}
    unit = short(found.get("unit"))
    sizes = {dim: 1 / count for dim, count in dots.items()}
    if unit or "spacing" in found or set(sizes.values()) - {1}:
        sizes = {"z": abs(found.get("spacing", 1.0)), "y": 1.0, "x": 1.0, **sizes}
        for dim in (dim for dim in "zyx" if dim in info.dims and sizes[dim]):
            spacing[dim] = float(f"{sizes[dim]:.9g}")
            units[dim] = short(found.get(f"{dim}unit")) or unit
            if f"{dim}origin" in found:
                origin[dim] = -found[f"{dim}origin"] * spacing[dim]
    if found.get("finterval") and "t" in info.dims:
        spacing["t"], units["t"] = float(found["finterval"]), short(found.get("tunit", "s"))
    rest = {key: value for key, value in found.items() if key not in _LAYOUT + _SCALE}
    return info.replace(
        format="ImageJ TIFF",
        spacing=spacing,
        units={dim: unit for dim, unit in units.items() if unit},
        origin=origin,
        channels=_channels(found, info.sizes.get("c", 0)),
    ).with_meta(imagej=typed({"sizes": info.sizes, "entries": rest}) if rest else None)


def _channels(found: dict[str, Any], count: int) -> tuple[dict[str, str], ...]:
    channels: list[dict[str, str]] = [{} for _ in range(count)]
    for channel, table in zip(channels, found.get("LUTs", ()), strict=False):
        if np.shape(table) == (3, 256):
            channel["color"] = bytes(table[:, -1]).hex().upper()
    labels = found.get("Labels")
    for channel, label in zip(channels, labels if isinstance(labels, list) else (), strict=False):
        if label:
            channel["name"] = label.splitlines()[0]
    return tuple(channels) if any(channels) else ()


def entries(info: ImageInfo, axes: str) -> tuple[dict[str, Any], dict[str, float]]:
    """tifffile's `metadata` for a hyperstack, and the pixels for each unit along y and x."""
    stored = untyped(info.meta.get("imagej", {}))
    found = stored.get("entries", {})
    if stored.get("sizes") != info.sizes:  # Labels, tables and overlays belong to planes.
        found = {k: v for k, v in found.items() if k in ("Info", "Properties") or k.islower()}
    dots, unit = {}, scale_of(info, axis_of(info, "x"))[1]
    for letter in "zyx":
        size, own, origin = scale_of(info, axis_of(info, letter))
        if size is None:
            continue
        if origin:
            found[f"{letter}origin"] = -origin / size
        if own and convert(size, own, unit) is None:
            found[f"{letter}unit"] = own
        dots[letter] = convert(size, own, unit) or size
    if unit:
        found["unit"] = unit.encode("ascii", "backslashreplace").decode()
    if "z" in dots:
        found["spacing"] = dots.pop("z")
    interval, clock, _ = scale_of(info, axis_of(info, "t"))
    if interval:
        found["finterval"] = interval
        found |= {"tunit": clock} if clock not in (None, "s") and clock.isascii() else {}
    if "C" in axes and info.channels:
        found = {"mode": "composite", **_channel_entries(info), **found}
    return {**found, "axes": axes}, {dim: 1 / size for dim, size in dots.items()}


def _channel_entries(info: ImageInfo) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if any("color" in channel for channel in info.channels):
        colours = (bytes.fromhex(channel.get("color", "FFFFFF")) for channel in info.channels)
        ramps = (np.outer(list(colour), np.arange(256)) // 255 for colour in colours)
        found["LUTs"] = [ramp.astype(np.uint8) for ramp in ramps]
    if any("name" in channel for channel in info.channels):
        planes = [info.shape[a] for k in "tz" if (a := axis_of(info, k)) is not None]
        found["Labels"] = [channel.get("name", "") for channel in info.channels] * int(
            np.prod(planes)
        )
    return found
