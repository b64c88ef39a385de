"""What PNG, JPEG and BMP share: one grey or colour plane, which is decoded whole."""

import os
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box
from bilatdask.formats.cache import cached
from bilatdask.formats.dims import arrangement, role
from bilatdask.formats.image import ImageInfo
from bilatdask.formats.output import FileOutput, Request
from bilatdask.formats.records import typed, untyped
from bilatdask.formats.source import Arranged, FileSource, Source, check_decodable

ORIENTATION_TAG = 274


class PictureSource(FileSource):
    """A file that `decode(path)` turns into its pixels."""

    piecewise = False

    def __init__(self, path: str, info: ImageInfo, decode: Callable[[str], np.ndarray]) -> None:
        check_decodable(path, info.shape, info.dtype)
        super().__init__(path, info)
        self.decode = decode

    def _read(self, box: Box) -> np.ndarray:
        def decode() -> np.ndarray:
            return self.decode(self.path).reshape(self.info.shape)

        if all(p.stop - p.start == n for p, n in zip(box, self.info.shape, strict=True)):
            return decode()
        return cached(self.token, self.path, decode)[box]


def picture_info(name: str, height: int, width: int, samples: int, dtype: Any) -> ImageInfo:
    shape = (height, width, samples)[: 2 + (samples > 1)]
    return ImageInfo(shape, dtype, tuple("yxs"[: len(shape)]), format=name)


def check_plausible(path: str, info: ImageInfo, least_bytes: float) -> None:
    """Refuse a header that claims more pixels than the file could hold, however compressed."""
    if (size := os.path.getsize(path)) < least_bytes:
        raise InputError(
            f"{path} claims shape {info.shape}, which its {size:,} bytes cannot hold. "
            "It is truncated or its header is corrupt; copy it again."
        )


def with_exif(info: ImageInfo, exif: bytes | None) -> ImageInfo:
    """The info with an EXIF block and the orientation in it. The pixels are not turned."""
    block = (exif or b"").removeprefix(b"Exif\0\0")
    order = "<" if block.startswith(b"II") else ">"
    orientation = None
    try:
        (start,) = struct.unpack_from(f"{order}I", block, 4)
        for entry in range(struct.unpack_from(f"{order}H", block, start)[0]):
            tag, _, _, value = struct.unpack_from(f"{order}HHIH", block, start + 2 + 12 * entry)
            if tag == ORIENTATION_TAG and 2 <= value <= 8:
                orientation = value
    except struct.error:
        pass  # Viewers show a picture with damaged EXIF data as it is stored.
    return info.with_meta(exif=typed(block) if block else None, orientation=orientation)


def exif_block(info: ImageInfo) -> bytes:
    """The image's EXIF data, or a block that holds only its orientation; empty if neither."""
    if "exif" in info.meta:
        return untyped(info.meta["exif"])
    if orientation := info.meta.get("orientation"):
        return struct.pack(">4sIHHHIHHI", b"MM\0*", 8, 1, ORIENTATION_TAG, 3, 1, orientation, 0, 0)
    return b""


class PictureOutput(FileOutput):
    """A format of one plane. Subclasses say what they hold, and write `(y, x, s)` pixels."""

    dtypes: tuple[str, ...] = ("uint8",)
    models: tuple[str, ...]
    longest: int

    def _plan(self, request: Request) -> None:
        info = self.info
        self._require_dtype(*self.dtypes)
        self.places = arrangement(info, "yxs", self.format)
        height, width, samples = (1 if axis is None else info.shape[axis] for axis in self.places)
        self.model = {1: "grey", 2: "grey and alpha", 3: "RGB", 4: "RGBA"}.get(samples, "")
        stored = info.meta.get("photometric", "miniswhite")
        if stored != "miniswhite" and samples > 1:
            self.model = stored.upper() + " and alpha" * info.alpha
        if self.model not in self.models:
            raise InputError(
                f"{self.path}: {self.format} cannot hold {self.model or f'{samples}-sample'} "
                f"pixels, only {', '.join(self.models)}. Write .tif or .zarr."
            )
        if max(height, width) > self.longest:
            raise InputError(
                f"{self.path}: {self.format} cannot hold {height} x {width} pixels; its limit is "
                f"{self.longest:,} a side. Write .tif or .zarr."
            )
        if self.model == "CMYK":
            self.keeps = (*(self.keeps or ()), "photometric")
        last = self.places[2]
        if last is not None and samples > 1 and role(info.dims[last]) != "s":
            self.warnings.append(f"the {samples} channels are stored as {self.model}")

    def _encode(self, file: str, pixels: Source) -> None:
        self._write_picture(file, Arranged(pixels, self.places))

    def _write_picture(self, file: str, pixels: Source) -> None:
        raise NotImplementedError
