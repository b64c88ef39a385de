"""The bilateral filter for several spatial sigmas at once.

The range weight of a neighbour does not depend on `sigma_spatial`, and the spatial weight is the
same all round a ring of equal distance. So the exponentials are summed once for each ring, and
each window then costs two multiply-adds a ring.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.falloff import curve_of, exponent, falloff, gain, read_curve
from bilatdask.kernels.footprint import Footprint, half_window
from bilatdask.kernels.policy import kernel

_FAINTEST = 2.0**-40  # Fainter spatial weights are zero, or their products would be denormal.


@dataclass(frozen=True, eq=False)
class Rings:
    """The offsets of several windows, in rings on which every window's weight is constant."""

    radii: tuple[int, ...]  # Of all windows together.
    offsets: np.ndarray  # (z, y, x) of each neighbour, ring after ring, from the centre out.
    ends: np.ndarray  # Where each ring stops in offsets.
    gains: np.ndarray  # The spatial weight, by window and ring.
    reach: np.ndarray  # How many rings each window needs.
    taps: tuple[int, ...]  # How many neighbours each window has.


@lru_cache(maxsize=16)
def rings_of(footprints: tuple[Footprint, ...]) -> Rings:
    radii = tuple(map(max, zip(*(one.radii for one in footprints), strict=True)))
    centre = np.array((0,) * (3 - len(radii)) + radii)
    weights, taps = np.zeros((*(2 * centre + 1), len(footprints))), []
    for index, footprint in enumerate(footprints):
        places, squares = half_window(footprint)
        for side in (centre + places, centre - places):
            # In float32, so that 3^2 + 4^2 and 5^2 fall in one ring whatever their last bits.
            weights[*side.T, index] = np.exp(-squares / 2).astype(np.float32)
        taps.append(2 * len(squares))
    weights[weights < _FAINTEST] = 0
    used = weights.any(axis=-1)
    gains, ring = np.unique(-weights[used], axis=0, return_inverse=True)
    gains, ring = -gains.T, ring.reshape(-1)
    offsets = (np.argwhere(used) - centre)[np.argsort(ring, kind="stable")]
    reach = np.array([np.flatnonzero(row).max(initial=-1) + 1 for row in gains])
    return Rings(radii, offsets, np.bincount(ring).cumsum(), gains, reach, tuple(taps))


def bilateral_rings(
    image: np.ndarray, rings: Rings, sigma_range: float, center_weight: float, *, l1: bool = False
) -> np.ndarray:
    """The interior of a padded array (channels, *axes), filtered with each window of `rings`.

    The image is as `kernels.bilateral.bilateral` takes it, padded by `rings.radii`. The result has
    the shape (windows, channels, *interior).
    """
    dtype, channels, lead = image.dtype, len(image), 4 - image.ndim
    radii, padded = (0,) * lead + rings.radii, (1,) * lead + image.shape[1:]
    depth, height, width = (size - 2 * r for size, r in zip(padded, radii, strict=True))
    n = v.loop_width(dtype, channels)
    shape = (len(rings.gains), channels, depth, height, -(-width // n) * n)
    out = v.aligned_zeros(int(np.prod(shape)), dtype).reshape(shape)
    _kernel(n, channels, l1 and channels > 1)(
        image.reshape(-1),
        padded,
        radii,
        rings.offsets @ np.array([padded[1] * padded[2], padded[2], 1]),
        rings.ends,
        np.ascontiguousarray(rings.gains, dtype).reshape(-1),
        rings.reach,
        (curve_of(sigma_range, dtype), dtype.type(center_weight * gain(dtype))),
        v.aligned_zeros((len(rings.ends) + 1) * (channels + 1) * n, dtype),
        out,
    )
    return out[(slice(None),) * 2 + (0,) * lead + (..., slice(width))]


@cache
def _kernel(n: int, channels: int, l1: bool) -> Any:
    @kernel
    def bilateral_rings(image, padded, radii, steps, ends, gains, reach, levels, sums, out):  # type: ignore[no-untyped-def]
        windows, _, depth, height, width = out.shape
        rz, ry, rx = radii
        curve, center = read_curve(levels[0]), levels[1]
        size, out_size = padded[0] * padded[1] * padded[2], depth * height * width
        slot = (channels + 1) * n
        zero = v.full_like(v.load(sums, 0, n), 0)
        zeros = v.full_like(v.load_planes(sums, 0, n, channels, n), 0)

        for row in range(depth * height):
            start = ((row // height + rz) * padded[1] + row % height + ry) * padded[2] + rx
            for x in range(0, width, n):
                p = v.load_planes(image, start + x, size, channels, n)
                first = 0
                for ring in range(len(ends)):
                    total, shift = zero, zeros
                    for tap in range(first, ends[ring]):
                        q = start + x + steps[np.uintp(tap)]
                        d = p - v.load_planes(image, q, size, channels, n)
                        w = falloff(exponent(d, 0, l1), curve)
                        total, shift = total + w, v.fma(w, d, shift)
                    v.store(sums, ring * slot, total)
                    v.store_planes(sums, ring * slot + n, n, shift)
                    first = ends[ring]
                for window in range(windows):
                    total, shift = zero + center, zeros
                    for ring in range(reach[window]):
                        share = gains[np.uintp(window * len(ends) + ring)]
                        total = v.fma(v.load(sums, ring * slot, n), share, total)
                        part = v.load_planes(sums, ring * slot + n, n, channels, n)
                        shift = v.fma(part, share, shift)
                    target = window * channels * out_size + row * width + x
                    v.store_planes(out, target, out_size, p - shift / total)

    return bilateral_rings
