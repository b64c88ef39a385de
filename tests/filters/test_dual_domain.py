import dask.array as da
import numpy as np
import pytest
from skimage import data

import bilatdask as bd
from benchmarks import simulated
from bilatdask.filters import dual_rounds
from bilatdask.kernels.shrinkage import shrink
from tests.filters import dual_oracle
from tests.filters.scenes import psnr, run, scene

FLAT = {"patch": 16, "strides": (5, 3), "radius": 6}
SOLID = {"patch": 8, "strides": (4, 2), "radius": 3}


@pytest.mark.parametrize(
    ("shape", "channels", "rounds", "sizes"),
    [
        ((37, 50), 1, dual_rounds.FLAT, FLAT),
        ((33, 26), 3, dual_rounds.FLAT_COLOR, FLAT),
        ((11, 13, 18), 1, dual_rounds.SOLID, SOLID),
        ((150,), 1, dual_rounds.FLAT, FLAT),
    ],
)
def test_it_equals_its_definition(shape, channels, rounds, sizes):
    image = scene(shape, channels)
    planes = np.moveaxis(image, -1, 0).astype(float)
    expected = np.moveaxis(dual_oracle.dual_domain(planes, 8, rounds, **sizes), 0, -1)
    assert np.abs(expected - image).mean() > 4
    np.testing.assert_allclose(run(image, "dual-domain", sigma_noise=8), expected, atol=0.01)


def test_dense_patches_equal_their_definition():
    image, sizes = scene((37, 50)), {**FLAT, "strides": (4, 2)}
    expected = dual_oracle.dual_domain(
        image[None, ..., 0].astype(float), 8, dual_rounds.FLAT, **sizes
    )
    result = run(image, "dual-domain", sigma_noise=8, overlap="dense")
    np.testing.assert_allclose(result[..., 0], expected[0], atol=0.01)


@pytest.mark.parametrize("patch", [(8, 8), (2, 16), (4, 1)])
def test_shrinkage_follows_a_variance_map_and_a_spectrum(patch, rng):
    guide = np.moveaxis(scene((20, 27), 2, sigma=2), -1, 0) / 8
    image = guide + rng.standard_normal(guide.shape, np.float32)
    variance = rng.uniform(0.5, 2, guide[:1].shape).astype(np.float32)
    frequencies = np.meshgrid(*map(np.fft.fftfreq, patch), indexing="ij")
    spectrum = np.stack([0.3 + np.exp(-9 * frequency**2) for frequency in frequencies])
    strides, constants = tuple(max(size // 2, 1) for size in patch), dual_rounds.FLAT_COLOR.last
    widths = [(0, 0), *((size - 1,) * 2 for size in patch)]
    padded = [np.pad(array, widths, "reflect") for array in (image, guide, variance)]
    change = shrink(*padded, spectrum, strides, tuple(1 - size for size in patch), constants)
    expected = dual_oracle.shrunk(
        image.astype(float), guide.astype(float), patch, strides, constants, variance, spectrum
    )
    np.testing.assert_allclose(image + change, expected, atol=2e-3)


def test_a_large_offset_costs_no_accuracy():
    image = scene((40, 45), dtype=float)
    plain, raised = (run(image + shift, "dual-domain", sigma_noise=8) for shift in (0, 1e9))
    np.testing.assert_allclose(raised - 1e9, plain, atol=0.01)


def test_a_far_pixel_moves_nothing_beyond_the_halo():
    image = scene((40, 120), sigma=1)
    spiked = image.copy()
    spiked[20, 10] = 65535
    plain, result = (run(one, "dual-domain", sigma_noise=1) for one in (image, spiked))
    np.testing.assert_allclose(result[:, 42:], plain[:, 42:], atol=0.01)
    assert result[20, 10, 0] == pytest.approx(65535, abs=5)


def test_there_are_no_seams_under_uneven_correlated_noise():
    noisy = simulated.camera(data.astronaut()[60:220, 150:330], 100)
    options = {"channel_axis": -1, "dtype": "f4"}
    whole = bd.denoise(noisy, "dual-domain", **options)
    chunked = bd.denoise(da.from_array(noisy, (71, 93, 3)), "dual-domain", **options)
    assert np.abs(whole - noisy).mean() > 3
    np.testing.assert_allclose(chunked.compute(), whole, atol=255e-5)


def test_colour_gains_from_being_filtered_together():
    clean = data.astronaut()[60:188, 160:288]
    noisy = simulated.gaussian(clean, 20)
    together = run(noisy, "dual-domain", sigma_noise=20)
    apart = bd.denoise(noisy, "dual-domain", sigma_noise=20, axes=(0, 1))
    assert psnr(clean, together) > psnr(clean, apart) + 1


def test_clipping_leaves_no_bias():
    clean = np.kron([[6.0, 60, 120], [250, 200, 30]], np.ones((64, 64)))
    noisy = simulated.gaussian(clean, 20).clip(0, 255)
    result, dark = bd.denoise(noisy, "dual-domain"), np.s_[:56, :56]
    assert noisy[dark].mean() > 11
    assert result[dark].mean() == pytest.approx(6, abs=1.5)


def test_more_strength_is_smoother():
    image = scene((48, 48))
    results = [run(image, "dual-domain", strength=strength) for strength in (0.3, 1, 3)]
    changes = [np.std(result - image) for result in results]
    assert changes[0] < changes[1] / 2 < changes[2] / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patch": 5}, "patch must be a power of two"),
        ({"patch": (8, 8, 8)}, "patch has 3 values"),
        ({"sigma_noise": -1}, "sigma_noise must"),
        ({"strength": 0}, "strength must"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(bd.InputError, match=message):
        run(scene((20, 20)), "dual-domain", **options)
