"""Each format as its own library reads it: values, and the metadata that must survive."""

import warnings
from xml.etree import ElementTree

import cv2
import mrcfile
import nibabel
import numpy as np
import rasterio
import tifffile
import xarray as xr
import zarr
from PIL import Image


def png(path):
    values = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
    with Image.open(path) as picture:
        grey, key = (
            picture.mode[0] in "1LI" or path.read_bytes()[25] == 4,
            picture.info.get("transparency"),
        )
        meta = {name: picture.info.get(name) for name in ("gamma", "icc_profile", "dpi")}
        meta["bits"] = path.read_bytes()[24]
    if values.ndim == 3:
        values = values[..., [0, 3] if grey else [2, 1, 0, 3][: values.shape[2]]]
    elif key is not None:
        values = np.dstack([values, np.iinfo(values.dtype).max * (values != key)]).astype(
            values.dtype
        )
    return values, meta


def pillow(path):
    with Image.open(path) as picture:
        meta = {name: picture.info.get(name) for name in ("icc_profile", "exif", "xmp")}
        shown = picture.convert("RGB") if picture.mode == "P" else picture
        return np.asarray(shown), {**meta, "mode": shown.mode, "turn": picture.getexif().get(274)}


def tiff(path):
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        values, model = series.asarray(), int(page.photometric)
        if model == 3:
            values = (page.colormap.T[values] >> 8).astype(np.uint8)
        meta = {
            "model": 2 if model in (3, 6) else model,
            "levels": [level.shape[:2] for level in series.levels],
            "icc": page.iccprofile,
            "bilevel": page.bitspersample == 1,
        }
        if file.is_ome and not file.is_svs:
            meta["ome"] = ome_facts(file.ome_metadata)
    return values.astype(np.uint8) if values.dtype == bool else values, meta


def ome_facts(xml):
    """Every element of the document but those that locate the pixels in the file."""
    layout = ("BigEndian", "Interleaved", "DimensionOrder", "UUID")
    return [
        (element.tag, {key: value for key, value in element.items() if key not in layout})
        for element in ElementTree.fromstring(xml).iter()
        if not element.tag.endswith(("TiffData", "UUID"))
    ]


def geotiff(path):
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as scene:
        values = np.moveaxis(scene.read(), 0, -1)
        if scene.scales != (1,) * scene.count:
            values = np.where(
                values == scene.nodata, np.nan, values * np.array(scene.scales) + scene.offsets
            )
        if scene.compression and scene.compression.name == "jpeg":
            values = tifffile.imread(path)  # GDAL's libjpeg spreads chroma in another way.
        names = ("crs", "transform", "scales", "offsets", "dtypes", "colorinterp", "descriptions")
        meta = {name: getattr(scene, name) for name in (*names, "mask_flag_enums")}
        meta |= {"nodata": repr(scene.nodata), "overviews": scene.overviews(1)}
        meta |= {"mask": scene.read_masks().tobytes()}
        meta |= {"gcps": ([(p.row, p.col, p.x, p.y) for p in scene.gcps[0]], scene.gcps[1])}
    return values[..., 0] if values.shape[-1] == 1 else values, meta


def nifti(path):
    image = nibabel.load(path)
    header, data = image.header, image.dataobj
    ours = [e for e in header.extensions if not e.content.startswith(b"bilatdask")]
    meta = {
        key: header[key].tolist()
        for key in header
        if key not in ("vox_offset", "scl_slope", "scl_inter")
    }
    meta |= {"affine": image.affine.tolist(), "scale": (data.slope, data.inter)}
    return np.asarray(data), {**meta, "extensions": [(e.code, e.content) for e in ours]}


def mrc(path):
    with mrcfile.open(path) as file:
        changing = ("dmin", "dmax", "dmean", "rms", "nlabl", "label", "machst")
        names = (name for name in file.header.dtype.names if name not in changing)
        meta = {name: file.header[name].tolist() for name in names}
        return file.data.copy(), {**meta, "extended": file.extended_header.tobytes()}


def netcdf(path, variable=None):
    with xr.open_dataset(path, mask_and_scale=False, decode_times=False) as data:
        array = data[variable or next(iter(data))].load()
        attrs = {
            k: repr(v)
            for k, v in array.attrs.items()
            if k != "bilatdask" and repr(v) != "np.float64(nan)"
        }
        coords = {
            k: (c.values.tolist(), c.dtype, {**c.attrs, "_FillValue": None})
            for k, c in array.coords.items()
        }
        meta = {"dims": array.dims, "dtype": array.dtype, "global": data.attrs, **coords, **attrs}
    if "scale_factor" in array.attrs:
        return array.values * array.scale_factor + array.add_offset, meta
    return array.values, meta


def ome_zarr(path):
    group = zarr.open_group(path, mode="r")
    if "multiscales" not in group.attrs.get("ome", group.attrs):
        group = group["0"]
    ome = group.attrs.get("ome", group.attrs)
    pyramid = ome["multiscales"][0]
    arrays = [group[dataset["path"]] for dataset in pyramid["datasets"]]
    meta = {key: pyramid.get(key) for key in ("axes", "datasets", "version")}
    meta |= {"omero": ome.get("omero"), "members": sorted(set(group.keys()) - {"labels"})}
    return arrays[0][...], {**meta, "levels": [(a.shape, a.metadata.zarr_format) for a in arrays]}


def read(path, **options):
    """The values and metadata of any file."""
    name = path.name.lower()
    if name.endswith((".tif", ".tiff", ".svs")):
        with tifffile.TiffFile(path) as file:
            placed = file.is_geotiff or 42113 in file.pages.first.tags
        return (geotiff if placed else tiff)(path)
    endings = {".png": png, ".jpg": pillow, ".bmp": pillow, ".nii": nifti, ".nii.gz": nifti}
    endings |= {".map": mrc, ".mrc": mrc, ".nc": netcdf, ".zarr": ome_zarr}
    return next(one for ending, one in endings.items() if name.endswith(ending))(path, **options)
