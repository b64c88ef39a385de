"""The exact bilateral filter on vectors: 1 to 3 axes, any channels, guided or not.

A weight is 2 ** (scale * u), where u is the squared difference of values plus the squared distance
in the same units. Past a cut-off it is exactly zero, which keeps denormals out and lets one huge
value stand for holes. Sums hold weighted differences from the centre, so flat areas are exact.
"""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil, log, prod

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.bilateral_loops import direct, symmetric
from bilatdask.kernels.convert import by_strides

_CUT_OFF = 60  # Weights below 2 ** -60 are zero.
_WEAK_CENTER = 1e-3  # Below it, the weights that were cut off could have mattered.
_FEW_PAIRS = 14  # Up to so many, storing a weight costs more than computing it twice.
_STRIP_BYTES = 600_000  # A strip's rows of values, weights and sums stay in the second-level cache.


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
    `out` is an offer: the result is that array if the kernel could write to it, else a new one.
    """
    dtype, channels = image.dtype, len(image)
    keys = image if guide is None else guide
    lead = 4 - image.ndim
    radii, padded = (0,) * lead + footprint.radii, (1,) * lead + image.shape[1:]
    shape = (channels, *(n - 2 * r for n, r in zip(image.shape[1:], footprint.radii, strict=True)))
    width, rx = shape[-1], radii[2]
    n = v.lanes(dtype) * (4 if channels == len(keys) == 1 else 2 if channels <= 3 else 1)
    variant = (n, channels, 0 if guide is None else len(guide), l1 and len(keys) > 1)

    sigma_range = min(max(sigma_range, 1e-100), 1e100)
    scale = -1 / (2 * log(2) * sigma_range**2)
    runs, squares = half_window(footprint)
    distances = np.minimum(squares * sigma_range**2, float(np.finfo(dtype).max) / 4).astype(dtype)
    levels = np.array([scale, -_CUT_OFF / scale, center_weight], dtype)

    weak = center_weight < _WEAK_CENTER
    few = weak or len(distances) <= _FEW_PAIRS
    rows = (len(runs) + 1) * (channels + 1 + len(keys))
    widest = max(_STRIP_BYTES // (rows * dtype.itemsize), 16 * rx, 512)
    span = ceil((width / (1 if few else ceil(width / widest)) + 2 * rx) / n) * n
    strip = span - 2 * rx
    out = target(out if (width - 1) % strip + 1 >= n else None, shape, dtype, n)
    arguments = (image.reshape(-1), keys.reshape(-1), padded, radii, levels, *by_strides(out))

    if few:
        if weak:
            levels[2] = log(center_weight, 2) / scale if center_weight else np.inf
        offsets = listed_offsets(runs) @ (padded[1] * padded[2], padded[2], 1)
        both = np.stack([offsets, -offsets], axis=1).reshape(-1)
        direct(*variant, weak)(*arguments, both, distances.repeat(2))
    else:
        margin, ring = ceil(rx / 16) * 16, radii[0] * padded[1] + radii[1] + 1
        lag = ceil(rx / n) * n
        # An odd number of cache lines spreads rows over the cache's sets.
        pitch, skew = span + n | 16, lag + n + margin | 16
        weights = v.aligned_zeros((2 * rx + 2) * skew + span + margin, dtype)[margin:]
        sums = v.aligned_zeros(ring * (channels + 1) * pitch, dtype)
        cut = (strip, pitch, ring, lag, skew)
        symmetric(*variant)(*arguments, runs, distances, (weights, sums), cut)
    return out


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
