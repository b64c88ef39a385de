"""The bilateral grid against the exact filter."""

import dask.array as da
import numpy as np
import pytest
from skimage import data

import bilatdask as bd
from tests.filters import window_oracles as oracle
from tests.filters.scenes import MODES, psnr, run, scene

pytestmark = pytest.mark.filterwarnings("error::bilatdask.BilatdaskWarning")


def agreement(image, expected, result):
    """In dB of the data's range."""
    valid = ~np.isnan(expected)
    np.testing.assert_array_equal(np.isnan(result), ~valid)
    scale = 255 / np.ptp(image[valid])
    return psnr(expected[valid] * scale, result[valid] * scale)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("shape", "channels", "sigma_spatial"), [((13, 22), 1, 4), ((300,), 1, 9), ((11, 13), 2, 7)]
)
def test_it_is_near_the_definition(shape, channels, sigma_spatial, mode):
    image = scene(shape, channels, holes=0.05)
    result = run(image, "fast-bilateral", sigma_spatial=sigma_spatial, sigma_range=30, mode=mode)
    assert agreement(image, oracle.bilateral(image, sigma_spatial, 30, mode), result) > 45


@pytest.mark.parametrize("picture", [data.camera, data.astronaut])
def test_45_db_from_the_exact_filter(picture):
    image = np.atleast_3d(picture())[60:260, 130:350].astype(np.float32)
    options = {"sigma_spatial": 16, "sigma_range": np.ptp(image) / 10}
    exact = run(image, "bilateral", **options)
    assert agreement(image, exact, run(image, "fast-bilateral", **options)) >= 45


@pytest.mark.parametrize(
    ("shape", "channels", "options"),
    [
        ((20, 31, 33), 1, {"sigma_spatial": (1, 4, 6)}),
        ((70, 80), 1, {"sigma_spatial": 6, "iterations": 3}),
        ((70, 80), 5, {"sigma_spatial": 8, "guide": scene((70, 80), holes=0.01, seed=1)}),
    ],
)
def test_volumes_iterations_and_guides(shape, channels, options):
    image = scene(shape, channels)
    exact = run(image, "bilateral", sigma_range=25, **options)
    assert agreement(image, exact, run(image, "fast-bilateral", sigma_range=25, **options)) >= 45


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("channels", [1, 3])
def test_the_grid_is_anchored_to_the_image(channels, mode):
    image = scene((203, 187), channels, holes=0.01)
    options = {"sigma_spatial": 9, "sigma_range": 40, "iterations": 2, "mode": mode}
    lazy = da.from_array(image, ((101, 102), (89, 98), -1))
    chunked = run(lazy, "fast-bilateral", **options).compute()
    np.testing.assert_allclose(chunked, run(image, "fast-bilateral", **options), atol=1e-3, rtol=0)


def test_a_wide_range_takes_the_exact_filter_and_says_so():
    image = scene((40, 40))
    image[3, 3] = 65535
    with pytest.warns(bd.BilatdaskWarning, match="uses the exact filter"):
        result = run(image, "fast-bilateral", sigma_spatial=4, sigma_range=10)
    np.testing.assert_array_equal(result, run(image, "bilateral", sigma_spatial=4, sigma_range=10))


def test_an_absurd_sigma_is_refused():
    with pytest.raises(bd.InputError, match="Lower sigma_spatial"):
        bd.denoise(np.zeros((9, 9)), "fast-bilateral", sigma_spatial=1e300)
