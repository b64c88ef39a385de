"""GeoTIFF. The tags are carried as they are, so any reader finds the georeferencing unchanged."""

import io
import os
import warnings
from importlib.util import find_spec
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from bilatdask.errors import install_extra
from bilatdask.formats.dims import axis_of
from bilatdask.formats.image import ImageInfo, Packing, usable_nodata

SCALE, TIEPOINTS, MATRIX, KEYS, GDAL, RPC = 33550, 33922, 34264, 34735, 42112, 50844
_TYPES = {
    SCALE: "d",
    TIEPOINTS: "d",
    MATRIX: "d",
    KEYS: "H",
    34736: "d",
    34737: "s",
    GDAL: "s",
    RPC: "d",
}
_MODEL_KEY, _RASTER_KEY, _GEOGRAPHIC_KEY, _PROJECTED_KEY, _UNIT_KEY = 1024, 1025, 2048, 3072, 3076
_UNITS = {9001: "m", 9002: "ft", 9003: "ft", 9036: "km"}


def _tags(page: Any) -> dict[int, Any]:
    found = {code: page.tags.valueof(code) for code in _TYPES if code in page.tags}
    texts = {c: v.decode(errors="replace") for c, v in found.items() if isinstance(v, bytes)}
    found |= texts
    return {c: v if isinstance(v, str) else np.ravel(v).tolist() for c, v in found.items()}


def _keys(tags: dict[int, Any]) -> dict[int, int]:
    directory = tags.get(KEYS, [])
    rows = (directory[start : start + 4] for start in range(4, len(directory) - 3, 4))
    return {key: value for key, where, _, value in rows if not where}


def _matrix(tags: dict[int, Any]) -> np.ndarray | None:
    """The 4 x 4 matrix from raster to map coordinates, unless there are only control points."""
    if len(tags.get(MATRIX, ())) == 16:
        return np.reshape(tags[MATRIX], (4, 4)).astype(float)
    if len(tags.get(SCALE, ())) < 2 or len(tags.get(TIEPOINTS, ())) != 6:
        return None
    matrix = np.diag([tags[SCALE][0], -tags[SCALE][1], [*tags[SCALE], 0][2], 1.0])
    matrix[:3, 3] = tags[TIEPOINTS][3:] - matrix[:3, :3] @ tags[TIEPOINTS][:3]
    return matrix


def _centre(tags: dict[int, Any]) -> float:
    """The raster coordinate of the first pixel's centre."""
    return 0.0 if _keys(tags).get(_RASTER_KEY) == 2 else 0.5


def describe(info: ImageInfo, page: Any, path: str) -> ImageInfo:
    info, tags = _with_sidecars(info, _tags(page), path)
    if not tags:
        return info
    keys, matrix = _keys(tags), _matrix(tags)
    if GDAL in tags:
        info, tags[GDAL] = _with_bands(info, tags[GDAL])
    code = keys.get(_PROJECTED_KEY) or keys.get(_GEOGRAPHIC_KEY) or 32767
    crs = f"EPSG:{code}" if code != 32767 else tags.get(34737, "").partition("|")[0]
    info = info.replace(format="GeoTIFF" if info.format == "TIFF" else info.format)
    info = info.with_meta(geo={"crs": crs, "tags": {str(c): value for c, value in tags.items()}})
    if matrix is None or not np.isfinite(matrix).all():
        return info
    unit = "degree" if keys.get(_MODEL_KEY) == 2 else _UNITS.get(keys.get(_UNIT_KEY, 0))
    spacing = {"y": float(np.hypot(*matrix[:2, 1])), "x": float(np.hypot(*matrix[:2, 0]))}
    info = info.replace(spacing=spacing, units=dict.fromkeys("yx", unit) if unit else {})
    if matrix[0, 1] or matrix[1, 0]:
        return info  # A turned scene's axes are not the map's.
    x, y = (matrix @ [_centre(tags), _centre(tags), 0, 1])[:2].tolist()
    descending = [dim for dim, step in (("y", matrix[1, 1]), ("x", matrix[0, 0])) if step < 0]
    return info.replace(origin={"y": y, "x": x}).with_meta(descending=descending)


def _with_sidecars(
    info: ImageInfo, tags: dict[int, Any], path: str
) -> tuple[ImageInfo, dict[int, Any]]:
    """Georeferencing in files beside the TIFF, as the tags that GDAL would write for it."""
    stem = os.path.splitext(path)[0]
    worlds = [] if _matrix(tags) is not None else [".tfw", ".TFW", ".tifw", ".wld"]
    beside = [
        name for name in (f"{path}.aux.xml", *(stem + w for w in worlds)) if os.path.isfile(name)
    ]
    if not beside:
        return info, tags
    if find_spec("rasterio") is None:
        name = os.path.basename(beside[-1])
        return info.with_note(f"{name} is ignored without rasterio. {install_extra('geo')}"), tags
    import rasterio

    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as scene:
        found = _tags_by_gdal(scene)
        if scene.crs and KEYS not in found:  # A projection that the standard has no key for.
            found = _tags_by_gdal(scene, geotiff_keys_flavor="ESRI_PE")
        if scene.crs and KEYS not in found:
            info = info.with_meta(unread=[*info.meta.get("unread", ()), "CRS in its .aux.xml"])
        return info.replace(nodata=usable_nodata(scene.nodata, info.dtype)), found


def _tags_by_gdal(scene: Any, **options: str) -> dict[int, Any]:
    """The tags of a copy of one pixel."""
    import rasterio

    points, crs = scene.gcps
    place = {"gcps": points} if points else {"transform": scene.transform}
    place |= {"crs": crs or scene.crs, "rpcs": scene.rpcs}
    size = {"width": 1, "height": 1, "count": scene.count, "dtype": "uint8"}
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", **place, **size, **options) as copy:
            for band in (0, *scene.indexes):
                copy.update_tags(band, **scene.tags(band))
            copy.scales, copy.offsets = scene.scales, scene.offsets
            copy.descriptions, copy.units = scene.descriptions, [u or "" for u in scene.units]
        with tifffile.TiffFile(io.BytesIO(memory.read())) as file:
            return _tags(file.pages.first)


def _with_bands(info: ImageInfo, xml: str) -> tuple[ImageInfo, str]:
    """The bands' scales and names; and GDAL's metadata less what filtering makes untrue."""
    try:
        root = ElementTree.fromstring(xml)
    except ElementTree.ParseError:
        return info, xml
    axis = next((a for a, dim in enumerate(info.dims) if dim in ("s", "c")), None)
    count = 1 if axis is None else info.shape[axis]
    terms = {"scale": np.ones(count), "offset": np.zeros(count)}
    names: list[dict[str, str]] = [{} for _ in range(count)]
    for item in list(root):
        role, band = item.get("role", ""), int(item.get("sample", 0))
        if role in terms and band < count:
            terms[role][band] = float(item.text or 0)
        elif role == "description" and band < count and item.text:
            names[band]["name"] = item.text
        if role in terms or item.get("name", "").startswith(("STATISTICS_", "OVR_RESAMPLING")):
            root.remove(item)
    if any(names) and "s" not in info.dims:
        info = info.replace(channels=tuple(names))
    if terms["scale"].all() and ((terms["scale"] != 1).any() or terms["offset"].any()):
        shape = [count if other == axis else 1 for other in range(info.ndim)]
        alike = not any(np.ptp(term) for term in terms.values())
        scale, offset = (
            t[0].item() if alike else t.reshape(shape).tolist() for t in terms.values()
        )
        packing = Packing(info.dtype.name, scale, offset, info.nodata)
        info = info.replace(dtype=packing.physical_dtype, packing=packing, nodata=None)
    return info, ElementTree.tostring(root, encoding="unicode")


def tags_for(info: ImageInfo, packing: Packing | None, bands: int) -> list[tuple]:
    """tifffile's `extratags` for an output."""
    tags = {int(code): value for code, value in info.meta.get("geo", {}).get("tags", {}).items()}
    if tags and "crop" in info.meta:
        axes = (axis_of(info, letter) for letter in "xy")
        crops = (info.meta["crop"].get(info.dims[a or 0], (0, 1)) for a in axes)
        tags = _cropped(tags, *np.array(list(crops), float).T)
    if packing and (np.any(np.not_equal(packing.scale, 1)) or np.any(packing.offset)):
        root = ElementTree.fromstring(tags.get(GDAL, "<GDALMetadata/>"))
        for role, term in (("offset", packing.offset), ("scale", packing.scale)):
            for band, value in enumerate(np.resize(term, bands).tolist()):
                marks = {"name": role.upper(), "sample": str(band), "role": role}
                ElementTree.SubElement(root, "Item", marks).text = repr(value)
        tags[GDAL] = ElementTree.tostring(root, encoding="unicode")
    return [
        (code, "s", 0, value.encode(), True)
        if isinstance(value, str)
        else (code, _TYPES[code], len(value), value, True)
        for code, value in tags.items()
    ]


def _cropped(tags: dict[int, Any], first: np.ndarray, step: np.ndarray) -> dict[int, Any]:
    """The tags of an image whose pixel (column, row) is the old one at first + step * that."""
    tags, matrix = dict(tags), _matrix(tags)
    shift = first + _centre(tags) * (1 - step)
    if matrix is not None:
        move = np.diag([*step, 1, 1])
        move[:2, 3] = shift
        matrix = matrix @ move
        tags = {code: v for code, v in tags.items() if code not in (SCALE, TIEPOINTS, MATRIX)}
        if matrix[0, 1] or matrix[1, 0] or matrix[0, 0] < 0 or matrix[1, 1] > 0:
            tags[MATRIX] = matrix.ravel().tolist()
        else:
            tags[SCALE] = np.abs(matrix.diagonal()[:3]).tolist()
            tags[TIEPOINTS] = [0.0, 0.0, 0.0, *matrix[:3, 3].tolist()]
    elif TIEPOINTS in tags:
        points = np.reshape(tags[TIEPOINTS], (-1, 6)).astype(float)
        points[:, :2] = (points[:, :2] - shift) / step
        tags[TIEPOINTS] = points.ravel().tolist()
    if RPC in tags:
        terms = np.array(tags[RPC], float)
        terms[[3, 2]] = (terms[[3, 2]] - first) / step
        terms[[8, 7]] /= step
        tags[RPC] = terms.tolist()
    return tags
