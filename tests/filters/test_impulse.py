import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import bilatdask as bd
from benchmarks import simulated
from bilatdask.filters.impulse import ImpulseBilateral
from bilatdask.filters.noise.impulses import Impulses
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.kernels.impulse import AMONG_RANDOM, AMONG_STUCK
from tests.filters import impulse_oracle
from tests.filters.scenes import MODES, psnr, scene

CLEAN = data.camera()[90:218, 180:320].clip(5, 250)


def repair(image, **options):
    return bd.denoise(image, "impulse-bilateral", finish="none", **options)


def told(noise=0.0, **impulses):
    found = Impulses(span=(0, 255), **impulses)
    return ImpulseBilateral(impulses=found, model=NoiseModel.white(noise, 1))


def test_the_repair_of_stuck_pixels_equals_its_definition():
    noisy = simulated.salt_and_pepper(CLEAN, 0.1).astype(np.float32)
    expected = 255 * impulse_oracle.repaired(noisy / 255.0, AMONG_STUCK, known=noisy != CLEAN)
    result = bd.denoise(noisy, told(stuck=((0, 0.1), (255, 0.1))))
    np.testing.assert_allclose(result, expected, atol=0.01)


def test_the_repair_of_random_values_equals_its_definition():
    noisy = simulated.random_impulses(CLEAN, 0.2).astype(np.float32)
    expected = 255 * impulse_oracle.repaired(noisy / 255.0, AMONG_RANDOM, share=0.2)
    np.testing.assert_allclose(bd.denoise(noisy, told(random=(0.2,))), expected, atol=0.2)


def test_the_finish_is_a_bilateral_filter_of_the_repaired_image():
    grainy = simulated.gaussian(CLEAN, 5).clip(1, 254)
    noisy = simulated.salt_and_pepper(grainy, 0.05)
    mended = 255 * impulse_oracle.repaired(noisy / 255.0, AMONG_STUCK, known=noisy != grainy)
    expected = bd.bilateral(mended.astype(np.float32), sigma_range=1.95 * 5)
    result = bd.denoise(noisy, told(5, stuck=((0, 0.05), (255, 0.05))))
    np.testing.assert_allclose(result, expected, atol=0.02)


@pytest.mark.parametrize("each", [0.002, 0.05, 0.25])
def test_only_impulses_are_changed(each):
    noisy = simulated.salt_and_pepper(CLEAN, each)
    result, spared = repair(noisy), noisy == CLEAN
    np.testing.assert_array_equal(result[spared], CLEAN[spared])
    assert psnr(CLEAN, result) > psnr(CLEAN, ndimage.median_filter(noisy, 3)) + 5


@pytest.mark.parametrize("share", [0.05, 0.3])
def test_it_beats_every_median_on_random_values(share):
    noisy = simulated.random_impulses(CLEAN, share)
    best = max(psnr(CLEAN, ndimage.median_filter(noisy, size)) for size in (3, 5, 7))
    assert psnr(CLEAN, repair(noisy)) > best + 2


def test_a_saturated_area_is_no_salt():
    clean = CLEAN.copy()
    clean[30:70, 40:90] = 255
    assert repair(simulated.salt_and_pepper(clean, 0.03))[33:67, 43:87].min() >= 250


def test_hot_pixels_of_a_16_bit_camera(rng):
    frame = rng.poisson(4.0 * CLEAN + 100).astype(np.uint16)
    hot = rng.random(frame.shape) < 0.003
    result = repair(np.where(hot, np.uint16(65535), frame))
    np.testing.assert_array_equal(result[~hot], frame[~hot])
    assert np.median(np.abs(result[hot] - frame[hot].astype(int))) < 40


@pytest.mark.parametrize(("shape", "channels"), [((60, 70), 3), ((14, 24, 26), 1), ((3000,), 1)])
def test_colour_volumes_and_signals(shape, channels):
    clean = simulated.as_bytes(scene(shape, channels, sigma=0))
    noisy = simulated.salt_and_pepper(clean, 0.05)
    assert psnr(clean, repair(noisy, channel_axis=-1)) > psnr(clean, noisy) + 18


@pytest.mark.parametrize("mode", MODES)
def test_there_are_no_seams(mode):
    noisy = simulated.random_impulses(simulated.gaussian(CLEAN, 6).clip(0, 255), 0.1)
    noisy[50:54, 60:80] = np.nan
    whole = bd.denoise(noisy, "impulse-bilateral", mode=mode)
    chunked = bd.denoise(da.from_array(noisy, (53, 67)), "impulse-bilateral", mode=mode)
    assert np.nanmean(np.abs(whole - CLEAN)) < np.nanmean(np.abs(noisy - CLEAN)) / 2
    np.testing.assert_array_equal(chunked.compute(), whole)
