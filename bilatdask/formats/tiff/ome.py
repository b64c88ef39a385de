"""OME-XML. An output has the input's document, with only its pixels described anew."""

import math
import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from bilatdask.formats.dims import axis_of, scale_of
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.units import convert, ome_symbol, short

# These point at images that an output of one image does not have.
_OF_OTHER_IMAGES = ("Image", "Plate", "Screen", "Dataset", "Project", "Folder", "BinaryOnly")
_PIXEL_DATA = ("TiffData", "BinData", "MetadataOnly")
_SCALES = {"x": "PhysicalSizeX", "y": "PhysicalSizeY", "z": "PhysicalSizeZ", "t": "TimeIncrement"}


def _named(parent: Element, *names: str) -> list[Element]:
    return [child for child in parent if child.tag.rpartition("}")[2] in names]


def _text(root: Element) -> str:
    """The document in ASCII, with OME's as its default namespace, as readers expect."""
    space = root.tag[: root.tag.find("}") + 1]
    for element in root.iter():
        element.tag = element.tag.removeprefix(space)
    if space:
        root.set("xmlns", space[1:-1])
    body = ElementTree.tostring(root, encoding="us-ascii", xml_declaration=False).decode()
    return f'<?xml version="1.0" encoding="UTF-8"?>{body}'


def _number(element: Element, name: str) -> float | None:
    try:
        value = float(element.get(name, "nan"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def describe(info: ImageInfo, xml: str, index: int) -> ImageInfo:
    """The info with the scale, position and channels of one image of a document."""
    root = ElementTree.fromstring(xml)
    images = _named(root, "Image")
    stored = [one for one in images if one.find("{*}Pixels/{*}TiffData") is not None] or images
    if index >= len(stored):
        return info
    image = stored[index]
    pixels = _named(image, "Pixels")[0]
    spacing, units, origin = {}, {}, {}
    for dim, name in _SCALES.items():
        if dim in info.dims and (size := _number(pixels, name)):
            spacing[dim] = abs(size)
            units[dim] = short(pixels.get(f"{name}Unit", "s" if dim == "t" else "um"))
    places = [(plane, "Position") for plane in _named(pixels, "Plane")[:1]]
    for element, prefix in [(label, "") for label in _named(image, "StageLabel")] + places:
        for dim in set("zyx") & set(info.dims):
            if (value := _number(element, prefix + dim.upper())) is not None:
                unit = short(element.get(f"{prefix}{dim.upper()}Unit"))
                origin[dim] = convert(value, unit, units.get(dim, "um")) or value
    channels = tuple(map(_channel, _named(pixels, "Channel")))
    fits = any(channels) and len(channels) == info.sizes.get("c", 1) and "s" not in info.dims
    for other in _named(root, *_OF_OTHER_IMAGES) if len(images) > 1 else ():
        if other is not image:
            root.remove(other)
    located = set(_named(pixels, *_PIXEL_DATA))
    pixels[:] = [child for child in pixels if child not in located]
    root.attrib.pop("UUID", None)
    return info.replace(
        format="OME-TIFF" if info.format == "TIFF" else info.format,
        spacing=spacing,
        units={dim: unit for dim, unit in units.items() if unit},
        origin=origin,
        channels=channels if fits else (),
    ).with_meta(ome_xml=_text(root))


def _channel(element: Element) -> dict[str, str]:
    channel = {"name": name} if (name := element.get("Name")) else {}
    if (colour := _number(element, "Color")) is not None:
        channel["color"] = f"{int(colour) % 2**32 >> 8:06X}"
    return channel


def document(info: ImageInfo, dtype: Any, shape: Any, axes: str, pages: Any) -> str:
    """The OME-XML of an output, whose `pages` have tifffile's stored shape."""
    from tifffile import OmeXml

    fresh = OmeXml(Creator="bilatdask")
    fresh.addimage(dtype, shape, pages, axes=axes)
    root = ElementTree.fromstring(fresh.tostring())
    pixels = _named(_named(root, "Image")[0], "Pixels")[0]
    original = _original(info, pixels)
    if original is None:
        _describe_channels(info, pixels)
        _place_planes(info, pixels)
        if text := info.meta.get("tiff", {}).get("270"):
            description = Element(pixels.tag.replace("Pixels", "Description"))
            description.text = _printable(text)
            _named(root, "Image")[0].insert(0, description)
    else:
        root, pixels = original
    for letter, name in _SCALES.items():
        size, unit, _ = scale_of(info, axis_of(info, letter))
        known = ome_symbol(unit) and (convert(1, unit, "s") is not None) == (letter == "t")
        if size and (known or letter != "t"):
            pixels.set(name, repr(float(size)))
            pixels.set(f"{name}Unit", (known and ome_symbol(unit)) or "reference frame")
    return _text(root)


def _original(info: ImageInfo, fresh: Element) -> tuple[Element, Element] | None:
    """The input's document and its Pixels, made to describe the new pages, if the planes match."""
    if "ome_xml" not in info.meta:
        return None
    root = ElementTree.fromstring(info.meta["ome_xml"])
    pixels = _named(_named(root, "Image")[0], "Pixels")[0]
    if any(pixels.get(size) != fresh.get(size) for size in ("SizeZ", "SizeC", "SizeT")):
        return None
    if pixels.get("Type") != fresh.get("Type"):
        pixels.attrib.pop("SignificantBits", None)
    pixels.attrib.pop("Interleaved", None)
    pixels.attrib.update({**fresh.attrib, "ID": pixels.get("ID", "Pixels:0"), "BigEndian": "false"})
    space = pixels.tag.removesuffix("Pixels")
    for place, data in enumerate(_named(fresh, "TiffData"), len(_named(pixels, "Channel"))):
        pixels.insert(place, Element(f"{space}TiffData", data.attrib))
    if "crop" in info.meta:
        _place_planes(info, pixels)
    return root, pixels


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", text)


def _describe_channels(info: ImageInfo, pixels: Element) -> None:
    for element, channel in zip(_named(pixels, "Channel"), info.channels, strict=False):
        if "name" in channel:
            element.set("Name", _printable(channel["name"]))
        if "color" in channel:
            colour = bytes.fromhex(f"{channel['color']}FF")
            element.set("Color", str(int.from_bytes(colour, signed=True)))


def _place_planes(info: ImageInfo, pixels: Element) -> None:
    """State each plane's position, if the image has one."""
    scales = {letter: scale_of(info, axis_of(info, letter)) for letter in "zyx"}
    if not any(origin for _, _, origin in scales.values()):
        return
    planes = _named(pixels, "Plane")
    if not planes:
        counts = {"C": len(_named(pixels, "Channel"))}
        counts |= {letter: int(pixels.get(f"Size{letter}", 1)) for letter in "ZT"}
        tag = pixels.tag.replace("Pixels", "Plane")
        planes = [
            Element(tag, TheZ=str(z), TheT=str(t), TheC=str(c))
            for t in range(counts["T"])
            for c in range(counts["C"])
            for z in range(counts["Z"])
        ]
        pixels.extend(planes)
    for plane in planes:
        for letter, (size, unit, origin) in scales.items():
            if origin is not None:
                depth = int(plane.get("TheZ", 0)) * (size or 0) if letter == "z" else 0
                plane.set(f"Position{letter.upper()}", repr(float(origin + depth)))
                plane.set(f"Position{letter.upper()}Unit", ome_symbol(unit) or "reference frame")
