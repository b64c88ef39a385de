import numpy as np
import pytest

from bilatdask.kernels.convert import convert


@pytest.mark.parametrize(("dtype", "samples"), [("u1", 1), ("u1", 3), ("u1", 4), ("i2", 1)])
def test_round_trip_rounds_to_even_and_clips(rng, dtype, samples):
    limits = np.iinfo(dtype)
    values = rng.integers(3 * limits.min - 99, 3 * limits.max, (min(samples, 3), 2, 5, 77)) / 2
    stored = np.full((2, 5, 80, samples), 9, dtype)
    view = np.moveaxis(stored, -1, 0)[:3, ..., 1:78]
    assert convert(values.astype("f4"), view) == 0
    np.testing.assert_array_equal(view, np.rint(values).clip(limits.min, limits.max))
    assert (stored[:, :, [0, 78, 79]] == 9).all()
    assert (stored[..., 3:] == 9).all()
    planes = np.empty(values.shape, "f4")
    convert(view, planes)
    np.testing.assert_array_equal(planes, view)


@pytest.mark.parametrize("extreme", [-50, np.inf, np.nan])
def test_floats_report_their_peak(rng, extreme):
    source = rng.normal(size=(1, 9, 101)).astype("f4")
    source[0, 4, 57] = extreme
    np.testing.assert_equal(convert(source, np.empty_like(source)), abs(extreme))


def test_other_layouts_are_left_to_numpy():
    target = np.zeros((1, 8, 8), "f4")
    ones = np.ones((1, 8, 8), "u2")
    for source in (ones[..., ::-1], ones.swapaxes(1, 2), ones.astype(">u2"), ones.astype("i4")):
        assert convert(source, target) is None
    assert not target.any()
