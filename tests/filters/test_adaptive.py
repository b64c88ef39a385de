"""The adaptive bilateral filter against its definition, and what it is for."""

import numpy as np
import pytest

import bilatdask as bd
from tests.filters import window_oracles as oracle
from tests.filters.scenes import MODES, psnr, run, scene


def local_noise(image, radius, mode):
    """The mean over `radius` of the median of every third second difference, as a deviation."""
    ndim = image.ndim - 1
    steps = {1: 12, 2: 2, 3: 1}[ndim]
    detail = oracle.pad(image, [1 + 3 * steps + radius] * ndim, "wrap" if mode == "wrap" else "")
    for axis in range(ndim):
        rows = np.moveaxis(detail, axis, 0)
        detail = np.moveaxis(rows[:-2] - 2 * rows[1:-1] + rows[2:], 0, axis) / 6**0.5
    medians = np.full([size + 2 * radius for size in image.shape[:-1]], np.nan)
    for index in np.ndindex(medians.shape):
        values = detail[tuple(slice(i, i + 6 * steps + 1, 3) for i in index)]
        values = values[~np.isnan(values).any(axis=-1)]
        if len(values):
            medians[index] = np.median(np.abs(values), axis=0).mean()
    noise = np.zeros(image.shape[:-1])
    for index in np.ndindex(noise.shape):
        values = oracle.window_at(medians[..., None], index, [radius] * ndim)[1]
        noise[index] = values.mean() / 0.67449 if len(values) else 0
    return noise


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("shape", "channels", "sharpen", "window", "holes"),
    [
        ((15, 18), 1, 0, "disc", 0),
        ((11, 13), 3, 0.8, "square", 0.05),
        ((5, 4, 6), 1, 30, "disc", 0),
        ((80,), 1, 1, "disc", 0.05),
    ],
)
def test_it_equals_its_definition(shape, channels, sharpen, window, holes, mode):
    image = scene(shape, channels, holes=holes)
    options = {"sigma_spatial": 1.1, "noise_radius": 2, "sharpen": sharpen, "window": window}
    sigmas = 1.95 * local_noise(image, 2, mode)
    expected = oracle.bilateral(image, 1.1, sigmas, mode, sharpen=sharpen, disc=window == "disc")
    result = run(image, "adaptive-bilateral", mode=mode, **options)
    np.testing.assert_allclose(result, expected, atol=2e-3)


def test_it_beats_one_sigma_where_the_noise_varies(rng):
    clean = scene((120, 200), sigma=0)[..., 0]
    noisy = clean + rng.normal(0, np.linspace(1, 25, 200), clean.shape).astype(np.float32)
    adaptive, plain = (bd.denoise(noisy, name) for name in ("adaptive-bilateral", "bilateral"))
    assert psnr(clean, adaptive) > psnr(clean, plain) + 1


def test_sharpen_steepens_an_edge(rng):
    edge = 100 * np.tanh((np.arange(40) - 19.5) / 3) + rng.normal(0, 3, (60, 40))
    plain, sharp = (
        np.diff(bd.denoise(edge.astype("f4"), "adaptive-bilateral", sharpen=amount).mean(0)).max()
        for amount in (0, 3)
    )
    assert sharp > 1.1 * plain
