"""Regions cover the image once, stay small, and decode each stored chunk only a few times."""

from math import prod
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bilatdask.batch.regions import Grid, choose_region
from bilatdask.batch.rims import RimReader
from bilatdask.chunked.layout import lay_out
from bilatdask.chunked.threads import thread_map
from bilatdask.chunked.window import read_window
from bilatdask.formats import ArraySource


def sizes(ndim, low, high):
    return st.tuples(*[st.integers(low, high)] * ndim)


@given(st.data(), st.integers(2, 4), st.integers(1, 7))
def test_the_parts_walk_over_every_pixel_once(data, ndim, parts):
    grid = Grid(data.draw(sizes(ndim, 1, 30 - 5 * ndim)), data.draw(sizes(ndim, 1, 3)))
    axes = data.draw(st.permutations(range(ndim)))[:3]
    visits = np.zeros(grid.shape, int)
    for number in range(1, parts + 1):
        for index in grid.walk(grid.share((number, parts)), axes):
            visits[grid.box(index)] += 1
    assert (visits == 1).all()


class Counting(ArraySource):
    reads = 0

    def _read(self, box):
        self.reads += 1
        return super()._read(box)


def walk(values, chunks, region, halo, mode="mirror", threads=1):
    """Read every region's window through the rims. Returns how often a chunk is decoded."""
    source, grid = Counting(values), Grid(values.shape, region)
    layout = lay_out(values.shape, values.dtype, axes=range(values.ndim), mode=mode)
    reader = RimReader(source, chunks, halo, region)

    def check(index):
        box = grid.box(index)
        direct = read_window(values.__getitem__, layout, box, halo)
        np.testing.assert_array_equal(read_window(reader, layout, box, halo).data, direct.data)

    list(thread_map(check, grid.walk(grid.share(None), layout.axes), threads))
    return source.reads / len(Grid(values.shape, chunks))


@given(st.data(), st.integers(2, 3), st.sampled_from(["mirror", "wrap"]), st.integers(1, 3))
def test_rims_give_the_stored_values(data, ndim, mode, threads):
    shape, chunks = data.draw(sizes(ndim, 5, 23)), data.draw(sizes(ndim, 4, 9))
    region = tuple(chunk * n for chunk, n in zip(chunks, data.draw(sizes(ndim, 1, 2)), strict=True))
    halo = (*data.draw(sizes(ndim - 1, 0, 5)), data.draw(st.integers(1, 3)))
    with patch("bilatdask.batch.rims.RIM_BYTES", data.draw(st.sampled_from([400, 4000, 2**20]))):
        walk(np.arange(prod(shape)).reshape(shape), chunks, region, halo, mode, threads)


@pytest.mark.parametrize(("ndim", "most"), [(2, 2), (3, 4)])
def test_a_chunk_is_not_decoded_for_each_neighbour(rng, ndim, most):
    values = rng.integers(0, 99, (64,) * ndim)
    assert walk(values, (8,) * ndim, (8,) * ndim, (2,) * ndim) <= most


@pytest.mark.parametrize("chunks", [(256, 256), (2048, 2048), (64, 64, 64), (128, 128, 128)])
def test_regions_do_not_grow_with_the_image(chunks):
    def region(scale):
        layout = lay_out([scale * size for size in chunks], "u2")
        return choose_region(layout, (5,) * len(chunks), chunks, chunks, lambda shape: True)

    assert region(128) == region(2048)
    assert 2**21 <= 2 * prod(region(128)) <= 2**24
    assert not np.mod(region(128), chunks).any()


def test_planes_are_read_many_at_a_time_unless_memory_is_short():
    layout, plane = lay_out((1000, 1024, 1024), "u2"), (1, 1024, 1024)
    assert choose_region(layout, (5, 5, 5), plane, plane, lambda shape: True)[0] >= 8
    assert choose_region(layout, (5, 5, 5), plane, plane, lambda shape: shape[0] < 3)[0] == 2
