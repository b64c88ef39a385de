"""What the tags of a TIFF say of one of its images."""

from typing import Any

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC

from bilatdask.formats.image import ImageInfo, usable_nodata
from bilatdask.formats.records import (
    IMAGE_KEY,
    checked_record,
    typed,
    with_records,
)
from bilatdask.formats.tiff import geo, imagej, ome, vendors

# A tag of the range that TIFF leaves to private use: JSON, with provenance and axis names.
RECORD_TAG = 65100
ORIENTATION_TAG, XMP_TAG, NODATA_TAG = 274, 700, 42113
# Document name, make, model, page name, date, artist, host and copyright.
_TEXT_TAGS = (269, 271, 272, 285, 306, 315, 316, 33432)
_UNITS = {2: 25400.0, 3: 1e4, 4: 1e3, 5: 1.0}  # In micrometres.
_MODELS = {
    PHOTOMETRIC.MINISWHITE: "miniswhite",
    PHOTOMETRIC.SEPARATED: "cmyk",
    PHOTOMETRIC.YCBCR: "ycbcr",
    PHOTOMETRIC.CIELAB: "cielab",
    PHOTOMETRIC.ICCLAB: "icclab",
}
_JPEG = (6, 7, 33003, 33005, 34892)


def describe(
    file: tifffile.TiffFile, levels: list[Any], index: int, number: int
) -> tuple[ImageInfo, tuple[int, ...], np.ndarray | None]:
    """The info of a level, its stored shape, and the palette that its values index, if any."""
    series, level = levels[0], levels[number]
    key, path = series.keyframe, file.filehandle.path
    shapes = [
        (*one.shape[1:], one.shape[0]) if is_turned(one, series) else tuple(one.shape)
        for one in levels[number:]
    ]
    dtype = np.dtype(np.uint8 if level.dtype == bool else level.dtype)
    info = ImageInfo(series.shape, dtype, _dims(series), levels=len(shapes), format="TIFF")
    info = _with_colours(info, key)
    if series.kind == "ome":
        info = ome.describe(info, file.ome_metadata or "", index)
    elif file.is_imagej:
        info = imagej.describe(info, file.imagej_metadata or {}, resolution(key))
    else:
        info = _with_resolution(info, key)
    info = vendors.describe(info, file, key)
    info = geo.describe(_with_tags(info, key, series.kind), key, path)
    record = checked_record(key.tags.valueof(RECORD_TAG), path) or {}
    info = _with_record(info, record, path)
    if number:
        info = _at_level(info, tuple(series.shape), shapes[0])
    storage = {
        "tiff": series.kind if series.kind != "generic" or not file.is_imagej else "imagej",
        "tiled": key.is_tiled,
        "compression": {1: "none", 50000: "zstd"}.get(int(key.compression), "deflate"),
        "levels": [list(shape) for shape in shapes if len(shape) == info.ndim],
        "premultiplied": key.extrasamples[-1:] == (EXTRASAMPLE.ASSOCALPHA,),
        "nan": "nan" in str(key.tags.valueof(NODATA_TAG)).lower(),
    }
    info, shape = info.with_meta(storage=storage), info.shape
    if key.colormap is None or key.samplesperpixel > 1:
        return info, shape, None
    shown = file.is_imagej or series.kind == "ome" or key.photometric != PHOTOMETRIC.PALETTE
    if shown or dtype.itemsize > 1:
        return info.with_meta(colormap=typed(key.colormap)), shape, None
    info, palette = _expanded(info, key.colormap)
    return info, shape, palette


def is_turned(level: Any, full: Any) -> bool:
    """Whether a level has its bands in planes and the image has not, as in GDAL's .ovr files."""
    return (level.axes, full.axes) == ("SYX", "YXS")


def _dims(series: Any) -> tuple[str, ...]:
    key = series.keyframe
    grey = key.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
    # Grey samples are a scene's bands, which have nothing to do with each other.
    bands = grey and not _has_alpha(key) and "C" not in series.axes
    names = {**tifffile.TIFF.AXES_NAMES, **{letter: letter.lower() for letter in "TCZYX"}}
    names |= {"S": "c" if bands else "s", "I": "", "Q": ""}
    return tuple(names.get(letter, "") for letter in series.axes)


def _has_alpha(key: Any) -> bool:
    return key.extrasamples[-1:] in ((EXTRASAMPLE.ASSOCALPHA,), (EXTRASAMPLE.UNASSALPHA,))


def _with_colours(info: ImageInfo, key: Any) -> ImageInfo:
    model = _MODELS.get(key.photometric)
    if model == "ycbcr" and key.compression in _JPEG:
        model = None  # The decoder gives RGB.
    bits = key.bitspersample
    partial = isinstance(bits, int) and bits < 8 * info.dtype.itemsize and info.dtype.kind == "u"
    depth = {"bits": bits, "top": 2**bits - 1} if partial else None
    return info.replace(alpha=_has_alpha(key)).with_meta(photometric=model, depth=depth)


def resolution(key: Any) -> dict[str, float]:
    """Pixels for each unit along y and x, if the page states both."""
    found = {}
    for dim, tag in (("y", 283), ("x", 282)):
        value = key.tags.valueof(tag)
        if isinstance(value, tuple) and len(value) == 2 and min(value) > 0:
            found[dim] = value[0] / value[1]
    return found if len(found) == 2 else {}


def _with_resolution(info: ImageInfo, key: Any) -> ImageInfo:
    dots, unit = resolution(key), _UNITS.get(key.tags.valueof(296, 2))
    if not (dots and unit):
        return info
    # Coarser than this, a resolution says how to print the picture and not what it shows.
    if unit / dots["x"] > 25 and (unit == _UNITS[2] or unit / dots["x"] > 80):
        return info.with_meta(dpi=[dots[dim] * _UNITS[2] / unit for dim in "xy"])
    spacing = {dim: float(f"{unit / count:.9g}") for dim, count in dots.items()}
    return info.replace(spacing=spacing, units=dict.fromkeys(spacing, "um"))


def _with_tags(info: ImageInfo, key: Any, kind: str) -> ImageInfo:
    tags, texts = key.tags, {}
    for code in _TEXT_TAGS:
        if isinstance(value := tags.valueof(code), str) and value:
            texts[str(code)] = value
    if kind == "shaped":
        description = (key.parent.shaped_metadata or [{}])[0].get("description")
    else:
        description = kind not in ("ome", "imagej") and not key.is_imagej and key.description
    if description and isinstance(description, str):
        texts["270"] = description
    orientation, xmp = tags.valueof(ORIENTATION_TAG), tags.valueof(XMP_TAG)
    nodata = usable_nodata(str(tags.valueof(NODATA_TAG)).replace(",", "."), info.dtype)
    return info.replace(nodata=nodata).with_meta(
        tiff=texts,
        icc=typed(key.iccprofile),
        xmp=typed(xmp.encode() if isinstance(xmp, str) else xmp),
        orientation=int(orientation) if orientation in range(2, 9) else None,
    )


def _with_record(info: ImageInfo, record: dict[str, Any], path: str) -> ImageInfo:
    """Our own record restores the names and the axes of length one that TIFF drops."""
    info = info.with_meta(provenance=record.get("provenance"))
    sizes = record.get("sizes", {})
    if not sizes or [n for n in sizes.values() if n > 1] != [n for n in info.shape if n > 1]:
        return info
    kept = {
        name: {dim: value for dim, value in getattr(info, name).items() if dim in sizes}
        for name in ("spacing", "units", "origin")
    }
    info = info.replace(shape=tuple(sizes.values()), dims=tuple(sizes), **kept)
    return with_records(info, {IMAGE_KEY: record.get("image")}, path)


def _at_level(info: ImageInfo, full: tuple[int, ...], level: tuple[int, ...]) -> ImageInfo:
    """The info of the full image, made that of a lower level over the same field."""
    long = iter([(a, b) for a, b in zip(full, level, strict=True) if a > 1])
    pairs = [next(long) if size > 1 else (1, 1) for size in info.shape]
    factors = {dim: a / b for dim, (a, b) in zip(info.dims, pairs, strict=True) if a != b}
    origin, descending = dict(info.origin), info.meta.get("descending", ())
    for dim in factors.keys() & origin.keys() & info.spacing.keys():
        origin[dim] += (factors[dim] - 1) / 2 * info.spacing[dim] * (-1 if dim in descending else 1)
    return info.replace(
        shape=tuple(size for _, size in pairs),
        spacing={dim: size * factors.get(dim, 1) for dim, size in info.spacing.items()},
        origin=origin,
    ).with_meta(crop={dim: [(factor - 1) / 2, factor] for dim, factor in factors.items()})


def _expanded(info: ImageInfo, colormap: np.ndarray) -> tuple[ImageInfo, np.ndarray]:
    # Entries are of 16 bits, but some programs store 8-bit ones unscaled.
    palette = (colormap.T >> 8 * (colormap.max() > 255)).astype(np.uint8)
    if info.nodata is not None:
        opacity = np.where(np.arange(len(palette)) == info.nodata, 0, 255).astype(np.uint8)
        palette = np.column_stack([palette, opacity])
    expanded = info.replace(
        shape=(*info.shape, palette.shape[1]),
        dims=(*info.dims, "s"),
        alpha=info.nodata is not None,
        nodata=None,
        meta={kind: value for kind, value in info.meta.items() if kind != "depth"},
    )
    return expanded.with_note("its palette is expanded to colours"), palette
