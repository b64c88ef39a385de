import numpy as np
import pytest

from bilatdask.kernels.lookup import look_up


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_it_equals_numpy_within_and_beyond_the_span(dtype, rng):
    knots = np.sort(np.r_[rng.normal(50, 80, 60), np.geomspace(1e-5, 1, 20), 30, 30])
    levels = np.sin(knots / 9)
    values = np.r_[rng.normal(50, 150, 3000), rng.random(997) ** 4, np.nan, np.inf, -np.inf]
    values = values.astype(dtype).reshape(40, 100).T
    found = look_up(values, knots, levels, (0, 100))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, np.interp(values, knots, levels), atol=1e-6)
