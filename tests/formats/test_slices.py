import numpy as np
import pytest
import tifffile
from PIL import Image

import bilatdask as bd
from bilatdask.formats import read_provenance


@pytest.fixture
def volume(tmp_path, rng):
    values = rng.integers(0, 255, (10, 12, 14), np.uint8)
    (tmp_path / "in").mkdir()
    for number, plane in enumerate(values, 1):
        Image.fromarray(plane).save(
            tmp_path / f"in/slice{number}.{'PNG' if number == 3 else 'png'}"
        )
    for clutter in ("Thumbs.db", "._slice1.png", "notes.txt"):
        (tmp_path / "in" / clutter).write_text("not an image")
    return values


def test_ten_slices_in_natural_order(volume, tmp_path):
    image = bd.open(tmp_path / "in", stack=True)
    assert image.dims == tuple("zyx")
    np.testing.assert_array_equal(image, volume)
    np.testing.assert_array_equal(bd.open(tmp_path / "in/slice1*", stack=True), volume[[0, 9]])
    with pytest.raises(bd.InputError, match="Give --stack"):
        bd.open(tmp_path / "in")


@pytest.mark.parametrize("flags", [(), ("--chunks", "4,8,8")])
def test_slices_go_to_slices_or_to_a_volume(flags, volume, tmp_path, denoise):
    expected = bd.bilateral(volume, radius=2, sigma_range=20)
    denoise(tmp_path / "in", tmp_path / "out.tif", "--stack", *flags)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), expected)
    denoise(tmp_path / "in", tmp_path / "out", "--stack", *flags)
    denoise(tmp_path / "in", tmp_path / "out", "--stack", "--overwrite", *flags)
    np.testing.assert_array_equal(Image.open(tmp_path / "out/slice10.png"), expected[9])
    np.testing.assert_array_equal(bd.open(tmp_path / "out", stack=True), expected)
    assert read_provenance(tmp_path / "out")["method"] == "bilateral"


def test_a_volume_goes_to_slices_and_back_with_its_spacing(samples, tmp_path):
    image = bd.open(samples / "formats/mrc/EMD-3197.map")
    with pytest.warns(bd.BilatdaskWarning, match="MRC header"):
        bd.save(image, tmp_path / "out")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/slice0007.tif"), image[7])
    back = bd.open(tmp_path / "out", stack=True)
    np.testing.assert_array_equal(back[3:, 5:], image[3:, 5:])
    assert back.spacing == image.spacing and back.spacing_units == image.spacing_units


def test_unlike_slices_are_named(volume, tmp_path, denoise):
    Image.new("L", (5, 5)).save(tmp_path / "in/slice7.png")
    said = denoise(tmp_path / "in", tmp_path / "out.tif", "--stack", code=2)
    assert "slice7.png is uint8 of shape (5, 5)" in said and "(12, 14)" in said


def test_a_folder_of_other_things_is_never_replaced(volume, tmp_path):
    with pytest.raises(bd.InputError, match="never replaced"):
        bd.save(volume, tmp_path / "in", overwrite=True)
    with pytest.raises(bd.InputError, match="inside the input"):
        bd.save(bd.open(tmp_path / "in", stack=True), tmp_path / "in/all.tif")
    assert len(list((tmp_path / "in").iterdir())) == 13
