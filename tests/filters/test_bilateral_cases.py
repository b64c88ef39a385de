"""Small inputs on which other bilateral filters fail their users."""

import numpy as np
import pytest

import bilatdask as bd
from bilatdask.chunked.frame import MODES
from tests.filters.test_bilateral import check, steps


@pytest.mark.parametrize("radius", [2, 6])
def test_an_impulse_becomes_a_centred_symmetric_blob(radius):
    image = np.zeros((21, 21), "f4")
    image[10, 10] = 1
    blob = bd.bilateral(image, sigma_spatial=2, sigma_range=1e6, radius=radius)
    assert blob.argmax() == image.argmax()
    for turned in (blob[::-1], blob[:, ::-1], blob.T):
        np.testing.assert_allclose(turned, blob, atol=1e-7)


@pytest.mark.parametrize("turn", [np.flipud, np.fliplr, np.transpose])
def test_flips_and_transposes_commute(rng, turn):
    image = steps(rng, (30, 41))
    turned = bd.bilateral(turn(image), sigma_range=20)
    np.testing.assert_allclose(turned, turn(bd.bilateral(image, sigma_range=20)), atol=1e-4)


def test_the_same_picture_in_any_dtype(rng):
    image = steps(rng, (30, 41), "u1")
    exact = bd.bilateral(image / 255, sigma_range=20 / 255) * 255
    wide = bd.bilateral(image.astype("u2") * 257, sigma_range=20 * 257) / 257
    assert np.abs(bd.bilateral(image, sigma_range=20) - exact).max() <= 0.502
    assert np.abs(wide - exact).max() <= 0.502 / 257 + 2e-3


@pytest.mark.parametrize("offset", [30000, -30000])
def test_adding_a_constant_commutes(rng, offset):
    image = steps(rng, (30, 41), "i2")
    plain = bd.bilateral(image, sigma_range=20, dtype="f4")
    moved = bd.bilateral(image + np.int16(offset), sigma_range=20, dtype="f4")
    assert np.abs(moved - offset - plain).max() <= np.spacing(np.float32(30000))


@pytest.mark.parametrize(
    ("value", "dtype"), [(0, "u1"), (0.1, "f4"), (-7, "i2"), (2**62 + 1, "i8")]
)
@pytest.mark.parametrize("sigma_range", [None, 5])
def test_a_constant_comes_back(value, dtype, sigma_range):
    image = np.full((20, 30), value, dtype)
    result = bd.bilateral(image, sigma_range=sigma_range)
    np.testing.assert_array_equal(result, image, strict=True)
    assert bd.estimate_noise(image) == 0


def test_a_flat_patch_in_a_busy_image_stays_flat(rng):
    image = steps(rng, (60, 60))
    image[10:50, 10:50] = 0.3
    assert (bd.bilateral(image)[15:45, 15:45] == np.float32(0.3)).all()


@pytest.mark.parametrize("far", [65535, 1e31, -3.4e38])
def test_a_far_pixel_moves_nothing_outside_its_window(rng, far):
    image = rng.normal(100, 1, (30, 30)).astype("f4")
    spiked = image.copy()
    spiked[15, 15] = far
    before, after = (bd.bilateral(one, sigma_range=2, radius=4) for one in (image, spiked))
    assert after[15, 15] == np.float32(far)
    assert np.abs(after - before)[np.abs(spiked) < 200].max() < 0.2
    after[11:20, 11:20] = before[11:20, 11:20]
    np.testing.assert_array_equal(after, before)


@pytest.mark.parametrize("hole", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("shape", [(20, 30), (600, 600)])
def test_a_hole_stays_one_pixel(rng, hole, shape):
    image = steps(rng, shape)
    image[5, 6] = hole
    assert (~np.isfinite(check(image, iterations=2, radius=1))).sum() == 1
    assert bd.estimate_noise(image) == pytest.approx(bd.estimate_noise(image[8:]), rel=0.2)


def test_nodata_gives_no_weight():
    image = np.full((9, 9), 100, "i2")
    image[4, 4] = -9999
    np.testing.assert_array_equal(bd.bilateral(image, sigma_range=1e6, nodata=-9999), image)


def test_no_valid_pixel_becomes_nodata(rng):
    image = rng.choice(np.array([99, 101], "u1"), (20, 20))
    assert set(np.unique(bd.bilateral(image, sigma_range=1e3, nodata=100))) == {99, 101}


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [(2, 2), (1, 9), (9, 1), (1, 1)])
def test_images_smaller_than_the_window(rng, mode, shape):
    check(steps(rng, shape), sigma_spatial=4, sigma_range=50, radius=10, mode=mode)


def test_a_cube_of_eight_is_a_volume(rng):
    check(steps(rng, (8, 8, 8)))


def test_any_memory_layout(rng):
    image = steps(rng, (24, 70), "u2")
    expected = check(image)
    read_only = image.copy()
    read_only.flags.writeable = False
    strided, backwards = image.repeat(2, axis=1)[:, ::2], image[::-1, ::-1].copy()[::-1, ::-1]
    for same in (read_only, strided, backwards, np.asfortranarray(image), image.astype(">u2")):
        np.testing.assert_array_equal(check(same), expected)


def test_a_tiny_sigma_range_gives_the_input_back(rng):
    image = steps(rng, (30, 70), "u1")
    np.testing.assert_array_equal(bd.bilateral(image, sigma_range=0.01), image)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma_range": 0}, "sigma_range must be positive, got 0.*leave it out"),
        ({"sigma_range": -3}, "sigma_range must be positive, got -3"),
        ({"sigma_spatial": np.nan}, "sigma_spatial must be positive, got nan.*pixels"),
        ({"sigma_spatial": (1, 2, 3)}, "sigma_spatial has 3 values.*2 axes"),
        ({"sigma_spatial": "2um"}, "does not state its pixel size"),
        ({"sigma_spatial": 1e9}, "past the limit.*Lower sigma_spatial"),
        ({"radius": 1.5}, "radius must be a whole number"),
        ({"iterations": 0}, "iterations must be .* 1, got 0"),
        ({"window": "circle"}, "window must be 'disc' or 'square', got 'circle'"),
        ({"sigma_rnage": 3}, "no parameter 'sigma_rnage'. Did you mean 'sigma_range'"),
        ({"method": "bilatral"}, "'bilatral' is unknown. Did you mean 'bilateral'"),
        ({"radius": 1, "mode": "mirorr"}, "Did you mean 'mirror'"),
        ({"radius": 1, "nodata": -1}, "nodata is -1, which uint8 cannot hold"),
        ({"radius": 1, "dtype": "complex64"}, "no real numbers"),
        ({"guide": np.zeros((3, 3))}, r"guide has shape \(3, 3\)"),
    ],
)
def test_bad_options_name_the_cause_and_the_remedy(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.denoise(np.zeros((8, 8), "u1"), **options)


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (np.zeros((0, 5)), "empty"),
        (np.zeros((9, 9, 3)), r"channel_axis=-1 for colour, or axes=\(0, 1, 2\)"),
        (np.zeros((5, 5, 5, 5)), "Choose them with axes"),
        (np.zeros((5, 5), complex), "no real numbers"),
        (np.ma.masked_equal(np.eye(5), 0), "masked array.*nodata"),
        ("picture.png", "bd.open"),
    ],
)
def test_bad_images_name_the_cause_and_the_remedy(image, message):
    with pytest.raises(bd.InputError, match=message):
        bd.bilateral(image)
