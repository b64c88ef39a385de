"""NIfTI-1 and NIfTI-2. nibabel reads and writes the header; the voxels are streamed.

Axes are in nibabel's order: x, y, z, then time.
"""

import io
import json
import logging
import math
import re
from typing import Any

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.dims import arrangement, axis_of, scale_of
from bilatdask.formats.gzipped import array_source, create_stream, open_stream
from bilatdask.formats.image import ImageInfo, Packing
from bilatdask.formats.output import FileOutput, Request
from bilatdask.formats.raw import write_raw
from bilatdask.formats.records import PROVENANCE_KEY, typed, untyped
from bilatdask.formats.registry import need
from bilatdask.formats.source import Arranged, Choice, Source, arrange_shape, only_image
from bilatdask.formats.units import convert, short

_DIMS = ("x", "y", "z", "t", "c", "axis5", "axis6")
_COMMENT = 6
_RECORD = f"{PROVENANCE_KEY} ".encode()
_SPACE_UNITS = {"m": "meter", "mm": "mm", "um": "micron"}
_TIME_UNITS = {"s": "sec", "ms": "msec", "us": "usec"}
_DTYPES = (*(f"{u}int{bits}" for u in ("u", "") for bits in (8, 16, 32, 64)), "float32", "float64")


def _header_class(path: str, second: bool, pair: bool = False) -> Any:
    module = getattr(need("nibabel", path), f"nifti{1 + second}")
    return getattr(module, f"Nifti{1 + second}{'Pair' * pair}Header")


def open_nifti(path: str, choice: Choice) -> Source:
    only_image(path, choice)
    with open_stream(path) as file:
        head = file.read(348)
        second = head[4:8] in (b"n+2\0", b"ni2\0")
        pair = (head[4:6] if second else head[344:346]) == b"ni"
        file.seek(0)
        header = _header_class(path, second, pair).from_fileobj(file, check=False)
    # As nibabel does on loading, but without printing what it mends.
    header.check_fix(logger=logging.Logger("quiet", logging.CRITICAL + 1))
    shape, stored = header.get_data_shape(), header.get_data_dtype()
    dims = _DIMS[: len(shape)]
    if stored.names:  # Colour voxels.
        shape, dims, stored = (len(stored.names), *shape), ("s", *dims), np.dtype("u1")
    info = ImageInfo(shape, stored, dims, format=f"NIfTI-{1 + second}")
    info = _with_scale(info.replace(alpha=info.sizes.get("s") == 4), header)
    slope, intercept = header.get_slope_inter()
    if (slope or 1, intercept or 0) != (1, 0) and "s" not in dims and stored.kind in "iuf":
        packing = Packing(stored.name, slope or 1.0, intercept or 0.0)
        info = info.replace(dtype=packing.physical_dtype, packing=packing)
    extensions = []
    for extension in header.extensions:
        if extension.code == _COMMENT and extension.content.startswith(_RECORD):
            info = info.with_meta(provenance=extension.content[len(_RECORD) :].decode("latin-1"))
        else:
            extensions.append([extension.code, extension.content])
    kept = {"header": header.binaryblock, "extensions": extensions, "sizes": info.sizes}
    offset = max(header.get_data_offset(), 0 if pair else header.single_vox_offset)
    voxels = re.sub(r"\.hdr(\.gz)?$", r".img\1", path) if pair else path
    if pair and voxels == path:
        raise InputError(f"{path} is the header of a NIfTI pair. Name the two files .hdr and .img.")
    return array_source(voxels, info.with_meta(nifti=typed(kept)), stored, offset, "F")


def _with_scale(info: ImageInfo, header: Any) -> ImageInfo:
    try:
        space, time = header.get_xyzt_units()
    except KeyError:
        space = time = ""
    zooms = zip("xyzt", header.get_zooms(), strict=False)
    # The shortest decimal that gives the stored float32: 2.2, not 2.200000047683716.
    spacing = {dim: float(str(size)) for dim, size in zooms if 0 < size < math.inf}
    units = {dim: short(time) if dim == "t" else short(space) or "mm" for dim in spacing}
    return info.replace(spacing=spacing, units={dim: unit for dim, unit in units.items() if unit})


class NiftiOutput(FileOutput):
    format = "NIfTI"
    keeps = ("spacing", "origin", "nifti")

    def _plan(self, request: Request) -> None:
        info = self.info
        need("nibabel", self.path)
        self.packed = self.path.lower().endswith(".gz")
        self._choose_compression("deflate" if self.packed else "none")
        self.packing = info.packing if "nifti" in info.meta else None
        self._require_dtype(*_DTYPES)
        self.is_colour = info.sizes.get("s") in (3, 4) and self.dtype == np.uint8
        was = info.meta.get("nifti", {}).get("sizes", {})
        renamed = tuple(was.values()) == info.shape and set(was) != set(info.dims)
        places: list[int | None]
        if renamed or tuple(was) == info.dims:  # The header's orientation is for this order.
            self.is_colour &= "s" in was
            places = [*[None] * (not self.is_colour), *range(info.ndim)]
        elif self.is_colour:
            places = arrangement(info, "sxyztc", self.format, "tc")
        else:
            places = [None, *arrangement(info, "xyztc", self.format, "tc")]
        while len(places) > 3 and places[-1] is None:
            places.pop()
        self.places = places[::-1]

    def _encode(self, file: str, pixels: Source) -> None:
        header = self._header()
        with open(file, "wb") as raw, create_stream(raw, self.packed) as out:
            block = io.BytesIO()
            header.write_to(block)
            out.write(block.getvalue().ljust(header.get_data_offset(), b"\0"))
            dtype = self.dtype.newbyteorder(header.endianness)
            write_raw(out, Arranged(pixels, self.places), dtype)

    def _header(self) -> Any:
        nibabel, kept = need("nibabel", self.path), untyped(self.info.meta.get("nifti", {}))
        samples, *shape = arrange_shape(self.info.shape, self.places[::-1])
        if kept:
            header = _header_class(self.path, len(kept["header"]) > 348)(
                kept["header"], check=False
            )
        else:
            header = _header_class(self.path, max(shape) >= 2**15)()
        if tuple(shape) != header.get_data_shape():
            sizes = header["pixdim"].copy()
            header.set_data_shape(shape)
            header["pixdim"] = sizes
        header.set_data_dtype("RGBA"[:samples] if self.is_colour else self.dtype)
        if not kept:
            self._place(header)
        elif "crop" in self.info.meta:
            self._crop(header)
        scaling = (self.packing.scale, self.packing.offset) if self.packing else (1, 0)
        header.set_slope_inter(*scaling)
        record = [_COMMENT, _RECORD + json.dumps(self.provenance).encode()]
        for code, content in (*kept.get("extensions", ()), record):
            header.extensions.append(nibabel.nifti1.Nifti1Extension(code, content))
        header["magic"] = header.single_magic
        header.set_data_offset(header.single_vox_offset + header.extensions.get_sizeondisk())
        return header

    def _place(self, header: Any) -> None:
        """Orientation for an image that had none: its axes along the scanner's."""
        affine, unit = np.eye(4), scale_of(self.info, axis_of(self.info, "x"))[1]
        wanted = unit if unit in _SPACE_UNITS else "um" if unit in ("nm", "angstrom") else "mm"
        for row, axis in enumerate(self.places[::-1][1:4]):
            size, own, origin = scale_of(self.info, axis)
            factor = convert(1, own, wanted) or 1
            down = axis is not None and self.info.dims[axis] in self.info.meta.get("descending", ())
            affine[row, row] = (size * factor if size else 1) * (-1 if down else 1)
            affine[row, 3] = (origin or 0) * factor
        header.set_qform(affine, "aligned")
        header.set_sform(affine, "aligned")
        interval, clock, _ = scale_of(self.info, axis_of(self.info, "t"))
        if interval and clock not in _TIME_UNITS and (seconds := convert(interval, clock, "s")):
            interval, clock = seconds, "s"
        header["pixdim"][4] = interval or 1
        known = convert(1, unit, wanted)
        header.set_xyzt_units(_SPACE_UNITS[wanted] if known else None, _TIME_UNITS.get(clock or ""))

    def _crop(self, header: Any) -> None:
        move = np.eye(4)
        for row, dim in enumerate("xyz"):
            move[row, 3], move[row, row] = self.info.meta["crop"].get(dim, (0, 1))
        best, sform, qform = (
            header.get_best_affine(),
            int(header["sform_code"]),
            int(header["qform_code"]),
        )
        header.set_sform(best @ move, sform or (0 if qform else "aligned"))
        header.set_qform((header.get_qform() if qform else best) @ move, qform)
        header["pixdim"][4] *= abs(self.info.meta["crop"].get("t", (0, 1))[1])
