"""Recognising a demosaiced picture, and mending it."""

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import bilatdask as bd
from benchmarks import simulated
from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.false_color import without_false_color
from tests.filters.noise.scenes import model_of
from tests.filters.scenes import psnr

CLEAN = data.coffee()[:256, 150:450]


def mended(image):
    block = Block.whole(np.moveaxis(image, -1, 0), Frame(image.shape[:2], image.dtype, 3))
    return np.moveaxis(without_false_color(block, (0, 255)), 0, -1)


def definition(image):
    def smooth(plane, weights):
        return ndimage.convolve(
            plane, np.outer(weights, weights) / sum(weights) ** 2, mode="mirror"
        )

    def bend(plane, axis, times=1):
        once = ndimage.convolve1d(plane, [-0.25, 0.5, -0.25], axis, mode="mirror")
        return once if times == 1 else bend(once, axis, times - 1)

    wide, light = [1, 3, 6, 8, 9, 8, 6, 3, 1], image.mean(axis=-1)
    mean, colors = smooth(light, wide), []
    for color in np.moveaxis(image, -1, 0) - light:
        slope = smooth(color * light, wide) - mean * smooth(color, wide)
        slope /= smooth(light**2, wide) - mean**2 + (0.08 * 255) ** 2
        colors.append(smooth(color, wide) + slope * (light - mean))
    out = light + 0.2 * (image[..., 1] - light - colors[1]) - 0.42 * bend(bend(light, 0), 1)
    for axis in (0, 1):
        fine, coarser = bend(light, axis, 3), bend(light, axis) - bend(light, axis, 2)
        power, other = (smooth(band**2, [1, 2, 2, 2, 1]) for band in (fine, coarser))
        out -= 0.7 * fine * power / (power + 3 * other + 1e-9)
    return np.stack([out + color for color in colors], axis=-1)


def test_it_equals_its_definition():
    noisy = simulated.camera(CLEAN, 1000)
    np.testing.assert_allclose(mended(noisy), definition(noisy.astype(float)), atol=0.02)


@pytest.mark.parametrize("kind", simulated.DEMOSAICING)
def test_each_kind_of_demosaicing_is_recognised_and_gains(kind):
    noisy = simulated.camera(CLEAN, 2000, demosaicing=kind)
    assert "demosaiced" in model_of(noisy, channel_axis=-1).describe()
    assert psnr(CLEAN, mended(noisy)) > psnr(CLEAN, noisy) + 0.7


def test_it_is_recognised_after_jpeg_and_cropping():
    noisy = simulated.camera(CLEAN, 300, quality=85)
    assert model_of(noisy[3:, 10:], channel_axis=-1).demosaiced


def test_neither_jpeg_nor_enlarging_passes_for_it():
    grainy = simulated.as_bytes(simulated.gaussian(CLEAN, 12))
    doubled = ndimage.zoom(grainy[:128, :128], (255 / 128, 255 / 128, 1), order=1)
    for image in (CLEAN, grainy, simulated.jpeg(grainy, 85), doubled):
        assert not model_of(image, channel_axis=-1).demosaiced


def test_a_hole_stays_one_pixel():
    noisy = simulated.camera(CLEAN[:128, :160], 300).astype(np.float32)
    noisy[60, 70] = np.nan
    result = bd.denoise(noisy, "dual-domain", channel_axis=-1)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(noisy))
