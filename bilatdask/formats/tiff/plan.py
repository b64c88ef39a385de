"""Which kind of TIFF an image becomes, and the tags that say so."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile

from bilatdask.errors import InputError
from bilatdask.formats.dims import axis_of, role, scale_of
from bilatdask.formats.image import ImageInfo, Packing, Shape
from bilatdask.formats.records import FORMAT_VERSION, image_record, untyped
from bilatdask.formats.source import arrange_shape
from bilatdask.formats.tiff import geo, imagej, ome
from bilatdask.formats.tiff.describe import NODATA_TAG, ORIENTATION_TAG, RECORD_TAG, XMP_TAG
from bilatdask.formats.units import convert
from bilatdask.version import __version__

PLAIN, IMAGEJ, OME, GEO = "TIFF", "ImageJ TIFF", "OME-TIFF", "GeoTIFF"
OME_DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
# Many viewers read only strips, but none could scroll through a larger plane of them.
_STRIPPED_PIXELS = 2**26
_MODELS = {"cmyk": ("separated", 4), "miniswhite": ("miniswhite", 1)}


@dataclass(frozen=True)
class Plan:
    """An output's layout.

    Attributes:
        places: the image's axis for each of the file's: those that count pages (and planar
            samples), then y, x and interleaved samples.
        axes: tifffile's letters for the file's axes, less the last if there is no such axis.
        pyramid: whether it has one even if the input has none.
    """

    kind: str
    places: tuple[int | None, ...]
    axes: str
    tiled: bool
    pyramid: bool = False

    @property
    def samples_axis(self) -> int | None:
        return self.places[self.axes.index("S")] if "S" in self.axes else None

    def file_shape(self, shape: Shape) -> Shape:
        return arrange_shape(shape, self.places)[: len(self.axes)]

    def pages(self, shape: Shape) -> int:
        sizes = zip(self.axes, self.file_shape(shape), strict=True)
        return math.prod(size for letter, size in sizes if letter not in "YXS")


def plan_layout(info: ImageInfo, path: str) -> Plan:
    """The kind that the name asks for, or else the input's, or else the plainest that will do."""
    stored = info.meta.get("storage", {})
    colour = axis_of(info, "s")
    others = [axis for axis in range(info.ndim) if axis != colour]
    y, x = axis_of(info, "y"), axis_of(info, "x")
    if y is None or x is None:
        y, x = [None, *others][-2:]
    lead = [axis for axis in others if axis not in (y, x)]
    if y is not None and x is not None and x < y:
        lead.reverse()  # NIfTI's order: x, y, z, t.
    large = math.prod(arrange_shape(info.shape, (y, x))) > _STRIPPED_PIXELS
    kind = _kind(info, path, lead, large)
    if colour is None and lead and kind in (GEO, PLAIN):
        last = lead[-1] == info.ndim - 1 and role(info.dims[-1]) not in ("z", "t")
        if (last or (kind == GEO and len(lead) == 1)) and 1 < info.shape[lead[-1]] < 2**16:
            colour = lead.pop()
    if colour is not None and info.shape[colour] == 1:
        colour = None
    letters = _letters([role(info.dims[axis]) for axis in lead], kind)
    if kind == IMAGEJ:
        lead.sort(key=lambda axis: "tzc".index(role(info.dims[axis])))
        letters = "".join(sorted(letters, key="TZC".index))
    pyramid = kind == OME and (large or stored.get("tiff") == "svs")
    wants_tiles = large or pyramid or kind == GEO or info.levels > 1 or stored.get("tiled", False)
    planar = colour is not None and y is not None and x is not None and max(colour, y) < x
    if planar and kind != IMAGEJ:
        return Plan(kind, (*lead, colour, y, x, None), f"{letters}SYX", wants_tiles, pyramid)
    axes = f"{letters}YX{'S' * (colour is not None)}"
    return Plan(kind, (*lead, y, x, colour), axes, wants_tiles and kind != IMAGEJ, pyramid)


def _kind(info: ImageInfo, path: str, lead: list[int], large: bool) -> str:
    was = info.meta.get("storage", {}).get("tiff")
    if ".ome." in path.lower().rpartition("/")[2][-10:]:
        return OME
    if "geo" in info.meta or "mask" in info.meta:
        return GEO
    roles = [role(info.dims[axis]) for axis in lead]
    named = set(roles) <= set("tzc") and "photometric" not in info.meta
    dtypes = ("uint8", "uint16", "float32", "int16" * (was == "imagej"))
    grey = axis_of(info, "s") is None and info.dtype.name in dtypes
    rgb = info.sizes.get("s") == 3 and info.dtype == np.uint8 and "c" not in roles
    fits_imagej = named and (grey or rgb) and info.levels == 1
    fits_ome = named and info.dtype.name in OME_DTYPES
    if fits_imagej and (was == "imagej" or "imagej" in info.meta):
        return IMAGEJ
    if fits_ome and "ome_xml" in info.meta:
        return OME
    if fits_imagej and "colormap" in info.meta:
        return IMAGEJ
    calibrated = info.channels or (info.spacing and (lead or was == "svs"))
    in_order = roles == sorted(roles, key="tzc".find) and info.dims[-1] != "c"
    if calibrated and fits_imagej and in_order and not large and was != "svs":
        return IMAGEJ
    return OME if calibrated and fits_ome else PLAIN


def _letters(roles: list[str], kind: str) -> str:
    known = {
        name: letter for letter, name in tifffile.TIFF.AXES_NAMES.items() if letter in "APRHEL"
    }
    known |= {"t": "T", "z": "Z", "c": "C"}
    letters = [known.get(name, "Q") for name in roles]
    for place in (place for place, letter in enumerate(letters) if letter == "Q" and kind == OME):
        letters[place] = next((spare for spare in "TZC" if spare not in letters), "Q")
    return "".join(letters)


def colour_options(info: ImageInfo, plan: Plan) -> dict[str, Any]:
    """What every level's pages say of their samples."""
    axis = plan.samples_axis
    count = 1 if axis is None else info.shape[axis]
    is_colour = axis is not None and role(info.dims[axis]) == "s"
    model, base = ("rgb", 3) if is_colour and count - info.alpha >= 3 else ("minisblack", 1)
    if stored := info.meta.get("photometric"):
        own = _MODELS.get(stored, (stored, 3))
        model, base = own if own[1] <= count else (model, base)
    options: dict[str, Any] = {"photometric": model}
    if axis is not None:
        options["planarconfig"] = "contig" if plan.axes.endswith("S") else "separate"
    if count > base:
        premultiplied = info.meta.get("storage", {}).get("premultiplied")
        last = (1 if premultiplied else 2) if info.alpha else 0
        options["extrasamples"] = [0] * (count - base - 1) + [last]
    if model == "ycbcr":
        options["subsampling"] = (1, 1)
    if holds_colormap(info, plan):
        options["colormap"] = untyped(info.meta["colormap"])
        options["photometric"] = "palette" if plan.kind == OME or info.dtype == "u1" else model
    return options


def holds_colormap(info: ImageInfo, plan: Plan) -> bool:
    if "colormap" not in info.meta or "S" in plan.axes:
        return False
    entries = info.meta["colormap"]["shape"][1]
    fitting = info.dtype.kind == "u" and entries == 256**info.dtype.itemsize
    return entries == 256 if plan.kind == IMAGEJ else plan.kind == OME and fitting


def ome_document(info: ImageInfo, plan: Plan, path: str) -> str:
    sizes = dict(zip(plan.axes, shape := plan.file_shape(info.shape), strict=True))
    samples = sizes.get("S", 1)
    planar, mixed = (1, samples) if plan.axes.endswith("S") else (samples, 1)
    pages = (plan.pages(info.shape), planar, 1, sizes["Y"], sizes["X"], mixed)
    try:
        return ome.document(info, info.dtype, shape, plan.axes, pages)
    except tifffile.OmeXmlError as error:
        raise InputError(
            f"{path}: OME-TIFF cannot hold axes {', '.join(info.dims)}: {error}. Write .zarr, or "
            "correct the axes with --dims."
        ) from None


def nodata_tags(info: ImageInfo, packing: Packing | None) -> list[tuple]:
    nodata = packing.fill if packing else info.nodata
    floats = np.dtype(packing.dtype if packing else info.dtype).kind == "f"
    if (
        nodata is None
        and floats
        and (
            info.meta.get("storage", {}).get("nan")
            or (info.packing and info.packing.fill is not None)
        )
    ):
        nodata = math.nan
    return [] if nodata is None else [(NODATA_TAG, "s", 0, repr(nodata), True)]


def first_page_options(
    info: ImageInfo, plan: Plan, packing: Packing | None, provenance: dict[str, Any], path: str
) -> dict[str, Any]:
    """The arguments of `TiffWriter.write` that describe the whole image."""
    meta, texts = info.meta, dict(info.meta.get("tiff", {}))
    description = texts.pop("270", "")
    # Readers take a description that starts so for the layout of a slide, which this is not.
    description = f"From {description}" if description.startswith("Aperio") else description
    options: dict[str, Any] = {"metadata": None, "software": f"bilatdask {__version__}"}
    options |= _resolution(info)
    if plan.kind == OME:
        options["description"] = ome_document(info, plan, path)
    elif plan.kind == IMAGEJ:
        options["metadata"], dots = imagej.entries(info, plan.axes)
        options["metadata"] |= {"Info": description} if description else {}
        if len(dots) == 2:
            options |= {"resolution": (dots["x"], dots["y"]), "resolutionunit": 1}
    elif len(plan.axes.replace("S", "")) > 2:
        options["metadata"] = {"axes": plan.axes} | (
            {"description": description} if description else {}
        )
    elif description:
        options["description"] = description.encode()
    if "icc" in meta:
        options["iccprofile"] = untyped(meta["icc"])
    bands = 1 if plan.samples_axis is None else info.shape[plan.samples_axis]
    tags = geo.tags_for(info, packing, bands) + nodata_tags(info, packing)
    tags += [(int(code), "s", 0, text.encode(), True) for code, text in texts.items()]
    tags += [
        (code, kind, len(data), data, True) for code, kind, data in untyped(meta.get("tags", []))
    ]
    if "orientation" in meta:
        tags.append((ORIENTATION_TAG, "H", 1, meta["orientation"], False))
    if xmp := untyped(meta.get("xmp")):
        tags.append((XMP_TAG, "B", len(xmp), xmp, True))
    if 1 < meta.get("depth", {}).get("top", 0) < 2 ** (8 * info.dtype.itemsize) - 1:
        tags.append((281, "H", bands, [min(meta["depth"]["top"], 65535)] * bands, False))
    record = {
        "format_version": FORMAT_VERSION,
        "provenance": provenance,
        "sizes": _sizes(info, plan),
        "image": image_record(info.replace(meta={}, nodata=None)) if plan.kind != GEO else {},
    }
    return options | {"extratags": [*tags, (RECORD_TAG, "s", 0, json.dumps(record), True)]}


def _sizes(info: ImageInfo, plan: Plan) -> dict[str, int]:
    """The image's axes in the file's order."""
    order = [axis for axis in plan.places if axis is not None]
    return {
        info.dims[axis]: info.shape[axis] for axis in dict.fromkeys([*order, *range(info.ndim)])
    }


def _resolution(info: ImageInfo) -> dict[str, Any]:
    scales = (scale_of(info, axis_of(info, letter)) for letter in "xy")
    sizes = [size and convert(size, unit, "cm") for size, unit, _ in scales]
    if all(size and 1e-9 < size < 1e3 for size in sizes) and "geo" not in info.meta:
        return {"resolution": tuple(1 / size for size in sizes), "resolutionunit": 3}  # type: ignore[operator]
    if len(dpi := info.meta.get("dpi", ())) == 2:
        return {"resolution": tuple(dpi), "resolutionunit": 2}
    return {}
