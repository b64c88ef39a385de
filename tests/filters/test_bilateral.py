"""The exact bilateral filter against its definition, and against OpenCV."""

import cv2
import numpy as np
import pytest

import bilatdask as bd
from benchmarks.samples import noisy_picture
from bilatdask.chunked.frame import MODES
from tests.bilateral_oracle import assert_matches_oracle, bilateral_oracle

DTYPES = ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", ">u2", ">f4"]


def steps(rng, shape, dtype="f4"):
    """Edges and noise, within 0..120."""
    edges = 60 * (np.indices(shape).sum(axis=0) // 7 % 2)
    return np.clip(30 + edges + rng.normal(0, 10, shape), 0, 120).astype(dtype)


def check(image, dtype=None, **options):
    options = {"sigma_spatial": 1.5, "sigma_range": 20, **options}
    result = bd.bilateral(image, dtype=dtype, **options)
    assert result.dtype == np.dtype(dtype or image.dtype).newbyteorder("=")
    assert_matches_oracle(result, image, **options)
    return result


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("radius", [2, 5])
def test_every_dtype(rng, dtype, radius):
    image = steps(rng, (23, 71), dtype)
    check(image, radius=radius)
    check(image, "f8", radius=radius)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("shape", [(90,), (19, 83), (7, 9, 21)])
@pytest.mark.parametrize("window", ["disc", "square"])
@pytest.mark.parametrize("radius", [1, 4])
def test_every_mode_dimension_and_window(rng, mode, shape, window, radius):
    check(steps(rng, shape), mode=mode, window=window, radius=radius)


@pytest.mark.parametrize(
    ("channels", "distance", "radius"),
    [(2, "l2", 1), (3, "l1", 1), (3, "l1", 4), (3, "l2", 4), (4, "l2", 4), (13, "l2", 1)],
)
def test_channels_share_one_weight(rng, channels, distance, radius):
    options = {"color_distance": distance, "radius": radius, "sigma_range": 15 * channels}
    check(steps(rng, (12, 45, channels)), channel_axis=-1, **options)
    check(steps(rng, (5, channels, 6, 37)), channel_axis=1, **options)


@pytest.mark.parametrize("radius", [None, (0, 3, 6), (2, 0, 1), (3, 5, 0), 0])
def test_sigma_and_radius_for_each_axis(rng, radius):
    check(steps(rng, (6, 14, 30)), sigma_spatial=(0.7, 1.3, 2.1), radius=radius)


@pytest.mark.parametrize("radius", [(1, 70), (40, 1), 15])
def test_windows_wider_than_a_vector(rng, radius):
    check(steps(rng, (20, 150)), sigma_spatial=30, radius=radius)


def test_a_huge_window_stays_accurate(rng):
    check(steps(rng, (2, 3)), sigma_spatial=1000, sigma_range=30, radius=90)


@pytest.mark.parametrize("width", [63, 64, 65, 4500])
@pytest.mark.parametrize("radius", [2, (5, 3), (30, 1)])
def test_rows_of_any_length(rng, width, radius):
    check(steps(rng, (5, width)), sigma_spatial=9, radius=radius)


@pytest.mark.parametrize("radius", [2, 4])
def test_guide(rng, radius):
    image, guide = steps(rng, (20, 70)), steps(rng, (20, 70), "u1").T.reshape(20, 70)
    image[3, 4] = np.nan
    joint = check(image, guide=guide, radius=radius)
    assert not np.allclose(joint, check(image, radius=radius), equal_nan=True)
    guide = guide.astype("f4")
    guide[10, 10] = np.nan
    check(image, guide=guide, radius=radius, iterations=2, mode="ignore")


def test_colour_guide_for_a_grey_image(rng):
    image, guide = steps(rng, (20, 70)), steps(rng, (20, 70, 3))
    options = {"sigma_spatial": 1, "sigma_range": 30, "radius": 2, "guide": guide}
    result = bd.bilateral(image, **options)
    assert_matches_oracle(result[..., None], image[..., None], channel_axis=-1, **options)


@pytest.mark.parametrize("mode", MODES)
def test_iterations_do_not_round_in_between(rng, mode):
    check(steps(rng, (15, 40), "u1"), iterations=3, mode=mode, radius=2)


@pytest.mark.parametrize("center_weight", [0, 1e-6, 0.002, 0.5, 30])
@pytest.mark.parametrize("sigma_range", [0.5, 20])
def test_center_weight(rng, center_weight, sigma_range):
    image = steps(rng, (15, 40))
    image[7, 7], image[2, 3] = 5000, np.nan
    check(image, center_weight=center_weight, sigma_range=sigma_range)


def test_a_pixel_with_no_weight_at_all_stays():
    image = np.full((5, 5), np.nan, "f4")
    image[2, 2] = 7
    assert bd.bilateral(image, sigma_range=1, radius=1, center_weight=0)[2, 2] == 7


@pytest.mark.parametrize("scale", [1e-30, 1e-9, 1e9, 1e30])
def test_data_in_any_units(rng, scale):
    check(steps(rng, (15, 40)) * np.float32(scale), sigma_range=20 * scale)


@pytest.mark.parametrize("sigma_range", [1e-3, 2, 1e4, 1e200])
def test_any_sigma_range(rng, sigma_range):
    image = steps(rng, (15, 40))
    result = bd.bilateral(image, sigma_spatial=2, sigma_range=sigma_range)
    assert_matches_oracle(result, image, sigma_spatial=2, sigma_range=min(sigma_range, 1e100))


def test_float64_is_computed_in_float64(rng):
    image = 1e9 + steps(rng, (15, 40), "f8") * 1e-3
    options = {"sigma_spatial": 2, "sigma_range": 0.02}
    expected = bilateral_oracle(image - 1e9, **options)
    assert np.abs(bd.bilateral(image, **options) - 1e9 - expected).max() <= np.spacing(1e9)


@pytest.mark.parametrize("color", [False, True])
@pytest.mark.parametrize("radius", [1, 3, 5, 9])
def test_opencv_agrees_on_float32(color, radius):
    image = noisy_picture(600, color=color)
    ours = bd.bilateral(
        image,
        sigma_spatial=2,
        sigma_range=30,
        radius=radius,
        color_distance="l1",
        channel_axis=-1 if color else None,
    )
    assert np.abs(ours - cv2.bilateralFilter(image, 2 * radius + 1, 30, 2)).max() < 1e-4 * 30


def test_default_sigma_range_follows_the_noise(rng):
    image = steps(rng, (64, 64))
    told = bd.bilateral(image, sigma_range=1.95 * bd.estimate_noise(image))
    np.testing.assert_array_equal(bd.bilateral(image), told)
