"""What microscopes and scanners add to a TIFF: their pixel size, and tags of their own."""

import re
from typing import Any

from bilatdask.formats.image import ImageInfo
from bilatdask.formats.records import typed

# IPTC, Zeiss SEM, FEI and Micro-Manager: text that points nowhere else in the file.
_COPIED = (33723, 34118, 34680, 34682, 34683, 51123)
# These hold offsets into their file, and so cannot be copied.
_UNREAD = {
    34665: "EXIF tags",
    34853: "GPS tags",
    34412: "LSM acquisition record",
    33628: "MetaMorph acquisition record",
    33560: "Olympus acquisition record",
}
_BYTE, _ASCII, _UNDEFINED = 1, 2, 7


def describe(info: ImageInfo, file: Any, key: Any) -> ImageInfo:
    copied = []
    for tag in (key.tags[code] for code in _COPIED if code in key.tags):
        key.parent.filehandle.seek(tag.valueoffset)
        kind = int(tag.dtype) if tag.dtype in (_BYTE, _ASCII) else _UNDEFINED
        copied.append([tag.code, kind, key.parent.filehandle.read(tag.valuebytecount)])
    unread = [words for code, words in _UNREAD.items() if code in key.tags]
    info = info.with_meta(tags=typed(copied), unread=unread)
    sizes = {} if "ome_xml" in info.meta else _micrometres(file, key)
    spacing = {d: float(f"{size:.9g}") for d, size in sizes.items() if d in info.dims and size > 0}
    if spacing:
        info = info.replace(spacing=spacing, units=dict.fromkeys(spacing, "um"))
    return info.replace(format="SVS") if file.is_svs else info


def _micrometres(file: Any, key: Any) -> dict[str, float]:
    if file.is_svs and (size := re.search(r"\|\s*MPP\s*=\s*(\d*\.?\d+)", key.description)):
        return dict.fromkeys("yx", float(size[1]))
    metres: dict[str, Any] = {}
    if file.is_lsm:
        metres = {dim: file.lsm_metadata.get(f"VoxelSize{dim.upper()}") for dim in "zyx"}
    elif file.is_fei:
        scan = file.fei_metadata.get("Scan", {})
        metres = {"y": scan.get("PixelHeight"), "x": scan.get("PixelWidth")}
    return {dim: size * 1e6 for dim, size in metres.items() if isinstance(size, float)}
