"""The exact bilateral filter on vectors: 1 to 3 axes, any channels, guided or not.

A weight is 2 ** (scale * u), where u is the squared difference of values plus the squared distance
in the same units. Past a cut-off it is exactly zero, which keeps denormals out and lets one huge
value stand for holes. Sums hold weighted differences from the centre, so flat areas are exact.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, log, prod
from typing import Any

import numpy as np

from bilatdask.kernels import bilateral_loops as loops
from bilatdask.kernels import vector as v
from bilatdask.kernels.convert import SMALL_INTEGERS, by_strides, pixel_step
from bilatdask.kernels.falloff import gain, levels_of
from bilatdask.kernels.windows import interior_shape

_WEAK_CENTER = 1e-3  # Below it, the weights that were cut off could have mattered.
_FEW_PAIRS = 14  # Up to so many, adding a weight to two sums costs more than computing it twice.
_KEPT_PAIRS = 24  # Up to so many, keeping weights beats both; but not on AVX-512.
# A strip's rows of values, weights and sums stay in the second-level cache.
_STRIP_BYTES, _KEPT_BYTES = 600_000, 340_000


def precision(working: np.dtype, sigma_range: float, center_weight: float) -> np.dtype:
    """The float type to compute in: float64 where float32 would overflow or lose the exponent."""
    ordinary = 1e-12 <= sigma_range <= 1e12 and center_weight >= _WEAK_CENTER
    return working if ordinary else np.dtype(np.float64)


def far_value(dtype: np.dtype) -> float:
    """The value that marks a hole. Its square overflows, and no pixel may lie beyond it."""
    return 2.0**100 if dtype == np.float32 else 2.0**600


def slack(radii: tuple[int, ...]) -> int:
    """How many elements the kernels may read beyond either end of a padded array."""
    return 2 * radii[-1] + 256


@dataclass(frozen=True)
class Footprint:
    """A window's shape and spatial weights, for each filtered axis."""

    radii: tuple[int, ...]
    sigmas: tuple[float, ...]
    disc: bool


@lru_cache(maxsize=32)
def half_window(footprint: Footprint) -> tuple[np.ndarray, np.ndarray]:
    """The offsets that follow the centre in raster order, and their squared distances in sigmas.

    Offsets come as runs along a row: (dz, dy, first dx, count, index of the first distance).
    """
    radii = (0,) * (3 - len(footprint.radii)) + footprint.radii
    sigmas = (1.0,) * (3 - len(footprint.radii)) + footprint.sigmas
    grid = np.ogrid[tuple(slice(-r, r + 1) for r in radii)]
    squares = sum((g / max(s, 1e-6)) ** 2 for g, s in zip(grid, sigmas, strict=True))
    inside = np.ones(np.shape(squares), bool)
    if footprint.disc:  # In integers, so that the pixels right on the ellipse are in.
        unit = prod(max(r, 1) for r in radii)
        reach = sum((g * (unit // max(r, 1))) ** 2 for g, r in zip(grid, radii, strict=True))
        inside &= reach <= unit**2
    inside.reshape(-1)[: inside.size // 2 + 1] = False
    counts = inside.sum(axis=2)
    z, y = np.nonzero(counts)
    counts, first = counts[z, y], inside.argmax(axis=2)[z, y]
    runs = [z - radii[0], y - radii[1], first - radii[2], counts, counts.cumsum() - counts]
    return np.stack(runs, axis=1).astype(np.int64), np.asarray(squares)[inside]


def bilateral(
    image: np.ndarray,
    guide: np.ndarray | None,
    footprint: Footprint,
    sigma_range: float,
    center_weight: float = 1.0,
    *,
    l1: bool = False,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Filter the interior of a padded array of shape (channels, *axes).

    The image and guide are C-ordered, in the type that `precision` gives, with `slack` elements
    around them and `far_value` in every channel of their holes (the guide's include the image's).
    `out` is an offer: the result is that array if the kernel could write to it, rounded if it
    holds integers; else a new one.
    """
    dtype, keys, lead = image.dtype, image if guide is None else guide, 4 - image.ndim
    call = _Call(
        image,
        keys,
        (1,) * lead + image.shape[1:],
        (0,) * lead + footprint.radii,
        footprint,
        *_levels(footprint, sigma_range, center_weight, dtype),
        l1 and len(keys) > 1,
    )
    pairs, weak = len(call.distances), center_weight < _WEAK_CENTER
    if pairs <= _KEPT_PAIRS and not (weak or call.radii[0]) and v.registers() < 32:
        return call.remembering(out)
    if weak or pairs <= _FEW_PAIRS:
        return call.direct(out, weak)
    return call.symmetric(out)


@lru_cache(maxsize=8)
def _levels(
    footprint: Footprint, sigma_range: float, center_weight: float, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """(The exponent's scale, the centre's weight or its u), and each offset's part of u."""
    sigma_range = min(max(sigma_range, 1e-100), 1e100)
    scale = -1 / (2 * log(2) * sigma_range**2)
    center = center_weight * gain(dtype)
    if center_weight < _WEAK_CENTER:
        center = log(center_weight, 2) / scale if center_weight else np.inf
    distances = half_window(footprint)[1] * sigma_range**2
    largest = float(np.finfo(dtype).max) / 4
    return levels_of(scale, center, dtype), np.minimum(distances, largest).astype(dtype)


@lru_cache(maxsize=32)
def _kept_rows(footprint: Footprint) -> tuple[np.ndarray, int]:
    """For each offset (dy, dx, its first row of kept weights), and the number of those rows."""
    _, dy, dx = listed_offsets(half_window(footprint)[0]).T
    return np.stack([dy, dx, (dy + 1).cumsum() - dy - 1], axis=1), int((dy + 1).sum())


def vector_width(dtype: np.dtype, channels: int) -> int:
    """How many pixels to weigh at once: as many as leave their sums in registers."""
    return v.lanes(dtype) * (v.registers() // 8 if channels == 1 else 2 if channels <= 3 else 1)


@dataclass(frozen=True, eq=False)
class _Call:
    """Lays out the arguments of each loop. Shapes and radii have three axes."""

    image: np.ndarray
    keys: np.ndarray
    padded: tuple[int, ...]
    radii: tuple[int, ...]
    footprint: Footprint
    levels: np.ndarray
    distances: np.ndarray
    l1: bool

    def direct(self, out: np.ndarray | None, weak: bool) -> np.ndarray:
        n = self._width()
        out, shared = self._shared(out, n, self.padded[2])
        listed = listed_offsets(half_window(self.footprint)[0])
        offsets = listed @ (self.padded[1] * self.padded[2], self.padded[2], 1)
        both = np.stack([offsets, -offsets], axis=1).reshape(-1)
        loops.direct(n, *self._variant(out), weak)(*shared, both, self.distances.repeat(2))
        return out

    def remembering(self, out: np.ndarray | None) -> np.ndarray:
        dtype, channels, n = self.image.dtype, len(self.image), self._width()
        wide = v.lanes(dtype) * (4 if channels == 1 else 1)
        taps, rows = _kept_rows(self.footprint)
        span, strip = self._strips(_KEPT_BYTES, rows + (2 * self.radii[1] + 2) * channels)
        out, shared = self._shared(out, wide, strip)
        pitch = ceil((span + wide) / 16) * 16 | 16
        room = v.aligned_zeros((rows + channels + 1) * pitch, dtype)
        scratch = (room, room[rows * pitch :], np.empty_like(taps))
        loop = loops.remembering(n, *self._variant(out), wide)
        loop(*shared, taps, self.distances, scratch, (strip, pitch))
        return out

    def symmetric(self, out: np.ndarray | None) -> np.ndarray:
        dtype, planes, n = self.image.dtype, len(self.image) + 1, self._width()
        (rz, ry, rx), (runs, _) = self.radii, half_window(self.footprint)
        span, strip = self._strips(_STRIP_BYTES, (len(runs) + 1) * (planes + len(self.keys)))
        out, shared = self._shared(out, n, strip)
        margin, ring, lag = ceil(rx / 16) * 16, rz * self.padded[1] + ry + 1, ceil(rx / n) * n
        # An odd number of cache lines spreads rows over the cache's sets.
        pitch, skew = span + n | 16, lag + n + margin | 16
        weights = v.aligned_zeros((2 * rx + 2) * skew + span + margin, dtype)[margin:]
        scratch = (weights, v.aligned_zeros(ring * planes * pitch, dtype))
        cut = (strip, pitch, ring, lag, skew)
        loops.symmetric(n, *self._variant(out))(*shared, runs, self.distances, scratch, cut)
        return out

    def _width(self) -> int:
        channels = len(self.image)
        return vector_width(self.image.dtype, max(channels, min(len(self.keys), 2)))

    def _variant(self, out: np.ndarray) -> tuple[int, int, bool, int]:
        guides = 0 if self.keys is self.image else len(self.keys)
        return len(self.image), guides, self.l1, pixel_step(out)

    def _strips(self, budget: int, rows: int) -> tuple[int, int]:
        """A strip's width with and without its margins, so that `rows` of it fit the budget."""
        n, rx = self._width(), self.radii[2]
        width = self.padded[2] - 2 * rx
        widest = max(budget // (rows * self.image.itemsize), 16 * rx, 512)
        span = ceil((width / ceil(width / widest) + 2 * rx) / n) * n
        return span, span - 2 * rx

    def _shared(
        self, out: np.ndarray | None, n: int, strip: int
    ) -> tuple[np.ndarray, tuple[Any, ...]]:
        """The array that gets vectors of `n` pixels, and the arguments that every loop takes."""
        image = self.image
        shape = interior_shape(image.shape, self.radii[4 - image.ndim :])
        if out is None or (shape[-1] - 1) % strip + 1 < n or not _takes_vectors(out, image.dtype):
            out = target(None, shape, image.dtype, n)
        flat = image.reshape(-1), self.keys.reshape(-1)
        return out, (*flat, self.padded, self.radii, self.levels, *by_strides(out))


def _takes_vectors(out: np.ndarray, working: np.dtype) -> bool:
    """Whether `store_pixels` can write to it."""
    suits = out.dtype == working or (working == np.float32 and out.dtype in SMALL_INTEGERS)
    return suits and pixel_step(out) in (1, len(out))


def target(out: np.ndarray | None, shape: tuple[int, ...], dtype: np.dtype, n: int) -> np.ndarray:
    """`out` if vectors of `n` values can be stored in its rows, else a new array with room."""
    if out is not None and (out.dtype, out.strides[-1]) == (dtype, dtype.itemsize):
        return out if out.flags.aligned and shape[-1] >= n else target(None, shape, dtype, n)
    return np.empty((*shape[:-1], shape[-1] + n), dtype)[..., : shape[-1]]


def listed_offsets(runs: np.ndarray) -> np.ndarray:
    """(dz, dy, dx) for each offset of the runs."""
    listed = runs.repeat(runs[:, 3], axis=0)
    listed[:, 2] += np.arange(len(listed)) - listed[:, 4]
    return listed[:, :3]
