"""8-bit grey, which has a kernel of its own where the CPU allows."""

import numpy as np
import pytest

import bilatdask as bd
from tests.filters.test_bilateral import check


@pytest.mark.parametrize("sigma_range", [0.01, 3, 40, 1e6])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((100,), {"radius": 3}),
        ((9, 5), {"radius": 1, "mode": "constant"}),
        ((12, 70), {"radius": 10, "sigma_spatial": 6}),
        ((12, 33), {"radius": 2, "window": "square", "center_weight": 0.01}),
        ((5, 6, 32), {"radius": (1, 3, 2), "sigma_spatial": (0.7, 1.3, 2.1), "mode": "wrap"}),
    ],
)
def test_differences_of_every_size(rng, shape, options, sigma_range):
    image = rng.integers(0, 256, shape, dtype="u1")
    exact = check(image, "f4", sigma_range=sigma_range, **options)
    rounded = bd.bilateral(image, **{"sigma_spatial": 1.5, "sigma_range": sigma_range, **options})
    np.testing.assert_array_equal(rounded, np.rint(exact))


@pytest.mark.parametrize(("radius", "center_weight"), [(7, 1), (8, 1), (2, 0.1), (7, 0.004)])
def test_rounding_errors_that_all_add_up(radius, center_weight):
    """Lone pixels of each height, whose neighbours all have one value and one weight."""
    width = 2 * radius + 1
    image = np.zeros((width, 80 * width), "u1")
    image[radius, radius::width] = np.arange(80)
    options = {"radius": radius, "window": "square", "center_weight": center_weight}
    check(image, "f4", sigma_spatial=1e9, sigma_range=10, **options)


@pytest.mark.parametrize("value", [0, 77, 255])
def test_a_constant_is_exact(value):
    result = bd.bilateral(np.full((9, 50), value, "u1"), sigma_range=30, dtype="f4")
    assert (result == value).all()
