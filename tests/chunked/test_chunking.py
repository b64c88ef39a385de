"""Chunking never changes the answer."""

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bilatdask as bd
from bilatdask.chunked import tiles
from bilatdask.chunked.frame import MODES
from tests.filters.test_bilateral import steps


@st.composite
def irregular(draw, size):
    cuts = draw(st.sets(st.integers(1, size), max_size=4)) | {0, size}
    return tuple(np.diff(sorted(cuts)).tolist())


@settings(max_examples=80)
@given(st.data())
def test_any_chunking_is_bit_identical(data):
    longest = data.draw(st.sampled_from([(200,), (24, 150), (6, 9, 70)]))
    shape = tuple(data.draw(st.integers(1, size)) for size in longest)
    color = data.draw(st.booleans())
    rng = np.random.default_rng(data.draw(st.integers(0, 9)))
    image = steps(rng, shape + (3,) * color, data.draw(st.sampled_from(["f4", "u2", "u1"])))
    options = {
        "radius": tuple(data.draw(st.integers(0, 6)) for _ in shape),
        "sigma_range": data.draw(st.sampled_from([None, 25])),
        "window": data.draw(st.sampled_from(["disc", "square"])),
        "mode": data.draw(st.sampled_from(MODES)),
        "iterations": data.draw(st.integers(1, 2)),
        "nodata": data.draw(st.sampled_from([None, 30])),
        "guide": None if color or data.draw(st.booleans()) else steps(rng, shape),
        "axes": tuple(range(len(shape))),
        "channel_axis": -1 if color else None,
        "dtype": "f4",
    }
    lazy = da.from_array(image, tuple(data.draw(irregular(size)) for size in image.shape))
    result = bd.bilateral(lazy, **options)
    assert result.chunks == lazy.chunks
    np.testing.assert_array_equal(result.compute(), bd.bilateral(image, **options), strict=True)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(("shape", "chunks"), [((9, 12, 12), (1, 12, 12)), ((11, 11), 5)])
def test_chunks_smaller_than_the_halo(rng, mode, shape, chunks):
    image, options = steps(rng, shape), {"radius": 5, "sigma_range": 25, "mode": mode}
    chunked = bd.bilateral(da.from_array(image, chunks), **options)
    np.testing.assert_array_equal(chunked, bd.bilateral(image, **options))


@pytest.mark.parametrize("mode", ["mirror", "wrap"])
@pytest.mark.parametrize("radius", [2, 5])
def test_tiles_strips_and_threads_change_nothing(rng, monkeypatch, mode, radius):
    image, options = steps(rng, (70, 9000)), {"radius": radius, "mode": mode}
    with dask.config.set(num_workers=1):
        whole = bd.bilateral(image, **options)
    monkeypatch.setitem(tiles._TILE_PIXELS, 2, 7000)
    with dask.config.set(num_workers=3):
        np.testing.assert_array_equal(bd.bilateral(image, **options), whole)


def test_the_noise_of_a_large_image_is_sampled_alike_at_any_chunking(rng):
    image = rng.normal(0, 7, (1300, 1100)).astype("f4")
    level = bd.estimate_noise(image)
    assert level == pytest.approx(7, rel=0.01)
    assert bd.estimate_noise(da.from_array(image, (301, 777))).compute() == level


def test_nothing_is_computed_early(rng):
    def refuse(*_, **__):
        raise AssertionError("computed")

    image = steps(rng, (60, 60))
    lazy = da.from_array(image, 10)
    with dask.config.set(scheduler=refuse):
        results = [bd.bilateral(lazy), *bd.separate(lazy), bd.estimate_noise(lazy)]
    assert all(isinstance(result, da.Array) for result in results)
    np.testing.assert_array_equal(results[0], bd.bilateral(image))


def test_results_with_other_parameters_do_not_share_tasks(rng):
    image = steps(rng, (20, 20))
    variants = [{"sigma_range": 5}, {"sigma_range": 50}, {"mode": "nearest"}, {}, {"dtype": "u1"}]
    lazy = da.from_array(image, 10)
    together = dask.compute(*(bd.bilateral(lazy, **options) for options in variants))
    for result, options in zip(together, variants, strict=True):
        np.testing.assert_array_equal(result, bd.bilateral(image, **options))


@settings(max_examples=15)
@given(irregular(20), irregular(100), st.integers(1, 9))
def test_any_chunking_of_plain_bytes_is_bit_identical(rows, columns, radius):
    image = np.random.default_rng(0).integers(0, 256, (20, 100), dtype="u1")
    options = {"radius": radius, "sigma_range": 60, "dtype": "f4"}
    chunked = bd.bilateral(da.from_array(image, (rows, columns)), **options)
    np.testing.assert_array_equal(chunked, bd.bilateral(image, **options))
