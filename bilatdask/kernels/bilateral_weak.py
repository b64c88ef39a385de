"""The bilateral filter for a centre of little or no weight: each pixel sums its own window.

Weights are relative to the window's largest, so that a pixel that is far from all its neighbours
still becomes the nearest of them. They differ for the two pixels of a pair, which share nothing.
"""

from functools import cache
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.convert import by_strides, pixel_step, storable
from bilatdask.kernels.falloff import exponent, falloff, read_curve
from bilatdask.kernels.footprint import in_three
from bilatdask.kernels.policy import kernel
from bilatdask.kernels.weighing import Weighing
from bilatdask.kernels.windows import taps


def run(
    image: np.ndarray,
    keys: np.ndarray,
    shape: tuple[int, ...],
    weights: Weighing,
    out: np.ndarray | None,
) -> np.ndarray:
    """See `kernels.bilateral.bilateral`. `keys` is the guide, or the image itself."""
    guides, padded = 0 if keys is image else len(keys), in_three(image.shape[1:], 1)
    n = v.loop_width(image.dtype, max(len(image), min(guides, 2)))
    out = storable(out, shape, image.dtype, n)
    steps = taps(padded, weights.offsets)
    _loop(n, len(image), guides, weights.l1, pixel_step(out))(
        (image.reshape(-1), keys.reshape(-1), padded, weights.radii),
        by_strides(out),
        (np.r_[steps, -steps], np.tile(weights.parts[:-1], 2), weights.curve, weights.center),
    )
    return out


@cache
def _loop(n: int, channels: int, guides: int, l1: bool, stride: int) -> Any:
    planes = guides or channels

    @kernel
    def bilateral_weak(source: Any, target: Any, window: Any) -> None:
        image, keys, (depth, height, width), (rz, ry, rx) = source
        out, strides = target
        steps, parts, levels, center = window
        size, rows, last = depth * height * width, height - 2 * ry, max(width - 2 * rx - n, 0)
        curve = read_curve(levels)

        for row in range((depth - 2 * rz) * rows):
            z, y = row // rows, row % rows
            for step in range(0, width - 2 * rx, n):
                x = min(step, last)  # A row's last vector overlaps the one before.
                at = ((z + rz) * height + y + ry) * width + rx + x
                p = v.load_planes(image, at, size, channels, n)
                key = v.load_planes(keys, at, size, planes, n)
                least = v.full_like(v.load(image, at, n), center)
                for tap in range(len(steps)):
                    e = key - v.load_planes(keys, at + steps[tap], size, planes, n)
                    least = v.minimum(exponent(e, parts[tap], l1), least)
                total, shift = falloff(center - least, curve), v.full_like(p, 0)
                for tap in range(len(steps)):
                    d = p - v.load_planes(image, at + steps[tap], size, channels, n)
                    e = key - v.load_planes(keys, at + steps[tap], size, planes, n) if guides else d
                    w = falloff(exponent(e, parts[tap], l1) - least, curve)
                    total, shift = total + w, v.fma(w, d, shift)
                # A pixel with no neighbour and no weight of its own stays.
                result = v.fma(shift, -1 / v.where(total > 0, total, 1), p)
                to = z * strides[1] + y * strides[2] + x * stride
                v.store_pixels(out, to, strides[0], stride, result)

    return bilateral_weak
