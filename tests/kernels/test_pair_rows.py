"""The bilateral kernel reads an image where it lies: any layout, any border, holes included."""

import dask.array as da
import numpy as np
import pytest

import bilatdask as bd
from tests.filters.test_bilateral import check, steps

OPTIONS = {"sigma_spatial": 1.5, "sigma_range": 20, "radius": 4}
LAYOUTS = {
    "fortran": np.asfortranarray,
    "planar": lambda a: np.moveaxis(np.moveaxis(a, -1, 0).copy(), 0, -1),
    "upside down": lambda a: a[::-1].copy()[::-1],
    "mirrored": lambda a: a[:, ::-1].copy()[:, ::-1],
    "channels reversed": lambda a: a[..., ::-1].copy()[..., ::-1],
    "every other column": lambda a: a.repeat(2, axis=1)[:, ::2],
    "beside another channel": lambda a: np.dstack([a, a[..., :1] + 99])[..., :-1],
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder(">")),
    "unaligned": lambda a: np.frombuffer(b"." + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
}


@pytest.mark.parametrize(("dtype", "channels"), [("u2", 1), ("f4", 3)])
def test_every_layout_gives_the_same_bits(rng, dtype, channels):
    image = steps(rng, (21, 133, channels), dtype)
    expected = check(image, channel_axis=-1, **OPTIONS)
    for name, lay_out in LAYOUTS.items():
        result = bd.bilateral(lay_out(image), channel_axis=-1, **OPTIONS)
        np.testing.assert_array_equal(result, expected, err_msg=name)


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap"])
def test_rows_around_the_width_that_is_read_at_once(rng, mode):
    for width in (1, 2, 5, 23, 24, 28, 31, 32, 33, 36, 40, 41, 64, 67):
        check(steps(rng, (6, width)), mode=mode, **OPTIONS)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("stray", [np.nan, np.inf, -np.inf, 3e38, -(2.0**100)])
def test_a_lone_stray_value_stays_and_reaches_no_neighbour(rng, channels, stray):
    clean = steps(rng, (40, 300, channels))
    for y, x in [(0, 0), (39, 299), (20, 31), (19, 150), (7, 297)]:
        image, holed = clean.copy(), clean.copy()
        image[y, x, -1], holed[y, x] = stray, -1
        expected = bd.bilateral(holed, nodata=-1, channel_axis=-1, **OPTIONS)
        expected[y, x] = image[y, x]
        np.testing.assert_array_equal(bd.bilateral(image, channel_axis=-1, **OPTIONS), expected)


@pytest.mark.parametrize("mode", ["mirror", "wrap"])
@pytest.mark.parametrize("iterations", [1, 2])
def test_chunks_with_and_without_holes_agree_with_the_whole(rng, mode, iterations):
    image, options = steps(rng, (60, 200)), {"mode": mode, "iterations": iterations, **OPTIONS}
    image[[0, 29, 37], [199, 70, 77]] = np.nan, np.inf, np.nan
    chunked = bd.bilateral(da.from_array(image, (30, 70)), **options).compute()
    np.testing.assert_array_equal(chunked, check(image, **options))
