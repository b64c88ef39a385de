"""NetCDF and HDF5."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr

import bilatdask as bd
from bilatdask.formats import cf, open_source


@pytest.fixture
def weather(tmp_path, rng):
    """A packed field on a projected grid, with bounds, 2-D coordinates and two missing marks."""
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.title = "Zürich"
        for dim, size in {"time": None, "rlat": 20, "rlon": 24, "ends": 2}.items():
            file.createDimension(dim, size)
        time = file.createVariable("time", "f8", ("time",))
        time.setncatts({"units": "days since 2000-01-01", "bounds": "spans"})
        time[:] = [0, 1, 2]
        file.createVariable("spans", "f8", ("time", "ends"))[:] = [[0, 1], [1, 2], [2, 3]]
        file.createVariable("rlat", "f4", ("rlat",))[:] = np.arange(20) * 0.2
        file.createVariable("rlon", "f4", ("rlon",))[:] = np.arange(24) * 0.1
        file.createVariable("lat", "f8", ("rlat", "rlon"))[:] = rng.random((20, 24))
        file.createVariable("pole", "S1").grid_mapping_name = "rotated_latitude_longitude"
        rain = file.createVariable("rain", "i2", ("time", "rlat", "rlon"), fill_value=-1, zlib=True)
        stored = rng.integers(1000, 1100, (3, 20, 24))
        stored[:, 5, 5], stored[:, 9, 9] = -1, -2
        rain[:] = stored
        rain.setncatts(
            {"scale_factor": np.float32(0.5), "add_offset": np.float32(3), "units": "mm"}
        )
        rain.setncatts(
            {"missing_value": np.int16(-2), "coordinates": "lat", "grid_mapping": "pole"}
        )
    return tmp_path / "in.nc"


@pytest.mark.parametrize("inline", [2**20, 0])
@pytest.mark.parametrize("name", ["out.nc", "out.h5"])
def test_packed_values_are_filtered_in_physical_units(
    name, inline, weather, tmp_path, denoise, monkeypatch
):
    monkeypatch.setattr(cf, "_INLINE_BYTES", inline)
    image = bd.open(weather)
    assert image.dims == ("time", "y", "x") and image.time.dt.day.values.tolist() == [1, 2, 3]
    assert not denoise(weather, tmp_path / name, sigma_range=1e4)
    expected = bd.bilateral(image, radius=2, sigma_range=1e4)
    back = bd.open(tmp_path / name)
    xr.testing.assert_allclose(back, expected, atol=0.25)
    assert np.isnan(back).sum() == 6 and back.min() > 503 and back.units == "mm"
    if name == "out.h5":
        return
    with netCDF4.Dataset(weather) as before, netCDF4.Dataset(tmp_path / name) as after:
        assert after.title == "Zürich" and set(after.variables) == set(before.variables)
        assert (after["rain"].dimensions, after["rain"].dtype) == (before["rain"].dimensions, "i2")
        assert after["rain"].scale_factor.dtype == "f4" and after["rain"].filters()["zlib"]
        for other in ("time", "spans", "lat", "rlon"):
            np.testing.assert_array_equal(after[other][:], before[other][:])
            assert after[other].__dict__ == before[other].__dict__


def test_another_dtype_is_not_packed(weather, tmp_path, denoise):
    denoise(weather, tmp_path / "out.nc", "--dtype", "float32")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert file["rain"].dtype == "f4" and "scale_factor" not in file["rain"].ncattrs()
        assert file["rain"][:].mask.sum() == 6 and file["rain"][:].min() > 503


def test_arithmetic_is_not_clipped_by_the_old_packing(weather, tmp_path):
    scaled = bd.open(weather)[1:] * 1000
    bd.save(scaled, tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as data:
        np.testing.assert_array_equal(data.rain, scaled)
        assert data.time.dt.day.values.tolist() == [2, 3] and "lat" in data.coords


def test_unsigned_values_of_a_classic_file(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("y", 1)
        file.createDimension("x", 3)
        counts = file.createVariable("counts", "i1", ("y", "x"), fill_value=-1)
        counts[:] = [[1, -56, -1]]
        counts._Unsigned = "true"
    image = bd.open(tmp_path / "a.nc")
    assert image.values.tolist() == [[1, 200, 255]] and image.nodata == 255


@pytest.mark.parametrize(
    "storage", [{}, {"chunks": (3, 128, 100), "compression": "gzip"}, {"chunks": (1, 9, 9)}]
)
def test_hdf5_keeps_its_place_and_attributes(storage, tmp_path, rng, denoise):
    values = rng.integers(0, 999, (6, 130, 140)).astype(">u2")
    with h5py.File(tmp_path / "in.hdf5", "w") as file:
        raw = file.create_dataset("volumes/raw", data=values, **storage)
        raw.attrs.update(element_size_um=np.array([2, 0.5, 0.5], "f4"), stains=["a", "é"], ok=True)
        file["volumes"].attrs["who"] = np.bytes_("me")
        file["volumes/labels"], file["note"] = values[0], "text"
    source = open_source(tmp_path / "in.hdf5", variable="raw")
    assert source.info.spacing == {"z": 2, "y": 0.5, "x": 0.5}
    np.testing.assert_array_equal(source.read([slice(2, 5), slice(99, 130)]), values[2:5, 99:])
    with pytest.raises(bd.InputError, match=r"2 variables: volumes/labels .* --variable"):
        bd.open(tmp_path / "in.hdf5")
    with pytest.raises(bd.InputError, match="Did you mean 'volumes/raw'"):
        bd.open(tmp_path / "in.hdf5", variable="volumes/rwa")

    denoise(tmp_path / "in.hdf5", tmp_path / "out.h5", "--variable", "/volumes/raw")
    expected = bd.bilateral(values, sigma_spatial=(0.45, 1.8, 1.8), radius=2, sigma_range=20)
    with h5py.File(tmp_path / "out.h5") as file:
        raw = file["volumes/raw"]
        np.testing.assert_array_equal(raw, expected)
        assert list(raw.attrs["stains"]) == ["a", "é"] and raw.attrs["ok"]
        assert list(raw.attrs["element_size_um"]) == [2, 0.5, 0.5]
        assert file["volumes"].attrs["who"] == "me"


@pytest.mark.parametrize("name", ["a.nc", "a.h5", "a.zarr"])
def test_any_data_array_is_saved_with_its_labels(name, tmp_path, rng):
    coords = {"when": xr.date_range("2021-03-01", periods=2), "y": [0.0, 1.0, 5.0], "site": "north"}
    attrs = {"flags": [1, 2], "nested": {"a": None}, "yes": True}
    array = xr.DataArray(rng.random((2, 3, 5)), coords, ("when", "y", "x"), "heat", attrs)
    bd.save(array, tmp_path / name)
    back = bd.open(tmp_path / name)
    xr.testing.assert_equal(back, array)
    assert back.name == "heat" and list(back.attrs["flags"]) == [1, 2]
