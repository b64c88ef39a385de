"""Opening a TIFF. tifffile finds the series and decodes; nothing stays open between reads."""

import logging
import math
import os
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import tifffile

from bilatdask.errors import InputError
from bilatdask.formats.boxes import Box
from bilatdask.formats.cache import LARGEST_CHUNK
from bilatdask.formats.dims import axis_of
from bilatdask.formats.image import ImageInfo, Packing
from bilatdask.formats.source import Choice, FileSource, Source, pick
from bilatdask.formats.storage import file_stamp
from bilatdask.formats.tiff.describe import describe, is_turned
from bilatdask.formats.tiff.pages import Pages

_MASK = 4
# tifffile logs these and goes on with fewer pages, or with zeros.
_DAMAGE = re.compile(
    "invalid page offset|invalid offset to|corrupted tag list|contains no pages|invalid SubIFDs"
    "|ImageJ series metadata invalid|invalid value offset|series failed to read|missing files"
)
_PARSING = threading.Lock()


@dataclass(frozen=True)
class _Parsed:
    info: ImageInfo
    pages: Pages
    palette: np.ndarray | None
    mask: Pages | None
    turned: bool


class TiffSource(FileSource):
    """One level of one series. Only its name is pickled: each process finds the segments once."""

    def __init__(self, path: str, choice: Choice) -> None:
        super().__init__(path, ImageInfo((), np.dtype("u1"), ()))
        self.choice = choice
        parsed = self._parsed()
        self.info, self.files = parsed.info, list(dict.fromkeys([path, *parsed.pages.files]))
        segment = math.prod(parsed.pages.chunks or ()) * parsed.pages.dtype.itemsize
        self.piecewise = parsed.pages.plain or segment <= LARGEST_CHUNK

    def _parsed(self) -> _Parsed:
        with _PARSING:
            return _parse(self.path, self.opening, self.choice)

    def stored(self, box: Box) -> np.ndarray:
        """The values as the file has them, with no mask or scale."""
        self.check_unchanged()
        parsed = self._parsed()
        if parsed.turned:
            return np.moveaxis(parsed.pages.read((box[-1], *box[:-1]), self.token), 0, -1)
        if parsed.palette is None:
            return parsed.pages.read(box, self.token)
        indices = parsed.pages.read(box[:-1], self.token).astype(np.intp)
        return parsed.palette[:, box[-1]].take(indices, axis=0, mode="clip")

    def _read(self, box: Box) -> np.ndarray:
        values, mask = self.stored(box), self._parsed().mask
        if self.info.packing:
            values = self.info.packing.unpack(values, box)
        if mask is not None:
            y, x = (axis_of(self.info, letter) or 0 for letter in "yx")
            lead = (slice(0, 1),) * (len(mask.shape) - 2)
            valid = mask.read((*lead, box[y], box[x]), self.token).astype(bool)
            shape = [n if axis in (y, x) else 1 for axis, n in enumerate(values.shape)]
            np.copyto(values, np.nan, where=~valid.reshape(shape))
        return values

    def fingerprint(self) -> str:
        return " ".join([super().fingerprint(), *map(file_stamp, self.files[1:])])

    def paths(self) -> list[str]:
        return self.files


def open_tiff(path: str, choice: Choice) -> Source:
    return TiffSource(path, choice)


@contextmanager
def _refusing_damage(path: str) -> Iterator[None]:
    complaints: list[str] = []
    thread, log = threading.get_ident(), logging.getLogger("tifffile")

    def listen(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    log.addFilter(listen)
    try:
        yield
    finally:
        log.removeFilter(listen)
        for text in filter(_DAMAGE.search, complaints):
            cause = re.sub(r"^<.*?> ", "", text)[:200].removesuffix(". Missing data are zeroed")
            raise InputError(
                f"{path} is truncated or corrupt, or lacks a file of its set: {cause}. "
                "Copy it again."
            )


@lru_cache(maxsize=32)
def _parse(path: str, opening: str, choice: Choice) -> _Parsed:
    with _refusing_damage(path), ExitStack() as files:
        file = files.enter_context(tifffile.TiffFile(path))
        if choice.series is None and _is_appended(file):
            file = files.enter_context(tifffile.TiffFile(path, is_shaped=False))
        masks = [one for one in file.series if one.keyframe.subfiletype & _MASK]
        images = [one for one in file.series if not one.keyframe.subfiletype & _MASK]
        if not images:
            raise InputError(f"{path} holds no image. It may be truncated; copy it again.")
        index = pick(path, "series", choice.series, len(images))
        levels = list(images[index].levels)
        if len(images) == len(levels) == 1 and os.path.isfile(f"{path}.ovr"):  # GDAL's pyramid.
            beside = files.enter_context(tifffile.TiffFile(f"{path}.ovr")).series
            levels += [
                level
                for level in (level for one in beside for level in one.levels)
                if not level.keyframe.subfiletype & _MASK
                and (level.axes == levels[0].axes or is_turned(level, levels[0]))
            ]
        number = pick(path, "level", choice.level, len(levels))
        level = levels[number]
        info, shape, palette = describe(file, levels, index, number)
        if len(images) > 1 and choice.series is None:
            info = info.with_note(
                f"it is the first of {len(images)} images; --series picks another"
            )
        fill = (info.packing.fill if info.packing else info.nodata) or 0
        holder = path if number < len(images[index].levels) else f"{path}.ovr"
        turned = is_turned(level, levels[0])
        shape = tuple(level.shape) if turned else shape
        pages = Pages(holder, level, shape, fill if palette is None else 0)
        if None in pages.tables:
            info = info.with_note(f"{pages.tables.count(None)} planes are missing, and read as 0")
        chunks = pages.chunks and (*pages.chunks, *info.shape[len(shape) :])
        chunks = (*chunks[1:], chunks[0]) if chunks and turned else chunks
        mask = _find_mask(path, masks, level.keyframe) if palette is None else None
        if mask is not None:
            info = info.with_meta(mask=True)
            mask = None if mask.all_set() else mask
        if mask is not None:
            packing = info.packing or Packing(info.dtype.name, fill=info.nodata)
            info = info.replace(packing=packing, dtype=packing.physical_dtype, nodata=None)
            info = info.with_note("masked pixels read as NaN")
        return _Parsed(info.replace(chunks=chunks), pages, palette, mask, turned)


def _is_appended(file: tifffile.TiffFile) -> bool:
    """Whether a stack was written a plane at a time, which makes each a series for tifffile."""
    if not file.is_shaped or len(file.series) < 2:
        return False
    alike = len({(one.shape, one.dtype) for one in file.series}) == 1
    return alike and all(one.shape == one.keyframe.shape for one in file.series)


def _find_mask(path: str, masks: list[Any], page: Any) -> Pages | None:
    """GDAL's mask of valid pixels: a page of the file, or a file beside it."""
    for level in (level for series in masks for level in series.levels):
        if level.shape[-2:] == (page.imagelength, page.imagewidth):
            return Pages(level.keyframe.parent.filehandle.path, level, tuple(level.shape))
    if os.path.isfile(f"{path}.msk"):
        with tifffile.TiffFile(f"{path}.msk") as beside:
            return _find_mask(f"{path}.msk", beside.series, page)
    return None
