"""A bilateral weight against NumPy's power."""

import numpy as np
import pytest

from bilatdask.kernels import vector as v
from bilatdask.kernels.falloff import curve_of, falloff, fixed_point, gain, read_curve, scale_of
from bilatdask.kernels.policy import kernel


@kernel
def _falloff(values, levels):
    for x in range(0, len(values), 16):
        v.store(values, x, falloff(v.load(values, x, 16), read_curve(levels)))


# In fixed point the fit errs by 7.4e-6, the exponent's last place by 5.3e-6, its scale by 2.4e-6.
@pytest.mark.parametrize(
    ("dtype", "error"), [("f4", 1.52e-5 if fixed_point("f4") else 6e-6), ("f8", 1e-12)]
)
def test_a_weight_is_accurate_up_to_the_cut_off_and_zero_after(dtype, error):
    scale = scale_of(1.7)
    near = np.linspace(0, -59 / scale, 100_000, dtype=dtype)
    far = np.resize(np.array([-127.1 / scale, 1e4, 1e30, np.inf, np.nan, -np.nan], dtype), 16)
    weights = np.r_[near, far]
    _falloff(weights, curve_of(1.7, dtype))
    expected = gain(dtype) * 2 ** (near.astype(float) * scale)
    np.testing.assert_allclose(weights[:-16], expected, rtol=error)
    assert not weights[-16:].any()
