"""What is known of an image without reading its pixels."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bilatdask.chunked.layout import Layout, lay_out
from bilatdask.chunked.rounding import beside

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Packing:
    """Physical value = stored value * scale + offset. A stored `fill` reads as NaN.

    `scale` and `offset` are numbers, or nested lists that broadcast against the whole image
    (GeoTIFF has a pair for each band).
    """

    dtype: str
    scale: Any = 1.0
    offset: Any = 0.0
    fill: float | None = None

    @property
    def physical_dtype(self) -> np.dtype:
        """The smallest float that tells all stored values apart."""
        stored = np.dtype(self.dtype)
        if stored.kind == "f":
            return np.promote_types(stored, np.float32)
        steps = float(np.max(np.abs(np.divide(self.offset, self.scale))))
        return np.dtype(np.float32 if steps + 256.0**stored.itemsize < 2**20 else np.float64)

    def _terms(self, box: tuple[slice, ...]) -> list[np.ndarray]:
        terms = [np.asarray(term, np.float64) for term in (self.scale, self.offset)]
        return [
            term[tuple(s if n > 1 else slice(None) for s, n in zip(box, term.shape, strict=False))]
            for term in terms
        ]

    def unpack(self, stored: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
        """The physical values of the stored ones, which lie at `box` in the image."""
        scale, offset = self._terms(box)
        values = (stored * scale + offset).astype(self.physical_dtype, copy=False)
        if self.fill is not None:
            values[stored == self.fill] = np.nan
        return values

    def pack(self, values: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
        """The stored form: rounded, clipped, and never `fill` for a valid pixel."""
        scale, offset = self._terms(box)
        exact = (values - offset) / scale
        invalid = ~np.isfinite(exact)
        if np.dtype(self.dtype).kind == "f":
            stored = exact
        else:
            limits = np.iinfo(self.dtype)
            stored = np.clip(np.rint(exact), limits.min, limits.max)
            stored[invalid] = 0
        stored = stored.astype(self.dtype)
        if self.fill is not None:
            step_off(stored, exact, self.fill)
            stored[invalid] = self.fill
        return stored


def step_off(stored: np.ndarray, exact: np.ndarray, nodata: float) -> None:
    """Move the values that were rounded onto nodata to its nearest neighbour, in place."""
    if (hit := stored == nodata).any():
        stored[hit] = beside(nodata, exact[hit], stored.dtype)


@dataclass(frozen=True)
class ImageInfo:
    """An image's layout and metadata.

    Attributes:
        shape, dtype: of the values that `Source.read` gives. Packed data are in physical
            units, and palettes are colours.
        dims: a name for each axis. `z`, `y` and `x` are filtered; `s` is colour samples, which
            share one weight; `c` (acquisition channels), `t` and all others are independent.
        chunks, shards: the pieces the input is stored in, if any.
        spacing, units, origin: by dim, the size of a pixel, its unit (`um`, `mm`, `s`), and the
            position of the first pixel's centre.
        nodata: the value of pixels that are missing. NaN always is, and is not stated.
        alpha: whether the last entry of `s` is opacity.
        channels: a dict with `name` and `color` (RRGGBB) for each entry of `c`, where known.
        levels: the number of resolutions, the full one included.
        notes: what was assumed, for the summary.
        meta: the formats' own metadata, by kind, as JSON values. `storage` is how the input was
            laid out, which an output of the same format follows.
    """

    shape: Shape
    dtype: np.dtype
    dims: tuple[str, ...]
    chunks: Shape | None = None
    shards: Shape | None = None
    spacing: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    origin: dict[str, float] = field(default_factory=dict)
    nodata: float | None = None
    alpha: bool = False
    channels: tuple[dict[str, str], ...] = ()
    packing: Packing | None = None
    levels: int = 1
    format: str = "array"
    notes: tuple[str, ...] = ()
    meta: dict[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))
        object.__setattr__(self, "dims", tuple(self.dims))
        object.__setattr__(self, "dtype", np.dtype(self.dtype).newbyteorder("="))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def attrs(self) -> dict[str, Any]:
        """What the filters need to know, as the attributes of a DataArray."""
        attrs: dict[str, Any] = {}
        if self.nodata is not None:
            attrs["nodata"] = self.nodata
        if self.alpha:
            attrs["alpha"] = True
        if self.spacing:
            attrs["spacing"] = dict(self.spacing)
        if self.units:
            attrs["spacing_units"] = dict(self.units)
        return attrs

    def layout(self, **options: Any) -> Layout:
        """The roles of the axes. `options` are those of `lay_out`, and override the file's."""
        keys = ("dims", "alpha", "nodata", "spacing", "units")
        stated = {key: getattr(self, key) for key in keys}
        return lay_out(self.shape, self.dtype, **stated | options)

    def positions(self, dim: str) -> np.ndarray:
        """The centre of each pixel along an axis that has a spacing."""
        step = self.spacing[dim] * (-1 if dim in self.meta.get("descending", ()) else 1)
        return self.origin.get(dim, 0.0) + step * np.arange(self.sizes[dim], dtype=np.float64)

    def replace(self, **changes: Any) -> "ImageInfo":
        """A copy with some fields changed."""
        return replace(self, **changes)

    def with_dtype(self, dtype: Any) -> "ImageInfo":
        """The info of a result in the dtype that the user asked for, which is then not packed."""
        if dtype is None:
            return self
        meta = {kind: value for kind, value in self.meta.items() if kind != "depth"}
        return replace(self, dtype=np.dtype(dtype), packing=None, meta=meta)

    def with_meta(self, **kinds: Any) -> "ImageInfo":
        """A copy with more kinds of metadata. Those that are None or empty are left out."""
        return replace(self, meta=self.meta | {kind: v for kind, v in kinds.items() if v})

    def with_note(self, note: str) -> "ImageInfo":
        return replace(self, notes=(*self.notes, note))


def even_steps(positions: np.ndarray) -> float | None:
    """The signed distance between positions, if it is the same for all."""
    if len(positions) < 2:
        return None
    step = (float(positions[-1]) - float(positions[0])) / (len(positions) - 1)
    even = np.abs(np.diff(positions.astype(np.float64)) - step).max() < 0.01 * abs(step)
    return step if even else None


def usable_nodata(value: Any, dtype: Any) -> float | None:
    """A file's nodata value as a number of this dtype; None if it is NaN or no pixel can be it."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    dtype = np.dtype(dtype)
    if not math.isfinite(number):
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            number = float(dtype.type(number))
        return number if math.isfinite(number) else None
    whole = int(value) if isinstance(value, int | np.integer) else int(number)
    fits = number.is_integer() and np.iinfo(dtype).min <= whole <= np.iinfo(dtype).max
    return whole if fits else None
