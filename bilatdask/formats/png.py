"""PNG. libpng decodes it; the writer is ours, so that it streams and keeps every note."""

import json
import logging
import os
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.gzipped import BEST_DEFLATE_RATIO
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.output import Request
from bilatdask.formats.picture import (
    PictureOutput,
    PictureSource,
    check_plausible,
    exif_block,
    picture_info,
    with_exif,
)
from bilatdask.formats.records import PROVENANCE_KEY, typed, untyped
from bilatdask.formats.source import Choice, Source, only_image

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_RECORD = PROVENANCE_KEY.encode() + b"\0"
# These stay true whatever happens to the pixels.
_COPIED = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"tEXt", b"zTXt", b"iTXt", b"oFFs", b"sCAL")
_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_PALETTE = 3
_SLAB_BYTES = 2**24
_INCH = 0.0254

# libpng warns of harmless things, such as interlacing; real damage is an exception.
logging.getLogger("imagecodecs").addFilter(lambda record: "PNG warning" not in record.getMessage())


def _chunks(path: str) -> Iterator[tuple[bytes, bytes]]:
    """The name and content of each chunk but the pixels'."""
    with open(path, "rb", buffering=0) as file:
        size, position = os.fstat(file.fileno()).st_size, len(_SIGNATURE)
        while position + 12 <= size:
            length, name = struct.unpack(">I4s", os.pread(file.fileno(), 8, position))
            if name == b"IEND":
                return
            if name != b"IDAT" and position + length < size:
                yield name, os.pread(file.fileno(), length, position + 8)
            position += length + 12
    raise InputError(f"{path} is truncated: the PNG's last chunk is missing. Copy it again.")


def open_png(path: str, choice: Choice) -> Source:
    only_image(path, choice)
    chunks = list(_chunks(path))
    found = dict(chunks)
    width, height, bits, kind = struct.unpack_from(">IIBB", found[b"IHDR"])
    samples = _SAMPLES[kind] + (b"tRNS" in found and kind <= _PALETTE)
    info = picture_info("PNG", height, width, samples, np.uint16 if bits == 16 else np.uint8)
    check_plausible(path, info, height * width * bits / 8 / BEST_DEFLATE_RATIO)
    info = with_exif(info.replace(alpha=samples in (2, 4)), found.get(b"eXIf"))
    if bits < 8 and samples == 1:
        info = info.with_meta(depth={"bits": bits, "top": 255})
    if kind == _PALETTE:
        info = info.with_note("its palette is expanded to colours")
    if b"acTL" in found:
        info = info.with_note("only the first frame of the animation is read")
    if profile := found.get(b"iCCP"):
        packed = profile.partition(b"\0")[2][1:]
        info = info.with_meta(icc=typed(zlib.decompressobj().decompress(packed, 2**26)))
    if found.get(b"pHYs", b"")[8:] == b"\1":
        info = info.with_meta(dpi=[n * _INCH for n in struct.unpack_from(">II", found[b"pHYs"])])
    notes = []
    for name, data in chunks:
        if name == b"tEXt" and data.startswith(_RECORD):
            info = info.with_meta(provenance=data[len(_RECORD) :].decode("latin-1"))
        elif name in _COPIED:
            notes.append([name.decode(), typed(data)])
    return PictureSource(path, info.with_meta(png=notes), _decode)


def _decode(path: str) -> np.ndarray:
    from imagecodecs import png_decode

    with open(path, "rb", buffering=0) as file:
        return png_decode(file.readall())


class PngOutput(PictureOutput):
    format = "PNG"
    keeps = ("icc", "exif", "orientation", "dpi", "png")
    dtypes = ("uint8", "uint16")
    models = ("grey", "grey and alpha", "RGB", "RGBA")
    longest = 1_000_000  # libpng reads no more.

    def _plan(self, request: Request) -> None:
        super()._plan(request)
        self._choose_compression("deflate")
        depth = self.info.meta.get("depth", {})
        self.bits, self.top = self.dtype.itemsize * 8, depth.get("top")
        if self.model == "grey" and self.bits == 8 and depth.get("bits") in (1, 2, 4):
            self.bits = depth["bits"]

    def _write_picture(self, file: str, pixels: Source) -> None:
        height, width, samples = pixels.info.shape
        kind = {1: 0, 2: 4, 3: 2, 4: 6}[samples]
        with open(file, "wb") as out:
            out.write(_SIGNATURE)
            _put(out, b"IHDR", struct.pack(">IIBBxxx", width, height, self.bits, kind))
            for name, data in _notes(self.info, self.provenance):
                _put(out, name, data)
            for data in self._deflated(pixels):
                _put(out, b"IDAT", data)
            _put(out, b"IEND", b"")

    def _deflated(self, pixels: Source) -> Iterator[Any]:
        height = pixels.info.shape[0]
        step = max(1, _SLAB_BYTES * height // pixels.info.nbytes)
        if step >= height:
            from imagecodecs import deflate_encode

            yield deflate_encode(self._scanlines(pixels.read()), 1)  # Faster, but cannot stream.
            return
        # Differences of noisy pixels hold runs but no longer repeats, so none are searched for.
        stream = zlib.compressobj(1, strategy=zlib.Z_RLE)
        for start in range(0, height, step):
            data = stream.compress(self._scanlines(pixels.read([slice(start, start + step)])))
            yield data + stream.flush() if start + step >= height else data

    def _scanlines(self, values: np.ndarray) -> Any:
        """Rows as PNG stores them: a filter's number, then each byte less the one a pixel back."""
        step = values.shape[2] * values.itemsize
        if self.bits < 8:
            levels = np.rint(values.clip(0, self.top) * ((2**self.bits - 1) / self.top))
            bits = np.unpackbits(levels.astype(np.uint8), axis=2)[..., -self.bits :]
            values = np.packbits(bits.reshape(len(bits), -1), axis=1)
        big = values.astype(values.dtype.newbyteorder(">"), copy=False)
        rows = big.reshape(len(big), -1).view(np.uint8)
        lines = np.empty((len(rows), rows.shape[1] + 1), np.uint8)
        lines[:, 0] = 1
        lines[:, 1 : 1 + step] = rows[:, :step]
        np.subtract(rows[:, step:], rows[:, :-step], out=lines[:, 1 + step :])
        return lines


def _notes(info: ImageInfo, provenance: dict[str, Any]) -> Iterator[tuple[bytes, bytes]]:
    if "icc" in info.meta:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(untyped(info.meta["icc"]))
    for name, data in untyped(info.meta.get("png", [])):
        yield name.encode(), data
    if "dpi" in info.meta:
        dots = (min(round(dpi / _INCH), 2**31 - 1) for dpi in info.meta["dpi"])
        yield b"pHYs", struct.pack(">IIB", *dots, 1)
    if exif := exif_block(info):
        yield b"eXIf", exif
    yield b"tEXt", _RECORD + json.dumps(provenance).encode()


def _put(file: BinaryIO, name: bytes, data: bytes) -> None:
    checksum = zlib.crc32(data, zlib.crc32(name))
    file.writelines((struct.pack(">I4s", len(data), name), data, struct.pack(">I", checksum)))
