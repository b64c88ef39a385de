"""Work that candidates share gives each the pixels that it would have had alone."""

import numpy as np
import pytest

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.registry import make_filter
from bilatdask.search.sharing import Series, Windows, families
from tests.search.scenes import scene


def block_of(shape, channels=1, dtype="float32", **rules):
    data = np.stack([scene(shape, dtype, seed=seed)[1] for seed in range(channels)])
    return Block.whole(data, Frame(shape, data.dtype, channels, **rules))


def shared(filters, block, kind):
    (family,) = families(filters, block.frame)
    assert isinstance(family, kind)
    return {index: result.copy() for index, result, _ in family.results(block)}


@pytest.mark.parametrize(
    ("shape", "channels", "dtype", "parameters"),
    [
        ((250, 270), 1, "uint8", {}),
        ((250, 270), 1, "float64", {"center_weight": 0.2, "window": "square"}),
        ((250, 270), 3, "float32", {"color_distance": "l1", "radius": 3}),
        ((20, 60, 61), 1, "float32", {"radius": (1, 2, 3)}),
        ((70_000,), 1, "float32", {"radius": 9}),
    ],
)
def test_rings_equal_the_plain_filter(shape, channels, dtype, parameters):
    block = block_of(shape, channels, dtype, mode="ignore", nodata=100)
    sigmas = (0.05, 0.7, 1.0, 1.2, 1.4, 1.6, 1.8, 2.0)
    filters = [make_filter(sigma_spatial=s, sigma_range=30, **parameters) for s in sigmas]
    results, valid = shared(filters, block, Windows), (block.data != 100).all(axis=0)
    for index, method in enumerate(filters):
        np.testing.assert_allclose(
            results[index][:, valid], method.apply(block)[:, valid], atol=1e-3
        )


def test_rings_leave_an_enormous_pixel_alone():
    block = block_of((250, 270))
    block.data[0, 9, 9], block.data[0, 99, 9] = 3e38, np.nan
    filters = [make_filter(sigma_spatial=s, sigma_range=30, radius=2) for s in (1, 2, 3)]
    for index, result in shared(filters, block, Windows).items():
        np.testing.assert_array_equal(result, filters[index].apply(block))


def test_an_iteration_series_is_one_run():
    block = block_of((40, 50), nodata=None)
    block.data[0, 5, 5] = np.nan
    filters = [make_filter(sigma_range=30, iterations=count) for count in (4, 1, 2)]
    valid = np.isfinite(block.data)
    for index, result in shared(filters, block, Series).items():
        np.testing.assert_array_equal(result[valid], filters[index].apply(block)[valid])
