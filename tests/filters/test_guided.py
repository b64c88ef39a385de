"""The guided filter against a regression in each window, and against OpenCV."""

import cv2
import numpy as np
import pytest

import bilatdask as bd
from tests.filters import window_oracles as oracle
from tests.filters.scenes import MODES, run, scene


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("shape", "channels", "guides", "radii", "holes"),
    [
        ((9, 12), 1, 0, (2, 1), 0),
        ((9, 12), 3, 0, (1, 1), 0.1),
        ((7, 8), 2, 4, (2, 2), 0.1),
        ((4, 3, 5), 1, 1, (1, 0, 1), 0),
        ((2,), 1, 0, (6,), 0),
    ],
)
def test_it_equals_its_definition(shape, channels, guides, radii, holes, mode):
    image = scene(shape, channels, holes=holes)
    guide = scene(shape, guides, holes=holes, seed=1) if guides else None
    result = run(image, "guided", radius=radii, sigma_range=15, guide=guide, mode=mode)
    expected = oracle.guided(image, image if guide is None else guide, radii, 15, mode)
    np.testing.assert_allclose(result, expected, atol=2e-3)


@pytest.mark.parametrize("radius", [4, 21])
@pytest.mark.parametrize("channels", [1, 3])
def test_opencv_agrees(channels, radius):
    image = scene((400, 530), channels)
    expected = cv2.ximgproc.guidedFilter(image, image, radius, 20**2).reshape(image.shape)
    result = run(image, "guided", radius=radius, sigma_range=20, mode="reflect")
    np.testing.assert_allclose(result, expected, atol=0.02)


def test_many_channels_each_guide_themselves():
    image = scene((12, 14), 5)
    apart = bd.denoise(image, "guided", sigma_range=15, axes=(0, 1))
    np.testing.assert_array_equal(run(image, "guided", sigma_range=15), apart)


def test_a_guide_of_many_channels_is_averaged():
    image, guide = scene((12, 14)), scene((12, 14), 5, seed=1)
    expected = oracle.guided(image, guide.mean(axis=-1, keepdims=True), (2, 2), 9, "mirror")
    result = run(image, "guided", radius=2, sigma_range=9, guide=guide)
    np.testing.assert_allclose(result, expected, atol=2e-3)


def test_channels_that_copy_one_another_stay_sound():
    image = scene((30, 30)).repeat(3, axis=-1)
    np.testing.assert_allclose(run(image, "guided", sigma_range=1e-6), image, atol=0.01)
