import numpy as np

from bilatdask.chunked.layout import lay_out
from bilatdask.report.crops import crop_box, describe_box, picture, spread
from bilatdask.report.display import display_levels, to_bytes


def test_the_crop_goes_where_there_is_detail_and_not_just_noise(rng):
    image = rng.normal(0, 10, (400, 400))
    image[260:300, 90:130] += 100
    layout = lay_out(image.shape, image.dtype)
    box = crop_box(layout, image.__getitem__, 100)
    assert describe_box(box, layout, "yx") == "y 225:325, x 75:175"


def test_a_picture_has_one_plane_its_colours_and_no_alpha(rng):
    image = rng.integers(1, 255, (2, 4, 70, 80, 3), np.uint8)
    image[:, 1, 5, 6] = 0
    layout = lay_out(image.shape, image.dtype, dims="tsxyz", alpha=True, nodata=0)
    box = crop_box(layout, image.__getitem__)
    expected = np.moveaxis(image[box][0, :3, :, :, 0], 0, -1).astype(float)
    expected[5, 6] = np.nan
    np.testing.assert_array_equal(picture(image[box], layout), expected)


def test_a_signal_is_a_strip():
    assert picture(np.arange(9), lay_out((9,), int)).tolist() == [list(range(9))] * 32


def test_levels_ignore_impulses_and_holes(rng):
    clean = rng.uniform(1000, 2000, (50, 50))
    noisy = np.where(rng.random((50, 50)) < 0.1, 65535, clean)
    noisy[0, 0] = np.nan
    levels = display_levels(noisy, clean)
    np.testing.assert_allclose(levels, (1000, 2000), atol=5)
    assert len(set(to_bytes(noisy, levels)[0, 0])) > 1
    assert display_levels(clean / 10) == (0, 255)


def test_spread_keeps_both_ends():
    assert (spread(range(100), 4), spread("ab"), spread([])) == ([0, 33, 66, 99], ["a", "b"], [])
