"""Every sample file, through the command line, against the library of its format."""

import numpy as np
import pytest
import tifffile
import zarr

import bilatdask as bd
from benchmarks.samples import FOLDER
from tests.formats.readers import ome_facts, read

FILES = sorted([*FOLDER.glob("formats/*/*"), *FOLDER.glob("noisy/*.*"), *FOLDER.glob("noisy/*/*")])


def assert_close(found, expected, step=0.0):
    assert found.shape == expected.shape
    if step or expected.dtype.kind == "f":
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=0.51 * step + 1e-6)
    else:
        np.testing.assert_array_equal(found, expected, strict=False)


@pytest.mark.filterwarnings("ignore:.*non-conforming")
@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_a_sample_goes_to_its_own_format_and_to_zarr(path, tmp_path, denoise):
    options = {"variable": "u"} if path.name.startswith("eraint") else {}
    flags = [word for key, value in options.items() for word in (f"--{key}", value)]
    values, meta = read(path, **options)
    image = bd.open(path, **options).compute()
    assert_close(image.values, values)

    sigma = float(np.nanmax(values)) - float(np.nanmin(values))
    expected = bd.bilateral(image, radius=2, sigma_range=sigma).values
    assert values.size < 10 or not np.array_equal(expected, image.values, equal_nan=True)
    own, store = tmp_path / path.name.replace(".svs", ".ome.tif"), tmp_path / "out.zarr"
    assert "cannot hold" not in denoise(path, own, *flags, sigma_range=sigma)
    written, written_meta = read(own, **options)
    stored = image.encoding["bilatdask_stored"]
    if path.suffix == ".jpg":
        assert np.abs(written - expected.astype(float)).mean() < 1.5
    elif stored["depth"] and stored["depth"]["top"] == 255:
        assert_close(written, expected, 255 / (2 ** stored["depth"]["bits"] - 1))
    else:
        assert_close(written, expected, abs(stored["packing"]["scale"]) if stored["packing"] else 0)
    if path.suffix == ".svs":
        assert any(attrs.get("PhysicalSizeX") == "0.499" for _, attrs in written_meta["ome"])
    else:
        assert written_meta == meta

    denoise(path, store, *flags, sigma_range=sigma)
    if path.suffix == ".zarr":
        assert_close(read(store)[0], expected)
    else:
        array = zarr.open_array(store, mode="r")
        assert_close(array[...], expected)
        assert array.metadata.dimension_names == image.dims
        assert array.attrs["bilatdask"]["method"] == "bilateral"
    assert bd.open(store).attrs.get("spacing") == image.attrs.get("spacing")


@pytest.mark.parametrize(
    "name",
    [
        "formats/geotiff/rgb-byte-tenth.tif",
        "formats/nifti/example4d.nii.gz",
        "formats/mrc/EMD-3197.map",
        "formats/netcdf_hdf5/basin_mask.nc",
        "formats/png/basn6a16.png",
        "noisy/170918_tn_neutrophil_migration_wave.ome.tif",
    ],
)
def test_zarr_keeps_everything_for_the_way_back(name, samples, tmp_path):
    path = samples / name
    bd.save(bd.open(path), tmp_path / "kept.zarr")
    bd.save(bd.open(tmp_path / "kept.zarr"), tmp_path / path.name)
    (before, meta), (after, meta_after) = read(path), read(tmp_path / path.name)
    np.testing.assert_array_equal(after, before)
    if name.endswith(".nc"):  # JSON has no int8, and xarray adds _FillValue to coordinates.
        meta, meta_after = (
            {key: one[key][0] for key in "XYZ"} | {"global": one["global"]}
            for one in (meta, meta_after)
        )
    assert meta_after == meta


def test_a_slide_becomes_a_pyramid(samples, tmp_path, denoise):
    denoise(samples / "formats/pyramid/cmu_small_region.svs", tmp_path / "slide.ome.tif")
    with tifffile.TiffFile(tmp_path / "slide.ome.tif") as file:
        assert file.is_ome and file.pages.first.is_tiled and not file.is_svs
        shapes = [level.shape for level in file.series[0].levels]
        assert shapes[:2] == [(2967, 2220, 3), (1484, 1110, 3)] and max(shapes[-1]) <= 256
        assert len(file.pages) == 1
        assert "AppMag = 20" in file.ome_metadata and ome_facts(file.ome_metadata)
