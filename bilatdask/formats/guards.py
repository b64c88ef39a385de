"""Checks that come before an output is written, so that nothing is lost."""

import os
from collections.abc import Sequence

from bilatdask.errors import InputError
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.listing import is_clutter
from bilatdask.formats.output import is_empty_folder, work_folder
from bilatdask.formats.registry import format_by_name, is_zarr_folder
from bilatdask.formats.source import Source, blamed
from bilatdask.formats.storage import Folder, is_remote

SLICES_RECORD = ".bilatdask.json"
_KINDS = {
    "attrs": "attributes",
    "cf": "coordinates",
    "colormap": "display table",
    "comment": "comment",
    "dpi": "print resolution",
    "exif": "EXIF data",
    "geo": "georeferencing",
    "icc": "colour profile",
    "imagej": "ImageJ metadata",
    "mask": "mask",
    "mrc": "MRC header",
    "nifti": "NIfTI header and orientation",
    "ome_xml": "OME-XML metadata",
    "ome_zarr": "OME-Zarr attributes",
    "orientation": "EXIF orientation",
    "photometric": "colour model (CMYK, Lab or white as zero)",
    "png": "PNG gamma and text",
    "tags": "instrument's TIFF tags",
    "tiff": "TIFF description",
    "xmp": "XMP data",
}


def _resolved(path: str) -> str:
    return path if is_remote(path) else os.path.realpath(path)


def check_target(path: str, source: Source | None, overwrite: bool) -> None:
    """Refuse an output that would harm the input or anything else, or cannot be made."""
    if source is not None:
        _check_apart(path, source)
    if not is_remote(path):
        _check_parent(path)
    with blamed(path):
        if not Folder(path).exists() or is_empty_folder(path):
            return
        is_folder = is_remote(path) or os.path.isdir(path)
        is_image = not is_folder or is_zarr_folder(path) or _is_slices_output(path)
        if is_remote(path) and not is_image and Folder(work_folder(path)).exists("place.json"):
            return  # the chunks of a run that is not finished
    if not is_image:
        raise InputError(
            f"{path} is a folder that holds something other than an image, and is never "
            "replaced. Choose another name."
        )
    if not overwrite:
        raise InputError(f"{path} exists. Give --overwrite to replace it, or choose another name.")


def _check_apart(path: str, source: Source) -> None:
    target = _resolved(path)
    for name in source.paths():
        held = _resolved(name)
        linked = os.path.exists(target) and os.path.exists(held) and os.path.samefile(target, held)
        if target == held or linked:
            raise InputError(
                f"The output {path} is the input, which is never changed. Choose another name."
            )
        if target.startswith(f"{held}/"):
            raise InputError(f"The output {path} is inside the input {name}. Put it elsewhere.")
        if held.startswith(f"{target}/"):
            raise InputError(f"The output {path} holds the input {name}. Put it elsewhere.")


def _check_parent(path: str) -> None:
    parent = os.path.dirname(path)
    while not os.path.lexists(parent):
        parent = os.path.dirname(parent)
    if not os.path.isdir(parent):
        raise InputError(f"{path} cannot be made, because {parent} is not a folder.")
    if not os.access(parent, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be made: there is no permission to write in {parent}.")
    if len(os.fsencode(os.path.basename(path))) > 230:
        raise InputError(f"The name of {path} is too long: the limit is 230 bytes.")


def _is_slices_output(path: str) -> bool:
    """Whether bilatdask wrote this folder of slices, and it holds nothing else."""
    record = Folder(path).get_json(SLICES_RECORD)
    if not isinstance(record, dict):
        return False
    ours = set(record.get("files", ()))
    names = Folder(path).names()
    return all(is_clutter(name) or (name in ours and format_by_name(name)) for name in names)


def check_chunks(chunks: Sequence[int] | None, info: ImageInfo) -> tuple[int, ...] | None:
    """The wished chunks, no larger than the image."""
    if chunks is None:
        return None
    if len(chunks) != info.ndim or any(int(size) != size or size < 1 for size in chunks):
        raise InputError(
            f"chunks must be a positive whole number for each of the axes "
            f"{', '.join(info.dims)}, got {tuple(chunks)}."
        )
    return tuple(min(int(size), whole) for size, whole in zip(chunks, info.shape, strict=True))


def metadata_names(info: ImageInfo) -> list[str]:
    """In words, the kinds of metadata that an image has."""
    return [words for kind, words in _KINDS.items() if info.meta.get(kind)]


def lost_metadata(info: ImageInfo, keeps: tuple[str, ...] | None) -> str:
    """In words, the metadata that a format which keeps only these would drop."""
    if keeps is None:
        return ""
    present = {
        "spacing": "pixel size" if info.spacing else "",
        "origin": "position" if any(info.origin.values()) and "geo" not in info.meta else "",
        "nodata": "nodata value" if info.nodata is not None else "",
        "levels": "pyramid" if info.levels > 1 else "",
        "channels": "channel names" if info.channels else "",
        **{kind: words for kind, words in _KINDS.items() if info.meta.get(kind)},
    }
    return ", ".join(words for kind, words in present.items() if words and kind not in keeps)
