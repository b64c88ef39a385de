"""What `denoise` does when it is told nothing."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import bilatdask as bd
from benchmarks import quality, simulated
from benchmarks.quality import denoise, mean_psnr, psnr

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GREY, COLOR = data.camera()[60:260, 150:350], data.astronaut()[30:222, 130:322]
PICTURES = quality.Pictures()


@pytest.mark.parametrize("sigma", [15, 50])
@pytest.mark.parametrize("clean", [GREY, COLOR], ids=["grey", "colour"])
def test_it_beats_non_local_means_that_is_told_the_sigma(clean, sigma):
    noisy = simulated.gaussian(clean, sigma)
    assert psnr(clean, denoise(noisy)) > psnr(clean, quality.nl_means(noisy, sigma)) + 0.5


def test_a_volume_gains_from_its_third_axis():
    clean = simulated.volume(40)
    noisy = simulated.gaussian(clean, 20)
    assert psnr(clean, denoise(noisy)) > psnr(clean, denoise(noisy, axes=(1, 2))) + 1


def test_a_stack_of_unrelated_planes_is_not_smeared():
    clean = data.camera().reshape(4, 128, 4, 128).swapaxes(1, 2).reshape(16, 128, 128)[4:12]
    noisy = simulated.gaussian(clean, 20)
    assert psnr(clean, denoise(noisy)) > psnr(clean, denoise(noisy, axes=(1, 2))) - 0.2


@pytest.mark.parametrize(("photons", "jpeg"), [(100, 90), (1000, None)])
@pytest.mark.parametrize("kind", simulated.DEMOSAICING)
def test_on_camera_noise_it_beats_the_best_bilateral_setting(kind, photons, jpeg):
    noisy = simulated.camera(COLOR, photons, demosaicing=kind, quality=jpeg)
    assert psnr(COLOR, denoise(noisy)) > quality.best_bilateral(COLOR, noisy)


def test_a_few_photons_a_pixel(rng):
    counts = rng.poisson(GREY / 100).astype(np.uint8)
    result = 100 * denoise(counts, dtype="f4")
    blurs = [100 * ndimage.gaussian_filter(counts.astype(float), width) for width in (2, 3, 4)]
    assert psnr(GREY, result) > max(psnr(GREY, blur) for blur in blurs) - 0.3
    assert result.mean() == pytest.approx(GREY.mean(), rel=0.03)


def test_set12_at_sigma_25(samples):
    assert mean_psnr(PICTURES.spoiled(PICTURES.grey(), simulated.gaussian, 25), denoise) > 29.5


def test_real_confocal_frames(samples):
    assert mean_psnr(quality.confocal_pairs().values(), denoise) > 38.5


@pytest.mark.parametrize(
    ("each", "sigma", "floor"), [(0.05, 0, 36.5), (0.1, 0, 33.5), (0.05, 10, 31)]
)
def test_impulses_on_set12(samples, each, sigma, floor):
    pairs = PICTURES.spoiled(PICTURES.grey()[:5], quality.mixed, each, sigma)
    assert mean_psnr(pairs, denoise) > floor


def test_clean_photographs_are_spared(samples):
    assert min(psnr(clean, denoise(clean)) for clean in PICTURES.color()) > 40


@pytest.mark.parametrize("effort", ["normal", "fast"])
@pytest.mark.parametrize("name", quality.drawings())
def test_a_picture_without_noise_is_unchanged(name, effort):
    clean = quality.drawings()[name]
    np.testing.assert_array_equal(denoise(clean, effort=effort), clean, strict=True)


@pytest.mark.parametrize(
    "shape",
    [(1,), (5,), (400,), (1, 1), (2, 2), (1, 300), (3, 200), (9, 9), (2, 40, 40), (5, 5, 5)],
)
def test_tiny_and_thin_images_get_no_worse(shape, rng):
    noisy = rng.normal(100, 5, shape).astype(np.float32)
    result = bd.denoise(noisy)
    assert np.std(result) <= np.std(noisy) / (2 if noisy.size >= 300 else 1)
    assert result.mean() == pytest.approx(noisy.mean(), abs=1)


@pytest.mark.parametrize("value", [np.uint8(0), np.float32(-30000.7), np.float32(np.nan)])
def test_a_constant_comes_back(value):
    image = np.full((40, 50), value)
    np.testing.assert_array_equal(bd.denoise(image), image, strict=True)


@pytest.mark.parametrize("channels", [2, 4, 13])
def test_any_number_of_bands_and_a_dead_one(channels, rng):
    clean = GREY[:80, :80, None] * np.linspace(0.5, 1, channels)
    noisy = simulated.gaussian(clean, 15)
    clean[..., 0] = noisy[..., 0] = 7
    result = bd.denoise(noisy, channel_axis=-1)
    np.testing.assert_allclose(result[..., 0], 7, atol=0.1)
    assert psnr(clean, result) > psnr(clean, noisy) + 4


def test_grey_saved_as_colour_stays_grey_and_does_as_well():
    noisy = simulated.as_bytes(simulated.gaussian(GREY, 15))
    result = denoise(np.stack([noisy] * 3, axis=-1))
    assert np.ptp(result, axis=-1).max() == 0
    assert psnr(GREY, result[..., 0]) > psnr(GREY, denoise(noisy)) - 0.3


@pytest.mark.parametrize(("scale", "offset"), [(257, 0), (1 / 255, 0), (1e-20, 0), (1, -30000)])
def test_units_do_not_matter(scale, offset):
    noisy = simulated.gaussian(GREY[:96, :96], 15).astype(float)
    result = (denoise(noisy * scale + offset) - offset) / scale
    np.testing.assert_allclose(result, denoise(noisy), atol=0.05)


def test_holes_stay_and_spoil_nothing():
    noisy = simulated.gaussian(GREY, 15).astype(np.int16)
    holes = np.zeros(noisy.shape, bool)
    holes[:60, :80] = holes[100::9, ::7] = True
    result = denoise(np.where(holes, -9999, noisy), nodata=-9999)
    np.testing.assert_array_equal(result == -9999, holes)
    assert psnr(GREY[~holes], result[~holes]) > psnr(GREY[~holes], denoise(noisy)[~holes]) - 0.3


def test_one_far_pixel_does_not_hide_the_noise():
    noisy = simulated.gaussian(GREY, 15)
    plain = psnr(GREY[40:], denoise(noisy)[40:])
    noisy[4, 5] = 1e9
    assert psnr(GREY[40:], denoise(noisy)[40:]) > plain - 0.2
