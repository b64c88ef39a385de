"""The main loop of the bilateral filter: its cells, its sweeps and its short cuts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bilatdask as bd
from bilatdask.kernels import bilateral_bytes
from bilatdask.kernels import vector as v
from bilatdask.kernels.cells import cells_of
from tests.filters.test_bilateral import check, steps


@given(
    st.tuples(st.integers(1, 9), st.integers(1, 70), st.integers(1, 700)),
    st.tuples(st.integers(0, 3), st.integers(0, 20), st.integers(0, 20)),
    st.sampled_from([2, 4, 8, 16]),
)
def test_cells_cover_the_block_and_stay_inside(shape, radii, lanes):
    cells, covered = cells_of(shape, radii, lanes, 12 * lanes, 32), np.zeros(shape, bool)
    assert cells.origins.shape[1:] == (lanes, 3)
    assert cells.origins.min() >= 0
    for origin in cells.origins.reshape(-1, 3):
        part = covered[*map(slice, origin, origin + cells.shape)]
        assert part.shape == cells.shape
        part[...] = True
    assert covered.all()


@pytest.mark.parametrize("register_bytes", [16, 32, 64])
@pytest.mark.parametrize(
    ("shape", "radius"),
    [((9, 2700), 3), ((150, 90), 11), ((9, 12, 70), (2, 2, 1)), ((30, 1, 200), (4, 0, 7))],
)
def test_any_cut_at_any_vector_width(monkeypatch, rng, register_bytes, shape, radius):
    image, options = steps(rng, shape), {"sigma_spatial": 4, "sigma_range": 20, "radius": radius}
    monkeypatch.setattr(v, "lanes", lambda dtype: register_bytes // np.dtype(dtype).itemsize)
    whole = check(image, **options)
    np.testing.assert_array_equal(
        bd.bilateral(image[..., 13:], **options)[..., 11:], whole[..., 24:]
    )


@pytest.mark.parametrize("dtype", ["f4", "u2"])
@pytest.mark.parametrize(("shape", "radius"), [((70, 90), 19), ((14, 15, 40), 5)])
def test_sums_that_are_set_aside_depend_on_no_cut(rng, dtype, shape, radius):
    options = {"sigma_spatial": 9, "sigma_range": 2000, "radius": radius, "window": "square"}
    image = (steps(rng, shape) * 100).astype(dtype)
    whole, kept = check(image, "f4", **options), (slice(radius, None),) * len(shape)
    part = bd.bilateral(image[(slice(3, None),) * len(shape)], dtype="f4", **options)
    np.testing.assert_array_equal(part[kept], whole[(slice(3, None),) * len(shape)][kept])


@pytest.mark.parametrize("center_weight", [1, 1e-3])
@pytest.mark.parametrize(
    ("dtype", "sigma_range"), [("u1", 0.149), ("u1", 3.99), ("u2", 1024.1), ("i2", 512.1)]
)
def test_values_that_are_scaled_beforehand_stay_accurate(
    monkeypatch, dtype, sigma_range, center_weight
):
    """At the limits of sigma_range, lone pixels whose neighbours all err alike, at the top."""
    monkeypatch.setattr(bilateral_bytes, "serves", lambda *_: False)
    image = np.full((19, 60 * 19), np.iinfo(dtype).max, dtype)
    image[9, 9::19] -= np.linspace(1, 7 * sigma_range + 1, 60).astype(dtype)
    options = {"radius": 9, "window": "square", "center_weight": center_weight}
    check(image, "f4", sigma_spatial=1e9, sigma_range=sigma_range, **options)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2"])
def test_flat_areas_of_any_level_are_exact(dtype):
    levels = np.arange(np.iinfo(dtype).min, np.iinfo(dtype).max + 1).astype(dtype)
    image = np.broadcast_to(levels[:, None], (len(levels), 5))
    result = bd.bilateral(image, sigma_range=1234.5, radius=(0, 3), dtype="f4")
    np.testing.assert_array_equal(result, image)


@pytest.mark.parametrize(
    ("channels", "dtype", "radius"), [(1, "i1", 2), (3, "u1", 5), (4, "u2", 1)]
)
def test_integers_are_rounded_and_clipped_as_they_are_stored(rng, channels, dtype, radius):
    image = (steps(rng, (8, 150, channels)) * 5 - 200).astype("i2")
    options = {"sigma_range": 90, "radius": radius, "channel_axis": -1}
    limits = np.iinfo(dtype)
    expected = np.rint(bd.bilateral(image, dtype="f4", **options)).clip(limits.min, limits.max)
    np.testing.assert_array_equal(bd.bilateral(image, dtype=dtype, **options), expected)
