"""The exact bilateral filter on vectors: 1 to 3 axes, any channels, guided or not.

A weight is 2 ** (scale * u), where u is the squared difference of values plus the squared distance
in the same units. Past a cut-off it is exactly zero, which keeps denormals out and lets one huge
value stand for holes. Sums hold weighted differences from the centre, so flat areas are exact.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from math import ceil, log, prod
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import kernel

_CUT_OFF = 60  # Weights below 2 ** -60 are zero.
_WEAK_CENTER = 1e-3  # Below it, the weights that were cut off could have mattered.
_SPAN = 544  # Columns in a strip, so that its rows of weights and sums stay in cache.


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
) -> np.ndarray:
    """Filter the interior of a padded array of shape (channels, *axes).

    The image and guide are C-ordered, in the type that `precision` gives, with `slack` elements
    around them and `far_value` in every channel of their holes (the guide's include the image's).
    """
    dtype, channels = image.dtype, len(image)
    keys = image if guide is None else guide
    lead = 4 - image.ndim
    radii, padded = (0,) * lead + footprint.radii, (1,) * lead + image.shape[1:]
    depth, height, width = (size - 2 * r for size, r in zip(padded, radii, strict=True))
    n = v.lanes(dtype) * (4 if channels == len(keys) == 1 else 2 if channels <= 3 else 1)
    variant = (n, channels, 0 if guide is None else len(guide), l1 and len(keys) > 1)

    sigma_range = min(max(sigma_range, 1e-100), 1e100)
    scale = -1 / (2 * log(2) * sigma_range**2)
    runs, squares = half_window(footprint)
    distances = np.minimum(squares * sigma_range**2, float(np.finfo(dtype).max) / 4).astype(dtype)
    levels = np.array([scale, -_CUT_OFF / scale, center_weight], dtype)
    out = np.empty((channels, depth, height, width + n), dtype)
    arguments = (image.reshape(-1), keys.reshape(-1), padded, radii, runs, distances, levels, out)

    if center_weight < _WEAK_CENTER:
        levels[2] = log(center_weight, 2) / scale if center_weight else np.inf
        _rescaling_kernel(*variant)(*arguments)
    else:
        strips = ceil(width / max(_SPAN - 2 * radii[2], 8 * radii[2]))
        strip = ceil(width / strips)
        span = ceil((strip + 2 * radii[2]) / n) * n
        margin = ceil(radii[2] / 16) * 16
        pitch = span + 2 * margin + n | 16  # An odd number of cache lines spreads rows over sets.
        weights = v.aligned_zeros((2 * radii[2] + 1) * pitch, dtype)[margin:]
        ring = radii[0] * padded[1] + radii[1] + 1
        sums = v.aligned_zeros(ring * (channels + 1) * pitch, dtype)
        _symmetric_kernel(*variant)(*arguments, weights, sums, (strip, span, pitch, ring))
    return out[(slice(None),) + (0,) * lead + (..., slice(width))]


@cache
def _symmetric_kernel(n: int, channels: int, guides: int, l1: bool) -> Any:
    """w(p, q) = w(q, p), so each weight is computed once and added to both pixels.

    For each row and each run of offsets, one sweep computes the weights and adds them to the row;
    a second adds the stored weights to the row that the run points at. Every pixel thus gets its
    terms in one order, wherever its block or its vector starts.
    """
    planes = guides or channels

    @kernel
    def bilateral(image, keys, padded, radii, runs, distances, levels, out, weights, sums, cut):  # type: ignore[no-untyped-def]
        depth, height, width = padded
        rz, ry, rx = radii
        strip, span, pitch, ring = cut
        scale, limit, center = levels[0], levels[1], levels[2]
        size, slot = depth * height * width, (channels + 1) * pitch
        out_size = out.size // channels
        zero = v.full_like(v.load(sums, 0, n), 0)
        zeros = v.full_like(v.load_planes(sums, 0, pitch, channels, n), 0)

        for left in range(0, width - 2 * rx, strip):
            for row in range((depth - rz) * height - ry):
                z, y = row // height, row % height
                wanted = z >= rz and ry <= y < height - ry
                start, mine = row * width + left, row % ring * slot
                for run in range(len(runs)):
                    dz, dy, dx = runs[run, 0], runs[run, 1], runs[run, 2]
                    count, first = runs[run, 3], runs[run, 4]
                    paired = rz <= z + dz < depth - rz and ry <= y + dy < height - ry
                    if not (wanted or paired):
                        continue
                    other = start + (dz * height + dy) * width
                    for x in range(0, span, n):
                        p = v.load_planes(image, start + x, size, channels, n)
                        key = v.load_planes(keys, start + x, size, planes, n)
                        total, shift = zero, zeros
                        for tap in range(count):
                            q = other + x + dx + tap
                            d = v.load_planes(image, q, size, channels, n) - p
                            e = v.load_planes(keys, q, size, planes, n) - key if guides else d
                            distance = distances[np.uintp(first + tap)]
                            if l1:
                                u = v.sum_squares(v.sum_planes(abs(e)), distance)
                            else:
                                u = v.sum_squares(e, distance)
                            w = v.where(u < limit, v.exp2(u, scale), 0)
                            v.store(weights, tap * pitch + x, w)
                            total, shift = total + w, v.fma(w, d, shift)
                        if wanted:
                            at = mine + x
                            v.store(sums, at, v.load(sums, at, n) + total)
                            shift += v.load_planes(sums, at + pitch, pitch, channels, n)
                            v.store_planes(sums, at + pitch, pitch, shift)
                    if not paired:
                        continue
                    theirs = (row + dz * height + dy) % ring * slot
                    for x in range(0, span, n):
                        p = v.load_planes(image, other + x, size, channels, n)
                        total, shift = zero, zeros
                        for tap in range(count):
                            back = x - dx - tap
                            d = v.load_planes(image, start + back, size, channels, n) - p
                            w = v.load(weights, tap * pitch + back, n)
                            total, shift = total + w, v.fma(w, d, shift)
                        at = theirs + x
                        v.store(sums, at, v.load(sums, at, n) + total)
                        shift += v.load_planes(sums, at + pitch, pitch, channels, n)
                        v.store_planes(sums, at + pitch, pitch, shift)
                if wanted:
                    target = ((z - rz) * out.shape[2] + y - ry) * out.shape[3] + left
                    for x in range(0, min(strip, width - 2 * rx - left), n):
                        p = v.load_planes(image, start + rx + x, size, channels, n)
                        total = v.load(sums, mine + rx + x, n) + center
                        shift = v.load_planes(sums, mine + rx + x + pitch, pitch, channels, n)
                        v.store_planes(out, target + x, out_size, p + shift / total)
                    for x in range(0, span, n):
                        v.store(sums, mine + x, zero)
                        v.store_planes(sums, mine + x + pitch, pitch, zeros)

    return bilateral
