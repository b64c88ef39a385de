"""The exact bilateral filter for 8-bit grey, in integers, on CPUs that `byte_vector` serves.

A difference has only 256 values, so each distance from the centre has a table of its weights, in
fixed point. One instruction looks up a digit of 64 weights, and another adds four neighbours to
each of 16 sums. The sums are exact, so their order does not matter.
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np

from bilatdask.kernels import byte_vector as b
from bilatdask.kernels import vector as v
from bilatdask.kernels.convert import by_strides, storable
from bilatdask.kernels.footprint import Footprint, half_window
from bilatdask.kernels.policy import kernel
from bilatdask.kernels.windows import interior_shape, row_starts, taps

# Rounding a weight moves a result by at most 6.7 sigma_range x half a unit over the centre's
# weight. So many neighbours for each unit of that weight keep the sum below 1e-4 sigma_range.
_MOST_NEIGHBORS = {3: 250, 4: 60_000}
_LARGEST_WINDOW = 4096  # Past it the tables leave the cache.


def serves(footprint: Footprint, center_weight: float) -> bool:
    """Whether this kernel runs here, and is accurate enough for the window."""
    most = min(_LARGEST_WINDOW, _MOST_NEIGHBORS[4] * center_weight)
    pairs = len(half_window(footprint)[1])
    return b.available() and 0 < 2 * pairs <= most and _quads(footprint)[0].size // 3 <= most


def bilateral(
    image: np.ndarray,
    footprint: Footprint,
    sigma_range: float,
    center_weight: float,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """As `kernels.bilateral.bilateral`, for one channel of uint8 with no holes.

    The result is float32, or rounded if `out` holds integers.
    """
    quads, rings, _ = _quads(footprint)
    digits = 3 if 4 * len(quads) <= _MOST_NEIGHBORS[3] * center_weight else 4
    tables, unit = _tables(footprint, min(max(sigma_range, 1e-100), 1e100), digits)
    shape = interior_shape(image.shape, footprint.radii)
    out = storable(out, shape, np.dtype(np.float32), b.PIXELS)
    offsets = taps((1, 1, *image.shape), quads.reshape(-1, 3)).reshape(-1, 4)
    plan = np.column_stack([offsets, rings * digits * 256])
    starts = row_starts(image.shape, footprint.radii).reshape(-1, shape[-2])
    center = np.float32(center_weight * unit)
    _loop(digits)(image.reshape(-1), starts, shape[-1], plan, tables, center, *by_strides(out))
    return out


@lru_cache(maxsize=32)
def _quads(footprint: Footprint) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The window in fours of equal weight: their (dz, dy, dx), their rings, and each ring's weight.

    A pair of opposite neighbours that has no like is taken twice, at half its weight.
    """
    offsets, squares = half_window(footprint)
    quads, weights = [], []
    for square in np.unique(squares):
        alike = offsets[squares == square]
        for pair in np.split(alike, range(2, len(alike), 2)):
            quads.append([pair[0], -pair[0], pair[-1], -pair[-1]])
            weights.append(np.exp(-square / 2) * len(pair) / 2)
    distinct, rings = np.unique(weights, return_inverse=True)
    return np.array(quads), rings, distinct


@lru_cache(maxsize=32)
def _tables(footprint: Footprint, sigma_range: float, digits: int) -> tuple[np.ndarray, int]:
    """Weights by (ring, digit, difference), in digits from -128 to 127; and the weight 1."""
    places = 256 ** np.arange(digits)
    unit = 127 * int(places.sum())
    by_difference = np.exp(-0.5 * (np.arange(256) / sigma_range) ** 2)
    whole = np.rint(unit * np.outer(_quads(footprint)[2], by_difference)).astype(np.int64)
    signed = (whole[:, None] + 128 * places.sum()) // places[:, None] % 256 - 128
    tables = v.aligned_zeros(signed.size, np.int8)
    tables[:] = signed.reshape(-1)
    return tables, unit


@cache
def _loop(digits: int) -> Any:
    n = b.PIXELS

    @kernel
    def bilateral_bytes(image, starts, width, plan, tables, center, out, strides):  # type: ignore[no-untyped-def]
        zeros = v.full_like(v.load_planes(np.empty(n, np.int32), 0, 0, digits, n), 0)
        ones = v.full_like(b.load_quads(image, (0, 0, 0, 0)), 1)
        for z in range(starts.shape[0]):
            for y in range(starts.shape[1]):
                for step in range(0, width, n):
                    x = min(step, max(width - n, 0))
                    at = starts[z, y] + x
                    key, totals, sums = b.load_quads(image, (at, at, at, at)), zeros, zeros
                    for i in range(len(plan)):
                        four = (at + plan[i, 0], at + plan[i, 1], at + plan[i, 2], at + plan[i, 3])
                        q = b.load_quads(image, four)
                        d = b.gaps(q, key)
                        w = b.look_up(tables, plan[i, 4], digits, d, 0)
                        totals, sums = b.add_products(totals, ones, w), b.add_products(sums, q, w)
                        if b.any_upper(d):
                            w = b.look_up(tables, plan[i, 4], digits, d, 1)
                            totals = b.add_products(totals, ones, w)
                            sums = b.add_products(sums, q, w)
                    p = v.load(image, at, n)
                    shift = b.from_digits(b.minus_products(sums, p, totals))
                    result = v.convert(p, np.float32) + shift / (b.from_digits(totals) + center)
                    v.store_pixels(out, z * strides[1] + y * strides[2] + x, 0, 1, result)

    return bilateral_bytes
