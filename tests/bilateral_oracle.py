"""The bilateral filter as it is defined: float64, whole image, one offset at a time."""

from itertools import product
from math import ceil

import numpy as np

_NUMPY_MODES = {"mirror": "reflect", "reflect": "symmetric", "nearest": "edge", "wrap": "wrap"}


def bilateral_oracle(
    image,
    *,
    sigma_spatial,
    sigma_range,
    radius=None,
    window="disc",
    color_distance="l2",
    guide=None,
    iterations=1,
    center_weight=1.0,
    mode="mirror",
    nodata=None,
    channel_axis=None,
):
    """The unrounded result. A guide has its colour samples where the image has."""
    image = np.asarray(image)

    def colours_last(array):
        array = np.array(array, np.float64)
        return array[..., None] if channel_axis is None else np.moveaxis(array, channel_axis, -1)

    stored = colours_last(image)
    holes = (~np.isfinite(stored) | (stored == nodata)).any(axis=-1, keepdims=True)
    values = np.where(holes, np.nan, stored)
    shape = values.shape[:-1]
    sigmas = np.broadcast_to(sigma_spatial, len(shape))
    radii = [ceil(2.5 * s) for s in sigmas] if radius is None else radius
    radii = np.broadcast_to(radii, len(shape))

    def padded(array):
        widths = [(r, r) for r in radii] + [(0, 0)]
        if mode in _NUMPY_MODES:
            return np.pad(array, widths, _NUMPY_MODES[mode])
        return np.pad(array, widths, constant_values=0 if mode == "constant" else np.nan)

    for _ in range(iterations):
        keys = values if guide is None else colours_last(guide)
        around, keys_around = padded(values), padded(keys)
        logs, neighbours = [], []
        for offset in product(*(range(-r, r + 1) for r in radii)):
            reach = sum((o / r) ** 2 for o, r in zip(offset, radii, strict=True) if r)
            if window == "disc" and reach > 1 + 1e-12:
                continue
            at = tuple(
                slice(r + o, r + o + n) for o, r, n in zip(offset, radii, shape, strict=True)
            )
            gaps = np.abs(keys_around[at] - keys)
            squared = gaps.sum(-1) ** 2 if color_distance == "l1" else (gaps**2).sum(-1)
            log = -squared / (2 * sigma_range**2) - np.sum((offset / sigmas) ** 2) / 2
            if not any(offset):
                log = log + (np.log(center_weight) if center_weight else -np.inf)
            logs.append(np.where(np.isnan(log + around[at][..., 0]), -np.inf, log))
            neighbours.append(np.nan_to_num(around[at]))
        top = np.max(logs, axis=0)
        alone = np.isinf(top)
        weights = np.exp(logs - np.where(alone, 0, top))[..., None]
        mean = (weights * neighbours).sum(0) / np.where(alone[..., None], 1, weights.sum(0))
        values = np.where(alone[..., None] | holes, values, mean)
    result = np.where(holes, stored, values)
    return result[..., 0] if channel_axis is None else np.moveaxis(result, -1, channel_axis)


def assert_matches_oracle(result, image, **options):
    """Within 1e-4 of min(sigma_range, data range), plus the rounding of the dtypes."""
    expected = bilateral_oracle(image, **options)
    valid = image[np.isfinite(image) & (image != options.get("nodata"))].astype("f8")
    reach = np.ptp(np.append(valid, 0) if options.get("mode") == "constant" else valid)
    scale = reach if options.get("guide") is not None else min(options["sigma_range"], reach)
    largest, rounding = np.abs(valid).max(), 0.5
    if result.dtype.kind == "f":
        rounding = np.finfo(result.dtype).eps * largest
    single = np.finfo("f4" if image.dtype.itemsize < 8 else "f8").eps * largest
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-4 * scale + rounding + single)
