"""The table of formats, and the two ways in: `open_source` and `plan_output`."""

import os
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from bilatdask import limits
from bilatdask.errors import BilatdaskWarning, InputError, install_extra
from bilatdask.formats.dims import name_axes
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.output import Output, Request
from bilatdask.formats.records import checked_record
from bilatdask.formats.source import Choice, Source, blamed
from bilatdask.formats.storage import Folder, is_remote, normal_path


@dataclass(frozen=True)
class Format:
    """A format's name endings, first bytes (with their offset), reader and writer."""

    name: str
    suffixes: tuple[str, ...]
    magic: tuple[tuple[int, bytes], ...]
    reader: str
    writer: str | None


_TIFF_MAGIC = ((0, b"II*\0"), (0, b"MM\0*"), (0, b"II+\0"), (0, b"MM\0+"))
_NIFTI_MAGIC = ((344, b"n+1\0"), (4, b"n+2\0"), (344, b"ni1\0"), (4, b"ni2\0"))
_HDF5_MAGIC = tuple((offset, b"\x89HDF\r\n\x1a\n") for offset in (0, 512, 1024, 2048, 4096))
_HEAD_BYTES = 4104
_REMEDIES = {
    b"version https://git-lfs": "a Git LFS pointer, not the image. Run: git lfs pull",
    b"PK\3\4": "a zip archive. Unpack it, and give the .zarr or the file that it holds.",
    b"BZh": "compressed with bzip2. Unpack it with bunzip2.",
    b"\x0e\3\x13\1": "HDF4, which is not read. Convert it with h4toh5.",
}
ZARR = Format("Zarr", (".zarr",), (), "zarr.read.open_zarr", "zarr.write.plan_zarr")
FORMATS = (
    ZARR,
    Format("PNG", (".png",), ((0, b"\x89PNG\r\n\x1a\n"),), "png.open_png", "png.PngOutput"),
    Format(
        "JPEG",
        (".jpg", ".jpeg", ".jfif"),
        ((0, b"\xff\xd8\xff"),),
        "jpeg_bmp.open_picture",
        "jpeg_bmp.JpegOutput",
    ),
    Format(
        "TIFF",
        (".tif", ".tiff", ".btf", ".tf8"),
        _TIFF_MAGIC,
        "tiff.read.open_tiff",
        "tiff.write.plan_tiff",
    ),
    Format("SVS", (".svs",), (), "tiff.read.open_tiff", None),
    Format("NumPy", (".npy",), ((0, b"\x93NUMPY"),), "npy.open_npy", "npy.NpyOutput"),
    Format(
        "HDF5",
        (".h5", ".hdf5", ".hdf", ".he5", ".nxs"),
        _HDF5_MAGIC,
        "hdf5.open_hdf5",
        "hdf5.Hdf5Output",
    ),
    Format(
        "NetCDF",
        (".nc", ".nc4", ".cdf"),
        ((0, b"CDF\1"), (0, b"CDF\2"), (0, b"CDF\5")),
        "netcdf.open_netcdf",
        "netcdf.NetcdfOutput",
    ),
    Format("NIfTI", (".nii", ".nii.gz"), _NIFTI_MAGIC, "nifti.open_nifti", "nifti.NiftiOutput"),
    Format(
        "MRC",
        (".mrc", ".mrcs", ".map", ".ccp4", ".rec", ".st", ".ali", ".mrc.gz", ".map.gz"),
        ((208, b"MAP "),),
        "mrc.open_mrc",
        "mrc.MrcOutput",
    ),
    Format("BMP", (".bmp",), ((0, b"BM"),), "jpeg_bmp.open_picture", "jpeg_bmp.BmpOutput"),
)
_EXTRAS = {
    "rasterio": "geo",
    "nibabel": "medical",
    "mrcfile": "medical",
    "h5py": "hdf5",
    "hdf5plugin": "hdf5",
    "netCDF4": "hdf5",
}


def need(library: str, path: str) -> Any:
    """An optional library, or an error that names the extra which brings it."""
    if find_spec(library) is None:
        raise InputError(
            f"{path} needs {library}, which is not installed. " + install_extra(_EXTRAS[library])
        )
    return import_module(library)


def _load(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(import_module(f"bilatdask.formats.{module}"), attribute)


def format_by_name(path: str) -> Format | None:
    lower = path.lower()
    return next((entry for entry in FORMATS if lower.endswith(entry.suffixes)), None)


def is_zarr_folder(path: str) -> bool:
    return any(Folder(path).exists(name) for name in ("zarr.json", ".zarray", ".zgroup"))


def _format_by_content(path: str) -> Format:
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise InputError(f"{path} is empty. Copy it again.")
    if head.startswith(b"\x1f\x8b"):
        import gzip

        with gzip.open(path) as packed:
            head = packed.read(_HEAD_BYTES)
    named = format_by_name(path)
    for entry in FORMATS:
        if any(head.startswith(magic, offset) for offset, magic in entry.magic):
            # NetCDF 4 is HDF5 inside, and SVS is TIFF.
            inside = (entry.name, named and named.name) in (("HDF5", "NetCDF"), ("TIFF", "SVS"))
            return named if inside and named else entry
    if named and named.name == "MRC":  # files from before 2000 have no mark
        return named
    for magic, remedy in _REMEDIES.items():
        if head.startswith(magic):
            raise InputError(f"{path} is {remedy}")
    if named:
        raise InputError(
            f"{path} is not a {named.name} file, nor of any other known format: it begins with "
            f"{head[:8]!r}. It may be truncated or corrupt."
        )
    known = ", ".join(entry.name for entry in FORMATS)
    raise InputError(f"{path} is not of a supported format. Convert it to one of: {known}.")


def open_source(
    path: str | os.PathLike,
    *,
    dims: str | Sequence[str] | None = None,
    variable: str | None = None,
    series: int | None = None,
    level: int | None = None,
    stack: bool = False,
    channel_axis: int | None = None,
) -> Source:
    """Open an image's metadata. The content decides the format, not the name.

    Args:
        path: a file, a Zarr store (local, or an fsspec address), or with `stack` a folder or
            glob of slices.
        dims: names for the axes, such as `zyxc` or `time,y,x`, in place of the file's.
        variable: which array of a NetCDF, HDF5 or Zarr group.
        series, level: which image and resolution of a TIFF or OME-Zarr, from 0.
        stack: read the slices in natural order as one volume.
        channel_axis: the axis of colour samples, where the file names no axes.

    >>> source = open_source("cells.ome.tif")  # doctest: +SKIP
    >>> source.info.dims, source.read((slice(0, 1),)).shape  # doctest: +SKIP
    (('z', 'y', 'x'), (1, 512, 512))
    """
    path = normal_path(path)
    source = open_unnamed(path, Choice(variable, series, level), stack)
    source.info = name_axes(source.info, path, dims, channel_axis)
    return source


def open_unnamed(path: str, choice: Choice, stack: bool = False) -> Source:
    """A source whose axes have only the names that its file gives."""
    with blamed(path):
        if stack:
            source = _load("slices.open_slices")(path, choice)
        elif is_remote(path) or os.path.isdir(path):
            _check_folder(path)
            source = _load(ZARR.reader)(path, choice)
        elif not os.path.isfile(path):
            hint = "is not a regular file" if os.path.exists(path) else "does not exist"
            raise InputError(f"{path} {hint}. Check the path.")
        else:
            path = _header_of(path)
            entry = _format_by_content(path)
            if choice.variable is not None and entry.name not in ("HDF5", "NetCDF"):
                raise InputError(
                    f"{path} is {entry.name}, which has no variables: drop --variable."
                )
            source = _load(entry.reader)(path, choice)
    check_image(source.info, path)
    return source


def _header_of(path: str) -> str:
    """The file that describes an image: itself, or for a NIfTI pair the .hdr beside it."""
    header = re.sub(r"\.img(\.gz)?$", r".hdr\1", path)
    if header != path and os.path.isfile(header):
        with suppress(InputError):
            return header if _format_by_content(header).name == "NIfTI" else path
    return path


def _check_folder(path: str) -> None:
    named = format_by_name(path)
    if is_remote(path):
        if named not in (None, ZARR):
            raise InputError(f"{path} is remote, and only Zarr is read remotely. Download it.")
    elif named is not ZARR and not is_zarr_folder(path):
        raise InputError(
            f"{path} is a folder, and not a Zarr store. Give --stack to read its files as the "
            "slices of one volume."
        )


def check_image(info: ImageInfo, name: str) -> None:
    """Refuse what is no image, or no real one."""
    if info.dtype.kind not in "iuf":
        raise InputError(f"{name} holds {info.dtype} values; only integers and floats are images.")
    if not info.shape or min(info.shape) < 1:
        raise InputError(f"{name} has shape {info.shape}, and so holds no image.")
    if info.nbytes > limits.MAX_IMAGE_BYTES:
        raise InputError(
            f"{name} claims shape {info.shape}, which is {info.nbytes:.3g} bytes; the limit is "
            f"{limits.MAX_IMAGE_BYTES:.3g}. Its header is probably corrupt."
        )


def read_provenance(path: str | os.PathLike) -> dict[str, Any] | None:
    """The method, parameters and version that an output records; None if it has no record."""
    path = normal_path(path)
    stack = os.path.isdir(path) and not is_zarr_folder(path)
    info = open_unnamed(path, Choice(), stack).info
    return checked_record(info.meta.get("provenance"), path)


def plan_output(
    path: str | os.PathLike,
    info: ImageInfo,
    *,
    source: Source | None = None,
    chunks: Sequence[int] | None = None,
    provenance: dict[str, Any] | None = None,
    overwrite: bool = False,
    compression: str | None = None,
) -> Output:
    """Check that an image can be written under this name, and say how. Nothing is written.

    Args:
        path: its ending picks the format.
        info: the source's, through `ImageInfo.with_dtype` if the dtype changes.
        source: the input, which is protected from the output.
        chunks: the wished unit of writing. The format may round it: see `Output.chunks`.
        provenance: the method and its parameters, as JSON values.
        overwrite: whether an image of that name may be replaced.
        compression: `none`, `lz4`, `zstd` or `deflate`, where the format has a choice.

    Warns:
        BilatdaskWarning: for metadata that the format cannot hold.
    """
    from bilatdask.formats.guards import check_chunks, check_target, lost_metadata

    path = normal_path(path)
    check_image(info, f"The image for {path}")
    writer = writer_for(path)
    check_target(path, source, overwrite)
    if isinstance(compression, str):
        compression = {"gzip": "deflate", "zlib": "deflate"}.get(
            compression.lower(), compression.lower()
        )
    request = Request(
        path, info, check_chunks(chunks, info), compression, provenance, overwrite, source
    )
    output: Output = writer(request)
    if lost := lost_metadata(info, output.keeps):
        output.warnings.append(f"{output.format} cannot hold the {lost}; .zarr keeps everything")
    if unread := info.meta.get("unread"):
        output.warnings.append(f"the input's {', '.join(unread)} cannot be carried over")
    for message in output.warnings:
        warnings.warn(f"{path}: {message}.", BilatdaskWarning, stacklevel=2)
    return output


def writer_for(path: str) -> Callable[[Request], Output]:
    """What plans an output of this name."""
    entry = format_by_name(path)
    if is_remote(path) and entry is not ZARR:
        raise InputError(f"{path} is remote, and only Zarr is written remotely. End it in .zarr.")
    if entry is None and (os.path.isdir(path) or not os.path.splitext(path)[1]):
        return _load("slices.SlicesOutput")
    if entry is None:
        known = ", ".join(entry.suffixes[0] for entry in FORMATS if entry.writer)
        raise InputError(f"The name {path} does not say what to write. End it in one of: {known}.")
    if entry.writer is None:
        raise InputError(f"{path}: {entry.name} is only read. Write .ome.tif or .ome.zarr.")
    return _load(entry.writer)
