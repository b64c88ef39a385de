"""Writing TIFF as a stream: no more than a few strips or tiles are ever in memory."""

import math
import warnings
from typing import Any

import numpy as np
import tifffile

from bilatdask.chunked.threads import Mapper, thread_map
from bilatdask.chunked.window import boxes
from bilatdask.formats.boxes import Box
from bilatdask.formats.image import Packing, Shape
from bilatdask.formats.output import FileOutput, Output, Request
from bilatdask.formats.pyramid import Step, build_levels, halvings, steps_like
from bilatdask.formats.source import Arranged, Source, arrange_shape
from bilatdask.formats.tiff import plan as plans
from bilatdask.formats.tiff.read import TiffSource
from bilatdask.formats.tiff.tiles import Codec, Level, Tiles

_STRIP_BYTES = 2**18
_KEPT: tuple[str, ...] = (
    "spacing",
    "origin",
    "nodata",
    "channels",
    "icc",
    "dpi",
    "orientation",
    "xmp",
    "tiff",
)
_KEPT += ("photometric", "geo", "levels", "tags")
_OWN = {plans.OME: "ome_xml", plans.IMAGEJ: "imagej", plans.GEO: "mask", plans.PLAIN: ""}
_REDUCED, _MASK = 1, 4


class TiffOutput(FileOutput):
    """A TIFF in strips. The pixels wait raw, and are encoded as the file is written."""

    def __init__(self, request: Request, plan: plans.Plan) -> None:
        self.plan, self.format, self.places = plan, plan.kind, plan.places
        super().__init__(request)

    def _plan(self, request: Request) -> None:
        info, plan = self.info, self.plan
        self.keeps = (*_KEPT, _OWN[plan.kind], "colormap" * plans.holds_colormap(info, plan))
        self.packing = info.packing if plan.kind == plans.GEO else None
        if plan.kind == plans.OME:
            self._require_dtype(*plans.OME_DTYPES)
            plans.ome_document(info, plan, self.path)
        stored = info.meta.get("storage", {}).get("compression", "none")
        known = dict.fromkeys((stored, "none", "deflate", "zstd"))
        self.compression = self._choose_compression(*known)
        two_levels = info.meta.get("depth") == {"bits": 1, "top": 1} and self.dtype == np.uint8
        bilevel = two_levels and plan.kind == plans.PLAIN and "S" not in plan.axes
        predictor = 2 if self.dtype.kind != "f" and self.dtype.itemsize < 8 else 1
        if self.dtype.kind == "f" and plan.kind == plans.GEO:
            predictor = 3  # Only GDAL's users can count on a reader for this one.
        plain = bilevel or self.compression == "none"
        self.codec = Codec(self.compression, 1 if plain else predictor, bilevel)

    def _writer(self, file: str, growth: float = 1) -> tifffile.TiffWriter:
        size = math.prod(self.info.shape) * self.dtype.itemsize * growth
        size += 1024 * self.plan.pages(self.info.shape)
        imagej = self.plan.kind == plans.IMAGEJ
        # ImageJ has its own way past 4 GB, which works for uncompressed planes only.
        big = size > 0.98 * 2**32 - 2**25 and not (imagej and self.compression == "none")
        with warnings.catch_warnings(action="ignore"):
            return tifffile.TiffWriter(file, bigtiff=big, imagej=imagej, ome=False, byteorder="<")

    def _options(self, shape: Shape, first: bool) -> dict[str, Any]:
        options = {
            "shape": self.plan.file_shape(shape),
            "dtype": bool if self.codec.bilevel else self.dtype,
            **self.codec.options,
            **plans.colour_options(self.info, self.plan),
        }
        if first:
            described = (self.info, self.plan, self.packing, self.provenance, self.path)
            return options | plans.first_page_options(*described)
        tags = plans.nodata_tags(self.info, self.packing)
        return options | {"subfiletype": _REDUCED, "metadata": None, "extratags": tags}

    def _encode(self, file: str, pixels: Source) -> None:
        arranged = Arranged(pixels, self.plan.places)
        *lead, height, width, samples = arranged.info.shape
        rows = min(max(1, _STRIP_BYTES // (width * samples * self.dtype.itemsize)), height)

        def strip(box: Box) -> bytes:
            return self.codec.encode(arranged.read(box).reshape(-1, width, samples))

        parts = boxes(arranged.info.shape, (*[1] * len(lead), rows, width, samples))
        threads = 1 if self.compression == "none" or pixels.info.nbytes < 2**22 else None
        options = self._options(self.info.shape, first=True)
        if self.plan.kind == plans.IMAGEJ and self.compression == "none":
            options["truncate"] = pixels.info.nbytes > 0.98 * 2**32 - 2**25
        with self._writer(file) as writer:
            writer.write(thread_map(strip, parts, threads), rowsperstrip=rows, **options)


class TiledTiffOutput(TiffOutput):
    """A TIFF in tiles, with a pyramid if the input has one. Workers encode the tiles."""

    def _plan(self, request: Request) -> None:
        super()._plan(request)
        info, plan = self.info, self.plan
        y, x, _ = plan.places[-3:]
        self.side = 512 if min(arrange_shape(info.shape, (y, x))) > 2048 else 256
        self.masked = plan.kind == plans.GEO and "mask" in info.meta and plan.pages(info.shape) == 1
        chunks = list(self.chunks)
        for axis in range(info.ndim):
            whole = axis == plan.samples_axis
            step = info.shape[axis] if whole else self.side if axis in (y, x) else 1
            chunks[axis] = min(-(-chunks[axis] // step) * step, info.shape[axis])
        self.chunks = tuple(chunks)
        self.steps = self._steps([axis for axis in (y, x) if axis is not None])
        source = request.source
        holes = isinstance(source, TiffSource) and source.info.packing and self.masked
        self.original = source if holes and source and source.info.shape == info.shape else None
        if self.original and not self.packing and info.dtype.kind != "f":  # Under --dtype.
            self.packing = Packing(info.dtype.name, fill=info.nodata)

    def _steps(self, plane: list[int]) -> list[Step]:
        shape = self.info.shape
        stored = self.info.meta.get("storage", {}).get("levels", [])
        if stored[1:] and tuple(stored[0]) == shape:
            sizes = [[one[a] if a in plane else n for a, n in enumerate(shape)] for one in stored]
            return steps_like(sizes)
        levels = None if self.plan.pyramid and self.info.levels == 1 else self.info.levels
        return halvings(shape, dict.fromkeys(plane, 1.0), levels)

    def _level(self, number: int) -> Level:
        shape, places = (
            self.steps[number - 1].shape if number else self.info.shape,
            self.plan.places,
        )
        stored, unit = arrange_shape(shape, places), arrange_shape(self.chunks, places)
        tile = (*[1] * (len(places) - 3), self.side, self.side, stored[-1])
        shards = tuple(-(-n // m) * m for n, m in zip(unit, tile, strict=True))
        folder, dtype = self.pieces / str(number), self.dtype.newbyteorder("<")
        tiles = Tiles(folder, stored, dtype, tile, shards=shards, encoding=self.codec)
        mask = None
        if self.masked:
            whole, one, many = ((*sizes[-3:-1], 1) for sizes in (stored, tile, shards))
            codec = Codec("deflate", bilevel=True)
            mask = Tiles(folder / "mask", whole, np.dtype("u1"), one, shards=many, encoding=codec)
        return Level(shape, self.chunks, places, tiles, self.packing, mask)

    def _packed(self, values: np.ndarray, box: Box) -> np.ndarray:
        # A level packs for itself, after it has taken its mask from the NaNs.
        return values if self.packing else super()._packed(values, box)

    def _store(self, box: Box, values: np.ndarray) -> None:
        under = None
        if isinstance(self.original, TiffSource):
            values = np.where(np.isnan(self.original.read(box)), np.nan, values)
            under = self.original.stored(box) if self.info.packing else None
        self._level(0).write(box, values, under)

    def _join(self, file: str, map: Mapper) -> None:
        levels = [self._level(number) for number in range(len(self.steps) + 1)]
        build_levels(levels, self.steps, self.info.nodata, map)
        tile = (self.side, self.side)
        # GDAL and OpenSlide look for levels among the pages; OME-TIFF's readers, below them.
        nested = self.plan.kind == plans.OME or len(self.plan.axes.replace("S", "")) > 2
        padded = sum(_padded(level.tiles) for level in levels) / math.prod(self.info.shape)
        with self._writer(file, padded) as writer:
            for number, level in enumerate(levels):
                options = self._options(level.shape, first=not number)
                if nested and self.steps and not number:
                    options["subifds"] = len(self.steps)
                writer.write(level.tiles.encoded(), tile=tile, **options)
                if level.mask is not None and not nested:
                    writer.write(
                        level.mask.encoded(),
                        shape=level.mask.shape[:2],
                        dtype=bool,
                        tile=tile,
                        photometric="mask",
                        subfiletype=_MASK | _REDUCED * bool(number),
                        metadata=None,
                        **level.mask.encoding.options,
                    )

    write_whole = Output.write_whole


def _padded(tiles: Tiles) -> int:
    return math.prod(-(-n // m) * m for n, m in zip(tiles.shape, tiles.chunks, strict=True))


def plan_tiff(request: Request) -> Output:
    plan = plans.plan_layout(request.info, request.path)
    return (TiledTiffOutput if plan.tiled else TiffOutput)(request, plan)
