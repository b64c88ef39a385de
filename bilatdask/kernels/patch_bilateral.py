"""A bilateral filter whose range weights compare a few pixels around each of the two.

It is meant for an image that is already smooth, where a few pixels tell as much as a whole patch.
"""

from functools import cache
from math import log
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import kernel

SLACK = 64  # Elements that the kernel may read beyond the end of its arrays.


def patch_bilateral(
    image: np.ndarray,
    variance: np.ndarray | None,
    window: np.ndarray,
    shares: np.ndarray,
    patch: np.ndarray,
    reach: float,
    center_weight: float,
) -> np.ndarray:
    """The filtered image minus the image, on the interior of a padded array (channels, *axes).

    `window` and `patch` list offsets, one a row, and the padding is as wide as both together.
    A weight is share * exp(-mean square difference / (reach * variance)). Holes hold a far value.
    """
    dtype, channels, padded = image.dtype, len(image), image.shape[1:]
    n = 2 * v.lanes(dtype)
    halo = np.abs(window).max(axis=0) + np.abs(patch).max(axis=0)
    inner = np.subtract(padded, 2 * halo)
    steps = np.array(image.strides[1:]) // dtype.itemsize
    rows = np.indices((*inner[:-1], 1)).reshape(len(padded), -1).T + halo
    out = np.empty((channels, *inner[:-1], inner[-1] + n), dtype)
    taps = (np.arange(channels)[:, None] * image[0].size + patch @ steps).reshape(-1)
    flat = image.reshape(-1)
    _kernel(n, len(patch))(
        flat,
        flat[:0] if variance is None else variance.reshape(-1),
        out.reshape(channels, len(rows), -1),
        rows @ steps,
        window @ steps,
        shares.astype(dtype),
        taps,
        np.array([-1 / (log(2) * reach * len(patch)), center_weight], dtype),
        v.aligned_zeros(len(taps) * n, dtype),
        v.aligned_zeros(len(window) * n, dtype),
    )
    return out[..., : inner[-1]]


@cache
def _kernel(n: int, arms: int) -> Any:
    @kernel
    def patch_bilateral(image, variance, out, rows, window, shares, taps, levels, own, weights):  # type: ignore[no-untyped-def]
        channels, count, pitch = out.shape
        size = len(image) // channels
        zero = v.full_like(v.load(own, 0, n), 0)
        for row in range(count):
            for x in range(0, pitch - n, n):
                p = rows[row] + x
                scale = levels[0] / (v.load(variance, p, n) if len(variance) else zero + 1)
                for t in range(len(taps)):
                    v.store(own, t * n, v.load(image, p + taps[t], n))
                total = zero + levels[1]
                for o in range(len(window)):
                    q, u = p + window[o], zero
                    for c in range(channels):
                        for arm in range(arms):  # A constant, so that the loop is unrolled.
                            t = c * arms + arm
                            d = v.load(image, q + taps[t], n) - v.load(own, t * n, n)
                            u = v.fma(d, d, u)
                    u *= scale
                    w = v.where(u > -20, v.exp2(u, 1) * shares[o], 0)
                    v.store(weights, o * n, w)
                    total += w
                for c in range(channels):
                    at = c * size + p
                    middle, shift = v.load(image, at, n), zero
                    for o in range(len(window)):
                        d = v.load(image, at + window[o], n) - middle
                        shift = v.fma(v.load(weights, o * n, n), d, shift)
                    v.store(out, (c * count + row) * pitch + x, shift / total)

    return patch_bilateral
