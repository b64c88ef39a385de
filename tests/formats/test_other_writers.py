"""Files with the habits of the programs that wrote them."""

import zipfile

import h5py
import hdf5plugin
import mrcfile
import netCDF4
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr

import bilatdask as bd

TRANSFORM = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)


@pytest.fixture
def stack():
    return np.random.default_rng(0).normal(60, 10, (5, 40, 50)).astype(np.float32)


def filtered(values, **options):
    return bd.bilateral(values, radius=2, sigma_range=20, **options)


def write_scene(path, bands, crs="EPSG:32633", **options):
    count, height, width = bands.shape
    layout = ("GTiff", width, height, count, crs, TRANSFORM, bands.dtype)
    scene = rasterio.open(path, "w", *layout, **options)
    scene.write(bands)
    return scene


def test_planes_appended_one_by_one_are_a_stack(stack, tmp_path, denoise):
    for plane in stack:
        tifffile.imwrite(tmp_path / "in.tif", plane, append=True)
    denoise(tmp_path / "in.tif", tmp_path / "out.tif")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), filtered(stack))
    np.testing.assert_array_equal(bd.open(tmp_path / "in.tif", series=3), stack[3])


def test_a_signed_hyperstack_stays_one(stack, tmp_path):
    entries = {"axes": "ZYX", "spacing": 2, "unit": "nm", "Info": "run 7"}
    tifffile.imwrite(tmp_path / "in.tif", stack.astype("i2"), imagej=True, metadata=entries)
    bd.save(bd.open(tmp_path / "in.tif"), tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.imagej_metadata["Info"] == "run 7" and file.imagej_metadata["spacing"] == 2


@pytest.mark.parametrize("options", [{}, {"tiled": True, "interleave": "band"}], ids=str)
def test_lerc_keeps_its_gaps(options, stack, tmp_path):
    stack[:, 3:9, 20:] = np.nan
    write_scene(tmp_path / "in.tif", stack, compress="lerc_zstd", nodata=np.nan, **options).close()
    np.testing.assert_array_equal(bd.open(tmp_path / "in.tif").transpose("c", "y", "x"), stack)


@pytest.mark.parametrize("bands", [1, 5])
def test_overviews_beside_the_file_are_read_and_rebuilt(bands, stack, tmp_path, denoise):
    write_scene(path := tmp_path / "in.tif", stack[:bands]).close()
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open(path, "r+") as scene:
        scene.build_overviews([2, 4])
    with rasterio.open(path, overview_level=0) as scene:
        found = bd.open(path, level=1).transpose(..., "y", "x")
        np.testing.assert_array_equal(found, scene.read().squeeze())
    denoise(path, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as scene:
        assert scene.overviews(1) == [2, 4]


@pytest.mark.parametrize("crs", ["EPSG:32633", "+proj=eqearth +datum=WGS84"])
def test_what_gdal_keeps_beside_the_file_moves_inside(crs, stack, tmp_path, denoise):
    with write_scene(tmp_path / "in.tif", stack, crs, profile="BASELINE") as scene:
        scene.update_tags(2, wavelength="440")
        scene.set_band_unit(2, "W")
    denoise(tmp_path / "in.tif", tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as scene:
        assert (scene.crs, scene.transform) == (rasterio.CRS.from_user_input(crs), TRANSFORM)
        assert (scene.tags(2), scene.units[1]) == ({"wavelength": "440"}, "W")


@pytest.mark.parametrize("name", ["in.hdr", "in.img", "in.img.gz"])
def test_a_nifti_pair(name, stack, tmp_path, denoise):
    affine = np.array([[0, -2, 0, 9], [2, 0, 0, -4], [0, 0, 2, 2], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.Nifti1Pair(stack, affine), tmp_path / name)
    denoise(tmp_path / name, tmp_path / "out.nii")
    result = nibabel.load(tmp_path / "out.nii")
    np.testing.assert_array_equal(result.affine, affine)
    np.testing.assert_allclose(result.get_fdata(), filtered(stack), rtol=1e-5)


@pytest.mark.parametrize("name", ["particles.mrcs", "tilts.st"])
def test_particles_and_tilts_are_separate_whatever_the_header(name, stack, tmp_path):
    mrcfile.write(tmp_path / name, stack)
    assert bd.open(tmp_path / name).dims == ("t", "y", "x")


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_text_coordinates_and_the_record_axis_are_kept(kind, stack, tmp_path, denoise):
    coords = {"time": np.arange(5.0), "run": "ctl", "label": ("time", ["a", "bé", "c", "d", "e"])}
    data = xr.Dataset({"v": (("time", "y", "x"), stack), "cost": ("time", np.ones(5))}, coords)
    data.to_netcdf(tmp_path / "in.nc", format=kind, unlimited_dims=["time"])
    assert "(cost) are not copied" in denoise(tmp_path / "in.nc", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as result:
        assert result.encoding["unlimited_dims"] == {"time"}
        xr.testing.assert_equal(result.v, data.v.copy(data=filtered(stack, axes=(1, 2))))


def test_floats_that_netcdf_never_wrote_are_missing(stack, tmp_path, denoise):
    plane = np.ma.masked_greater(stack[0], 75)
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("y", 40), file.createDimension("x", 50)
        file.createVariable("v", "f4", ("y", "x"))[:] = plane
    denoise(tmp_path / "in.nc", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as result:
        np.testing.assert_allclose(result.v, filtered(plane.filled(np.nan)), rtol=1e-6)


def test_coordinates_say_which_axes_are_the_map(stack, tmp_path, denoise):
    cube, dims = np.moveaxis(stack, 0, -1), ("northing", "easting", "wavelength")
    coords = {
        "northing": ("northing", -np.arange(40.0), {"axis": "Y"}),
        "easting": ("easting", np.arange(50.0), {"standard_name": "projection_x_coordinate"}),
    }
    xr.Dataset({"v": (dims, cube)}, coords).to_netcdf(tmp_path / "in.nc")
    denoise(tmp_path / "in.nc", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as result:
        assert result.v.dims == dims
        np.testing.assert_array_equal(result.v, filtered(cube, axes=(0, 1)))
    for name in ("out.zarr", "out.ome.zarr"):
        denoise(tmp_path / "in.nc", tmp_path / name)
        np.testing.assert_array_equal(bd.open(tmp_path / name).y, -np.arange(40.0))


def test_large_coordinates_are_kept_or_named(tmp_path, denoise):
    grid = np.random.default_rng(0).random((400, 400))
    data = xr.Dataset({"v": (("j", "i"), grid)}, {"depth": (("j", "i"), grid + 1)})
    data.to_netcdf(tmp_path / "in.nc")
    assert not denoise(tmp_path / "in.nc", tmp_path / "out.nc")
    with xr.open_dataset(tmp_path / "out.nc") as result:
        xr.testing.assert_equal(result.depth, data.depth)
    assert "coordinates depth" in denoise(tmp_path / "in.nc", tmp_path / "out.ome.zarr")
    assert bd.open(tmp_path / "out.ome.zarr").shape == grid.shape


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_group_is_consolidated_as_xarray_expects(version, stack, tmp_path, denoise):
    data = xr.Dataset({"v": (("z", "y", "x"), stack)}, {"z": np.arange(5.0)}, {"title": "run"})
    data.to_zarr(tmp_path / "in.zarr", zarr_format=version, group="day/one")
    denoise(tmp_path / "in.zarr", tmp_path / "out.zarr")
    assert zarr.open_consolidated(tmp_path / "out.zarr")["day/one/v"].shape == stack.shape
    result = xr.open_zarr(tmp_path / "out.zarr", group="day/one", consolidated=True)
    xr.testing.assert_equal(result.v, data.v.copy(data=filtered(stack)))


@pytest.mark.parametrize("name", ["soft", "hard", "external", "virtual"])
def test_hdf5_links_are_followed(name, stack, tmp_path, denoise):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = stack
    with h5py.File(path := tmp_path / "master.h5", "w", userblock_size=1024) as file:
        file["data"] = stack
        file["soft"], file["hard"] = h5py.SoftLink("/data"), file["data"]
        file["external"] = h5py.ExternalLink("frames.h5", "data")
        layout = h5py.VirtualLayout(stack.shape, stack.dtype)
        layout[:] = h5py.VirtualSource("frames.h5", "data", stack.shape)
        file.create_virtual_dataset("virtual", layout)
    denoise(path, tmp_path / "out.nxs", "--variable", name)
    with h5py.File(tmp_path / "out.nxs") as file:
        np.testing.assert_array_equal(file[name], filtered(stack))
    if name in ("external", "virtual"):
        flags = ("--variable", name, "--overwrite")
        assert "is the input" in denoise(path, tmp_path / "frames.h5", *flags, code=2)
        (tmp_path / "frames.h5").unlink()
        assert "is missing" in denoise(path, tmp_path / "out.nxs", *flags, code=2)


def test_hdf5_compressed_as_detectors_do(stack, tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.create_dataset("data", data=stack, **hdf5plugin.Bitshuffle())
        unknown = {"compression": 65000, "allow_unknown_filter": True}
        file.create_dataset("odd", stack.shape, stack.dtype, **unknown)
    np.testing.assert_array_equal(bd.open(tmp_path / "in.h5", variable="data"), stack)
    with pytest.raises(bd.InputError, match="HDF5 filter 65000"):
        bd.open(tmp_path / "in.h5", variable="odd")


def test_an_archive_says_what_to_do(tmp_path, denoise):
    with zipfile.ZipFile(tmp_path / "in.zarr.zip", "w") as archive:
        archive.writestr("zarr.json", "{}")
    assert "Unpack it" in denoise(tmp_path / "in.zarr.zip", tmp_path / "out.zarr", code=2)
