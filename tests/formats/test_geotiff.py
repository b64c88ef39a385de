import numpy as np
import pytest
import rasterio
import zarr
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

import bilatdask as bd
from tests.formats.readers import read

PLACE = {"crs": "EPSG:32618", "transform": Affine(30, 0, 500000, 0, -30, 4100000)}


def scene(path, values, *, mask=None, overviews=(), edit=None, **profile):
    count, height, width = values.shape
    size = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open(path, "w", driver="GTiff", **size, **(profile or PLACE)) as file:
        file.write(values)
        for name, value in (edit or {}).items():
            setattr(file, name, value)
        if mask is not None:
            file.write_mask(mask)
        if overviews:
            file.build_overviews(list(overviews))
    return path


def levels(path):
    with rasterio.open(path) as file:
        count = len(file.overviews(1))
    for options in ({}, *({"overview_level": level} for level in range(count))):
        with rasterio.open(path, **options) as file:
            yield file.read(), file.read_masks() > 0


def block_minimum(values, factor):
    """The least value in each block of the last two axes, however the edge is rounded."""
    padded = np.pad(values, [(0, 0), *((0, -n % factor) for n in values.shape[1:])], mode="edge")
    return padded.reshape(len(padded), -1, factor, padded.shape[2] // factor, factor).min((2, 4))


@pytest.mark.parametrize("name", ["out.tif", "out.ome.zarr"])
def test_the_landsat_collar_darkens_nothing_at_any_level(name, samples, tmp_path, denoise):
    with rasterio.open(samples / "noisy/landsat7_RGB.byte.tif") as file:
        values, place = file.read(), {"crs": file.crs, "transform": file.transform}
    # Lifted, so that any share of the collar's zeros shows as a value below the least valid one.
    values = np.where(values > 0, values // 2 + 120, 0).astype(np.uint8)
    source = scene(tmp_path / "in.tif", values, overviews=(2, 4, 8), nodata=0, **place)
    denoise(source, tmp_path / name, sigma_range=500)
    if name == "out.tif":
        pyramid = [level for level, _ in levels(tmp_path / name)]
    else:
        pyramid = [zarr.open_array(tmp_path / name / str(n), mode="r")[...] for n in range(4)]
    assert len(pyramid) == 4
    for number, level in enumerate(pyramid):
        assert level[level > 0].min() >= 120
        np.testing.assert_array_equal(level == 0, block_minimum(values == 0, 2**number))


@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize("flags", [(), ("--dtype", "uint16"), ("--dtype", "float32")])
def test_masked_pixels_have_no_weight_and_stay_masked(inside, flags, tmp_path, rng, denoise):
    mask = np.tri(300, 280, dtype=bool)
    values = np.where(mask, rng.integers(190, 210, (3, 300, 280)), 7).astype(np.uint8)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=inside):
        source = scene(tmp_path / "in.tif", values, mask=mask, overviews=(2, 4))
    denoise(source, tmp_path / "out.tif", *flags, sigma_range=500)
    pyramid = list(levels(tmp_path / "out.tif"))
    assert len(pyramid) == 3
    for number, (level, valid) in enumerate(pyramid):
        assert level.dtype == (flags[1] if flags else "uint8") and level[valid].min() >= 190
        np.testing.assert_array_equal(valid[0], ~block_minimum(~mask[None], 2**number)[0])
    assert flags or (pyramid[0][0][:, ~mask] == 7).all()


def test_control_points_and_a_scale_for_each_band_are_kept(tmp_path, rng, denoise):
    points = [GroundControlPoint(r, c, 10 + c / 99, 50 - r / 99) for r in (0, 40) for c in (0, 50)]
    values = rng.integers(1000, 1100, (5, 40, 50), np.int16)
    values[:, :3] = -1
    edit = {
        "scales": (1, 0.5, 2, 0.1, 3),
        "offsets": (0, 5, -5, 1, 2),
        "descriptions": tuple("abcdé"),
    }
    source = scene(tmp_path / "in.tif", values, edit=edit, gcps=points, crs="EPSG:4326", nodata=-1)
    image = bd.open(source)
    assert image.dims == ("y", "x", "c") and list(image.c) == list("abcdé")
    np.testing.assert_allclose(image, read(source)[0], rtol=1e-6)
    denoise(source, tmp_path / "out.tif")
    written, meta = read(tmp_path / "out.tif")
    assert meta == read(source)[1] and meta["gcps"][0]
    np.testing.assert_allclose(written, bd.bilateral(image, radius=2, sigma_range=20), atol=1.51)


@pytest.mark.parametrize("raster", ["Area", "Point"])
@pytest.mark.parametrize("turn", [0, 9])
def test_a_crop_stays_where_it_was(raster, turn, tmp_path, rng):
    transform = Affine(30, turn, 500000, turn, -30, 4100000)
    values = rng.random((1, 60, 70), np.float32)
    source = scene(tmp_path / "in.tif", values, crs=PLACE["crs"], transform=transform)
    with rasterio.open(source, "r+") as file:
        file.update_tags(AREA_OR_POINT=raster)
    bd.save(bd.open(source)[10:50:2, 60:5:-3], tmp_path / "out.tif")
    with rasterio.open(source) as whole, rasterio.open(tmp_path / "out.tif") as crop:
        assert crop.xy(4, 5) == pytest.approx(whole.xy(18, 45), abs=1e-6)
        assert crop.read(1)[4, 5] == values[0, 18, 45] and crop.crs == whole.crs


def test_coordinates_are_those_of_pixel_centres(tmp_path, rng):
    source = scene(tmp_path / "in.tif", rng.random((1, 64, 64)), overviews=(2,))
    image, half = bd.open(source), bd.open(source, level=1)
    assert (image.x[0], image.y[1]) == (500015, 4099955)
    assert (half.x[0], half.y[1], half.shape) == (500030, 4099910, (32, 32))
    bd.save(half, tmp_path / "half.tif")
    assert read(tmp_path / "half.tif")[1]["transform"] == Affine(60, 0, 500000, 0, -60, 4100000)
    with pytest.warns(bd.BilatdaskWarning, match="not a regular crop"):
        bd.save(image.isel(x=[0, 1, 5]), tmp_path / "picked.zarr")


def test_georeferencing_beside_the_file_moves_into_the_output(tmp_path, rng, denoise):
    values = rng.integers(0, 99, (1, 20, 30), np.uint8)
    source = scene(tmp_path / "in.tif", values, PROFILE="BASELINE", TFW="YES", nodata=5, **PLACE)
    denoise(source, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.transform, file.crs, file.nodata) == (PLACE["transform"], PLACE["crs"], 5)
        assert file.files == [str(tmp_path / "out.tif")] and file.profile["tiled"]


def test_sparse_tiles_read_as_nodata(tmp_path):
    values = np.full((1, 64, 64), -9, np.int16)
    values[0, :16, :16] = 3
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    source = scene(tmp_path / "in.tif", values, nodata=-9, **tiles, **PLACE)
    np.testing.assert_array_equal(bd.open(source), values[0])
