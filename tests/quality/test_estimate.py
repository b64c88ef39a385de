import dask.array as da
import numpy as np
import pytest
import xarray as xr
from skimage.restoration import estimate_sigma

import bilatdask as bd
from benchmarks import simulated
from tests.filters.noise.scenes import CLEAN

NOISY = simulated.gaussian(CLEAN, 12)


def test_it_agrees_with_scikit_image():
    assert bd.estimate_noise(NOISY) == pytest.approx(estimate_sigma(NOISY), rel=0.03)


def test_it_is_lazy_and_the_same_in_any_chunks():
    lazy = bd.estimate_noise(da.from_array(NOISY, (50, 77)))
    assert isinstance(lazy, da.Array)
    assert lazy.compute() == bd.estimate_noise(NOISY)


@pytest.mark.parametrize(("value", "nodata"), [(0, None), (np.nan, None), (-9999, -9999)])
def test_padding_and_holes_are_left_out(value, nodata):
    padded = np.pad(NOISY, 150, constant_values=value)
    assert bd.estimate_noise(padded, nodata=nodata) == pytest.approx(
        bd.estimate_noise(NOISY), rel=0.02
    )


def test_a_drawing_has_none():
    assert bd.estimate_noise(np.kron(np.eye(4), np.ones((15, 15)))) == 0


def test_each_acquisition_channel_has_its_own(rng):
    stack = xr.DataArray(rng.normal(0, [[[2]], [[9]]], (2, 200, 200)), dims=("c", "y", "x"))
    np.testing.assert_allclose(bd.estimate_noise(stack), (2, 9), rtol=0.04)
