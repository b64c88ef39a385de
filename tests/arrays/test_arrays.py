"""What the functions take and give: NumPy, Dask and xarray, with their axes."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import bilatdask as bd
from bilatdask.filters.registry import from_dict, make_filter
from tests.filters.test_bilateral import steps

GIVEN = {"sigma_range": 20, "radius": 2}


@pytest.mark.parametrize("lazy", [False, True])
def test_a_dataarray_keeps_its_labels(rng, lazy):
    values = steps(rng, (20, 30))
    array = xr.DataArray(values, {"y": np.arange(20) * 2}, ("y", "x"), "scan", {"by": "scope"})
    result = (array.chunk(7) if lazy else array).bilat.denoise(**GIVEN)
    assert isinstance(result.data, da.Array) == lazy
    xr.testing.assert_identical(result.compute(), array.copy(data=bd.bilateral(values, **GIVEN)))


@pytest.mark.parametrize("imports", ["bilatdask, xarray", "xarray, bilatdask"])
def test_the_accessor_exists_in_either_import_order(imports):
    script = f"import {imports}; print(xarray.DataArray([3, 3]).bilat.estimate_noise())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0.0\n"


def test_importing_the_package_loads_no_heavy_library():
    script = "import sys, bilatdask.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "numba", "dask", "xarray", "pydantic"} & set(loaded)


def test_time_and_channels_are_independent_and_channels_have_their_own_noise(rng):
    values = rng.normal(0, 1, (2, 2, 5, 20, 20)).astype("f4")
    values[:, 1] *= 30
    array = xr.DataArray(values, dims=tuple("tczyx"))
    levels = bd.estimate_noise(array)
    np.testing.assert_allclose(levels, [1, 30], rtol=0.25)
    result = bd.bilateral(array, radius=1)
    for t, c in np.ndindex(2, 2):
        alone = bd.bilateral(values[t, c], radius=1, sigma_range=1.95 * levels[c])
        np.testing.assert_array_equal(result[t, c], alone)


def test_axes_filters_plane_by_plane(rng):
    stack = steps(rng, (12, 5, 14))
    planes = [bd.bilateral(stack[:, i], **GIVEN) for i in range(5)]
    np.testing.assert_array_equal(bd.bilateral(stack, axes=(0, 2), **GIVEN), np.stack(planes, 1))


def test_alpha_passes_through(rng):
    values = steps(rng, (12, 14, 4), "u1")
    result = bd.bilateral(xr.DataArray(values, dims=tuple("yxs"), attrs={"alpha": True}), **GIVEN)
    np.testing.assert_array_equal(result[..., 3], values[..., 3])
    colours = bd.bilateral(values[..., :3], channel_axis=-1, **GIVEN)
    np.testing.assert_array_equal(result[..., :3], colours)


@pytest.mark.parametrize("sigma", [1.2, "0.6um", "600 nm"])
def test_sigma_spatial_follows_the_pixel_size(rng, sigma):
    values = steps(rng, (6, 12, 12))
    attrs = {"spacing": {"z": 2, "y": 0.5, "x": 0.5}, "spacing_units": dict.fromkeys("zyx", "um")}
    array = xr.DataArray(values, dims=tuple("zyx"), attrs=attrs)
    expected = bd.bilateral(values, sigma_spatial=(0.3, 1.2, 1.2), sigma_range=20)
    np.testing.assert_array_equal(
        bd.bilateral(array, sigma_spatial=sigma, sigma_range=20), expected
    )


def test_dtype_rounds_and_clips():
    image = np.array([[-5.0, 0.5, 1.5, 254.6, 300]])
    result = bd.bilateral(image, radius=0, sigma_range=1, dtype="uint8")
    assert result.tolist() == [[0, 0, 2, 255, 255]]


@pytest.mark.parametrize("dtype", ["u1", "i2", "u4", "f4"])
def test_base_and_residual_add_up_to_the_input(rng, dtype):
    image = steps(rng, (20, 30), dtype)
    base, residual = bd.separate(image, **GIVEN)
    np.testing.assert_array_equal(base, bd.bilateral(image, **GIVEN))
    assert residual.min() < 0 < residual.max()
    np.testing.assert_allclose(base + residual, image, atol=1e-5)


def test_a_chain_equals_its_steps_in_turn_and_survives_storage(rng):
    image = steps(rng, (40, 50))
    first, second = {"method": "bilateral", **GIVEN}, {"method": "bilateral", "radius": 1}
    chain = make_filter("chain", steps=[first, second])
    assert from_dict(chain.to_dict()) == chain
    expected = bd.denoise(bd.denoise(image, **first), **second)
    np.testing.assert_array_equal(bd.denoise(image, chain), expected)
    np.testing.assert_array_equal(bd.denoise(da.from_array(image, 13), chain), expected)


@pytest.mark.parametrize("shape", [(4000,), (200, 200), (30, 40, 40)])
def test_noise_is_estimated_past_padding_and_holes(rng, shape):
    image = rng.normal(100, 5, shape)
    image[: shape[0] // 3] = 0
    image.flat[-9] = np.nan
    assert bd.estimate_noise(image) == pytest.approx(5, rel=0.08)
