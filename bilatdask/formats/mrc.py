"""MRC and CCP4 maps. mrcfile reads and makes the header; the voxels are streamed."""

import math
import warnings
from typing import Any, Literal

import numpy as np

from bilatdask.chunked.window import boxes
from bilatdask.errors import InputError
from bilatdask.formats.boxes import slab_shape
from bilatdask.formats.dims import arrangement, role, scale_of
from bilatdask.formats.gzipped import array_source, create_stream, open_stream
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.output import FileOutput, Request
from bilatdask.formats.raw import write_raw
from bilatdask.formats.records import typed, untyped
from bilatdask.formats.registry import need
from bilatdask.formats.source import Arranged, Choice, Source, arrange_shape, only_image
from bilatdask.formats.units import convert

_IMAGES, _VOLUME, _VOLUMES = 0, 1, 401  # Space groups.
_MODES = {"int8": 0, "int16": 1, "float32": 2, "uint16": 6, "float16": 12, "uint8": 6}
_IMOD_STAMP = 1146047817
_VOLUME_NAMES = (".map", ".map.gz", ".ccp4", ".rec")
_STACK_NAMES = (".mrcs", ".st", ".ali")  # Particles and tilts, whatever the header says.


def open_mrc(path: str, choice: Choice) -> Source:
    only_image(path, choice)
    mrcfile = need("mrcfile", path)
    with open_stream(path) as file, warnings.catch_warnings(action="ignore"):
        reader = mrcfile.mrcinterpreter.MrcInterpreter(file, permissive=True, header_only=True)
        header = reader.header
        file.seek(header.nbytes)
        extended = file.read(min(max(int(header.nsymbt), 0), 2**28))
    stored = mrcfile.utils.data_dtype_from_header(header)
    if stored == np.int8 and _is_unsigned(header):
        stored = np.dtype(np.uint8)
    shape = mrcfile.utils.data_shape_from_header(header)
    dims = ("t", *_letters(header))[-len(shape) :]
    info = ImageInfo(shape, stored, dims, format="MRC")
    separate = header.ispg == _IMAGES and not path.lower().endswith(_VOLUME_NAMES)
    if len(shape) == 3 and (separate or path.lower().endswith(_STACK_NAMES)):
        info = info.replace(dims=("t", "y", "x"))
        info = info.with_note("it is a stack of separate images; --dims zyx makes them a volume")
    spacing, origin = {}, {}
    for dim in (dim for dim in info.dims if dim != "t"):
        cells = int(header[f"m{dim}"])
        if cells > 0 and 0 < (size := float(header.cella[dim]) / cells) < math.inf:
            spacing[dim] = float(f"{size:.7g}")
            start = header[("nzstart", "nystart", "nxstart")[_letters(header).index(dim)]]
            origin[dim] = float(header.origin[dim]) or int(start) * spacing[dim]
    info = info.replace(spacing=spacing, units=dict.fromkeys(spacing, "angstrom"), origin=origin)
    little = header.astype(header.dtype.newbyteorder("<")).tobytes()
    kept = {
        "header": little,
        "big": stored.byteorder == ">",
        "extended": extended,
        "sizes": info.sizes,
    }
    return array_source(
        path, info.with_meta(mrc=typed(kept)), stored, header.nbytes + len(extended)
    )


def _letters(header: Any) -> tuple[str, ...]:
    """The axes of sections, rows and columns."""
    order = [int(header.maps), int(header.mapr), int(header.mapc)]
    return tuple("xyz"[n - 1] for n in order) if sorted(order) == [1, 2, 3] else tuple("zyx")


def _is_unsigned(header: Any) -> bool:
    """IMOD marks its files, and says in a flag whether their bytes are signed."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, 152)
    return bool(stamp == _IMOD_STAMP and not flags & 1)


class MrcOutput(FileOutput):
    format = "MRC"
    keeps: tuple[str, ...] = ("spacing", "origin", "mrc")

    def _plan(self, request: Request) -> None:
        info = self.info
        need("mrcfile", self.path)
        self.packed = self.path.lower().endswith(".gz")
        self._choose_compression("deflate" if self.packed else "none")
        self._require_dtype(*_MODES)
        was = info.meta.get("mrc", {}).get("sizes", {})
        in_order = set(was) != set(info.dims) or tuple(was) == info.dims
        self.same_grid = tuple(was.values()) == info.shape and in_order and "crop" not in info.meta
        if self.same_grid:
            self.places = [*[None] * (4 - info.ndim), *range(info.ndim)]
            return
        self.places = arrangement(info, "tzyx", self.format, "t")
        if "s" in map(role, info.dims):
            raise InputError(f"{self.path}: MRC cannot hold colour pixels. Write .tif or .zarr.")
        if max(info.shape) >= 2**31:
            raise InputError(f"{self.path}: MRC cannot hold shape {info.shape}. Write .zarr.")
        self.keeps = ("spacing", "origin")

    def _encode(self, file: str, pixels: Source) -> None:
        kept = untyped(self.info.meta["mrc"]) if self.same_grid else {}
        header = self._header(kept)
        unsigned_bytes = self.dtype == np.uint8 and _is_unsigned(header)
        dtype = np.dtype(np.uint16) if self.dtype == np.uint8 and not unsigned_bytes else self.dtype
        header.mode = 0 if unsigned_bytes else _MODES[dtype.name]
        header.dmin, header.dmax, header.dmean, header.rms = _statistics(pixels)
        if 0 <= header.nlabl < len(header.label):
            words = (self.provenance.get(key) for key in ("software", "version", "method"))
            header.label[header.nlabl] = " ".join(map(str, filter(None, words))).encode()[:80]
            header.nlabl += 1
        # The extended header is bytes whose order we cannot change, so the file keeps its own.
        order: Literal["<", ">"] = ">" if kept.get("big") else "<"
        header.map, header.machst = (
            b"MAP ",
            (0x11, 0x11, 0, 0) if order == ">" else (0x44, 0x44, 0, 0),
        )
        with open(file, "wb") as raw, create_stream(raw, self.packed) as out:
            out.write(header.astype(header.dtype.newbyteorder(order)).tobytes())
            out.write(kept.get("extended", b""))
            write_raw(out, Arranged(pixels, self.places), dtype.newbyteorder(order))

    def _header(self, kept: dict[str, Any]) -> Any:
        layout = need("mrcfile", self.path).dtypes.HEADER_DTYPE.newbyteorder("<")
        block = bytearray(kept.get("header", layout.itemsize))
        header = np.frombuffer(block, layout).reshape(()).view(np.recarray)
        if kept:
            return header
        times, depth, height, width = arrange_shape(self.info.shape, self.places)
        header.nx, header.ny, header.nz = width, height, times * depth
        header.mapc, header.mapr, header.maps, header.nversion = 1, 2, 3, 20141
        header.ispg = _IMAGES if self.places[1] is None else _VOLUMES if times > 1 else _VOLUME
        header.cellb = 90.0
        for dim, axis, count in zip("zyx", self.places[1:], (depth, height, width), strict=True):
            size, unit, origin = scale_of(self.info, axis)
            factor = convert(1, unit, "angstrom") or 1
            header[f"m{dim}"] = count
            header.cella[dim] = (size or 0) * factor * count
            header.origin[dim] = (origin or 0) * factor
        return header


def _statistics(pixels: Source) -> tuple[float, float, float, float]:
    """The least, greatest and mean value and the deviation, as the header states them."""
    shape, low, high = pixels.info.shape, math.inf, -math.inf
    count, mean, spread = 0, 0.0, 0.0
    for box in boxes(shape, slab_shape(shape, 8)):
        values = pixels.read(box)
        if (values := values[np.isfinite(values)].astype(np.float64)).size:
            low, high = min(low, values.min()), max(high, values.max())
            step, share = values.mean() - mean, values.size / (count + values.size)
            spread += values.var() * values.size + step**2 * count * share
            count, mean = count + values.size, mean + step * share
    # A greatest value below the least is the format's way to say that they are unknown.
    return (low, high, mean, math.sqrt(spread / count)) if count else (0, -1, -2, -1)
