"""JPEG and BMP, through Pillow."""

import json
import os
import struct
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin

from bilatdask.errors import InputError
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
from bilatdask.formats.source import Choice, Source, check_decodable, only_image

_RECORD = PROVENANCE_KEY.encode() + b"\0"
_SEGMENT_BYTES = 65533
_EXPANDED = {"P": "RGB", "1": "L"}
_MODES = {"grey": "L", "RGB": "RGB", "CMYK": "CMYK", "RGBA": "RGBA"}


def _open(path: str) -> Any:
    # Not Image.open, whose guard against large pictures is far below our own limit.
    with open(path, "rb") as file:
        is_bmp = file.read(2) == b"BM"
    return (BmpImagePlugin.BmpImageFile if is_bmp else JpegImagePlugin.JpegImageFile)(path)


def _frame(path: str) -> tuple[int, ...] | None:
    """A JPEG's bits, height, width and samples. Pillow cannot open one of more than 8 bits."""
    with open(path, "rb") as file:
        is_jpeg = file.read(2) == b"\xff\xd8"
        while is_jpeg and len(head := file.read(4)) == 4 and head[0] == 0xFF:
            if head[1] in (0xC0, 0xC1, 0xC2, 0xC3):
                return struct.unpack(">BHHB", file.read(6))
            file.seek(max(int.from_bytes(head[2:]) - 2, 0), os.SEEK_CUR)
    return None


def _decode_deep(path: str) -> np.ndarray:
    from imagecodecs import jpeg8_decode

    with open(path, "rb") as file:
        data = file.read()
    if b"\xff\xd9" not in data[data.rfind(b"\xff\xda") :]:
        raise EOFError("the file ends before its pixels do")
    return jpeg8_decode(data)


def open_picture(path: str, choice: Choice) -> Source:
    only_image(path, choice)
    if (frame := _frame(path)) and frame[0] > 8:
        bits, height, width, samples = frame
        info = picture_info("JPEG", height, width, samples, np.uint16)
        check_plausible(path, info, height * width / 4096)
        return PictureSource(
            path, info.with_meta(depth={"bits": bits, "top": 2**bits - 1}), _decode_deep
        )
    with _open(path) as picture:
        mode, notes = _EXPANDED.get(picture.mode, picture.mode), picture.info
        info = picture_info(picture.format, picture.height, picture.width, len(mode), np.uint8)
        # Under Huffman coding a block of 8 x 8 pixels takes a bit at least.
        plain = picture.format == "BMP" and picture.tile[0][0] == "raw"
        least = picture.height * (picture.tile[0][3][1] if plain else picture.width / 4096)
        check_plausible(path, info, least)
        records = [data for _, data in getattr(picture, "applist", ()) if data.startswith(_RECORD)]
        info = with_exif(info.replace(alpha=mode == "RGBA"), notes.get("exif")).with_meta(
            icc=typed(notes.get("icc_profile") or None),
            xmp=typed(notes.get("xmp") or None),
            comment=typed(notes.get("comment") or None),
            dpi=[float(dots) for dots in notes.get("dpi", ()) if dots > 0],
            photometric="cmyk" if mode == "CMYK" else None,
            depth={"bits": 1, "top": 255} if picture.mode == "1" else None,
            provenance=records[0][len(_RECORD) :].decode("latin-1") if records else None,
        )
        if picture.mode == "P":
            info = info.with_note("its palette is expanded to colours")
    return PictureSource(path, info, _decode)


def _decode(path: str) -> np.ndarray:
    with _open(path) as picture:
        expanded = _EXPANDED.get(picture.mode)
        return np.asarray(picture.convert(expanded) if expanded else picture)


class _PillowOutput(PictureOutput):
    def _plan(self, request: Request) -> None:
        super()._plan(request)
        check_decodable(self.path, self.info.shape, self.dtype)

    def _picture(self, pixels: Source) -> Image.Image:
        height, width, _ = pixels.info.shape
        return Image.frombytes(_MODES[self.model], (width, height), pixels.read().data)

    def _dpi(self) -> dict[str, Any]:
        dpi = self.info.meta.get("dpi", ())
        return {"dpi": tuple(dpi)} if len(dpi) == 2 and max(dpi) < 2**16 else {}


class JpegOutput(_PillowOutput):
    format = "JPEG"
    keeps = ("icc", "exif", "orientation", "dpi", "xmp", "comment")
    models = ("grey", "RGB", "CMYK")
    longest = 65500

    def _plan(self, request: Request) -> None:
        super()._plan(request)
        self._choose_compression("jpeg")
        for kind in ("exif", "xmp", "comment"):
            if len(untyped(self.info.meta.get(kind, ""))) > _SEGMENT_BYTES - 32:
                self.keeps = tuple(kept for kept in self.keeps if kept != kind)  # type: ignore[assignment]

    def _write_picture(self, file: str, pixels: Source) -> None:
        meta = {kind: value for kind, value in self.info.meta.items() if kind in self.keeps}
        names = {"icc": "icc_profile", "xmp": "xmp", "comment": "comment"}
        options = {name: untyped(meta[kind]) for kind, name in names.items() if kind in meta}
        if exif := exif_block(self.info.replace(meta=meta)):
            options["exif"] = b"Exif\0\0" + exif
        record = _RECORD + json.dumps(self.provenance).encode()
        if len(record) <= _SEGMENT_BYTES:
            options["extra"] = struct.pack(">2sH", b"\xff\xef", len(record) + 2) + record
        # Fine enough that the encoder's own noise is far below what was removed.
        options.update(quality=95, subsampling=0)
        self._picture(pixels).save(file, "JPEG", **options, **self._dpi())


class BmpOutput(_PillowOutput):
    format = "BMP"
    keeps = ("dpi",)
    models = ("grey", "RGB", "RGBA")
    longest = 2**31 - 1

    def _plan(self, request: Request) -> None:
        super()._plan(request)
        self._choose_compression("none")
        if self.info.nbytes > 2**32 - 2**24:
            raise InputError(f"{self.path}: BMP cannot hold 4 GB or more. Write .tif or .zarr.")

    def _write_picture(self, file: str, pixels: Source) -> None:
        if self.model == "RGBA":
            from imagecodecs import bmp_encode

            # Pillow writes the old header, under which readers ignore alpha.
            dots = round(self.info.meta.get("dpi", [96])[0] / 0.0254)
            with open(file, "wb") as out:
                out.write(bmp_encode(pixels.read(), ppm=dots))
            return
        picture, depth = self._picture(pixels), self.info.meta.get("depth", {})
        if self.model == "grey" and depth.get("bits") == 1:
            picture = picture.point([255 * (2 * v > depth["top"]) for v in range(256)], "1")
        picture.save(file, "BMP", **self._dpi())
