"""Each CPU picks some of the loops. These run all of them, on any."""

import numpy as np
import pytest

import bilatdask as bd
from bilatdask.kernels import vector as v
from bilatdask.kernels.falloff import falloff, gain, levels_of
from bilatdask.kernels.policy import kernel
from tests.filters.test_bilateral import check, steps


@pytest.mark.parametrize("registers", [16, 32])
@pytest.mark.parametrize(
    ("shape", "radius"), [((9, 2700), 3), ((9, 1500), 4), ((3, 9, 70), (0, 2, 1))]
)
def test_small_windows_in_several_strips(monkeypatch, rng, registers, shape, radius):
    monkeypatch.setattr(v, "registers", lambda: registers)
    image = steps(rng, shape)
    whole = check(image, radius=radius)
    part = bd.bilateral(image[..., 13:], sigma_spatial=1.5, sigma_range=20, radius=radius)
    np.testing.assert_array_equal(part[..., 4:], whole[..., 17:])


@pytest.mark.parametrize(
    ("channels", "dtype", "radius"), [(1, "i1", 2), (3, "u1", 5), (4, "u2", 1)]
)
def test_integers_are_rounded_and_clipped_as_they_are_stored(rng, channels, dtype, radius):
    image = (steps(rng, (8, 150, channels)) * 5 - 200).astype("i2")
    options = {"sigma_range": 90, "radius": radius, "channel_axis": -1}
    limits = np.iinfo(dtype)
    expected = np.rint(bd.bilateral(image, dtype="f4", **options)).clip(limits.min, limits.max)
    np.testing.assert_array_equal(bd.bilateral(image, dtype=dtype, **options), expected)


@kernel
def _falloff(values, levels):
    for x in range(0, len(values), 16):
        v.store(values, x, falloff(v.load(values, x, 16), levels[0], levels))


# With AVX-512 the fit errs by 2.9e-6, and rounding an exponent past 64 by 2.6e-6 more.
@pytest.mark.parametrize(("dtype", "error"), [("f4", 6e-6), ("f8", 1e-12)])
def test_a_weight_is_accurate_up_to_the_cut_off_and_zero_after(dtype, error):
    near = np.linspace(0, 59 * 4, 100_000, dtype=dtype)
    far = np.resize(np.array([60.1 * 4, 1e4, 1e30, np.inf, np.nan, -np.nan], dtype), 16)
    weights = np.r_[near, far]
    _falloff(weights, levels_of(-0.25, 1, dtype))
    expected = gain(dtype) * 2 ** (near.astype(float) / -4)
    np.testing.assert_allclose(weights[:-16], expected, rtol=error)
    assert not weights[-16:].any()
