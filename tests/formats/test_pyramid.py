import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bilatdask.formats.pyramid import shrink


@given(
    shape=st.tuples(*[st.integers(1, 9)] * 3),
    factors=st.tuples(*[st.integers(1, 4)] * 3),
    dtype=st.sampled_from(["i1", "i2", "i4", "f4", "f8"]),
    holes=st.sampled_from([0, 0.3, 0.95]),
    seed=st.integers(0, 99),
)
def test_a_level_is_the_mean_of_the_valid_pixels(shape, factors, dtype, holes, seed):
    rng = np.random.default_rng(seed)
    values = rng.choice([-100, -3, -1, 1, 2, 100], shape).astype(dtype)
    values[rng.random(shape) < holes] = 0
    if values.dtype.kind == "f":
        values[rng.random(shape) < holes / 3] = rng.choice([np.nan, np.inf])
    small = shrink(values, factors, nodata=0)
    for index in np.ndindex(*(-(-n // f) for n, f in zip(shape, factors, strict=True))):
        block = values[tuple(slice(i * f, i * f + f) for i, f in zip(index, factors, strict=True))]
        valid = block[np.isfinite(block) & (block != 0)].astype(float)
        if not valid.size:
            assert small[index] == 0 or not np.isfinite(small[index])
        else:
            slack = 1e-5 if values.dtype.kind == "f" else 1 if abs(valid.mean()) <= 0.5 else 0.5
            assert small[index] != 0 and abs(small[index] - valid.mean()) <= slack
