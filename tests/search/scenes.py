"""Small noisy scenes, and a sweep done the slow way: one candidate after another."""

from itertools import product

import numpy as np

import bilatdask as bd


def scene(shape=(48, 60), dtype="uint8", sigma=15, seed=0):
    """(clean, noisy): steps and a wave."""
    places = np.indices(shape)
    clean = 70 + 90 * (places.sum(axis=0) // 17 % 2) + 25 * np.sin(places[0] / 3)
    noisy = np.random.default_rng(seed).normal(clean, sigma).clip(0, 255)
    return clean.astype(dtype), noisy.astype(dtype)


def assert_cells_equal_the_loop(found, noisy, clean, method, grid, data_range=None, **options):
    shared = {key: options[key] for key in ("channel_axis", "axes", "nodata") if key in options}
    metrics = [name for name in found.data_vars if name != "seconds"]
    for values in product(*grid.values()):
        point = dict(zip(grid, values, strict=True))
        result = bd.denoise(noisy, method, **point, **options)
        expected = bd.metrics.compare(clean, result, metrics, data_range=data_range, **shared)
        for name in metrics:
            close = {"mse": 1e-4 * expected[name], "psnr": 1e-3, "snr": 1e-3}.get(name, 1e-5)
            assert abs(found[name].sel(point).item() - expected[name]) <= close, (name, point)
