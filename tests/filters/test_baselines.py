"""The window baselines and the enhanced bilateral filter against slow definitions."""

from math import prod

import numpy as np
import pytest
from scipy import ndimage

import bilatdask as bd
from tests.filters import window_oracles as oracle
from tests.filters.scenes import MODES, run, scene

# shape, channels, radii, mode, share of holes
CASES = [
    ((9, 37), 1, (1, 1), "mirror", 0),
    ((9, 11), 1, (1, 1), "ignore", 0.3),
    ((8, 9), 3, (2, 2), "reflect", 0.1),
    ((2, 3), 2, (4, 3), "wrap", 0),
    ((4, 5, 6), 1, (1, 0, 2), "constant", 0.1),
    ((70,), 1, (3,), "nearest", 0.1),
]


def rules(radii):
    size = prod(2 * r + 1 for r in radii)
    compare = oracle.against_neighbours
    yield "gaussian", {"sigma_spatial": 1.3}, oracle.gaussian(1.3)
    yield "mean", {}, lambda o, v, y: v.mean(axis=0)
    yield "median", {}, lambda o, v, y: np.median(v, axis=0)
    yield "min", {}, lambda o, v, y: v.min(axis=0)
    yield "max", {}, lambda o, v, y: v.max(axis=0)
    yield "midpoint", {}, lambda o, v, y: (v.min(axis=0) + v.max(axis=0)) / 2
    yield "alpha-trimmed", {"alpha": 2}, oracle.alpha_trimmed(2, size)
    yield "nearest-neighbor", {"k": 4}, oracle.nearest_neighbor(4)
    yield "outlier", {"threshold": 9.01}, compare(lambda y, m, t: np.where(abs(y - m) > 9.01, m, y))
    yield "contrast-outlier", {"threshold": 1.11}, compare(lambda y, m, t: np.where(t > 1.11, m, y))
    yield "smooth-replacement", {"k": 1.5}, compare(lambda y, m, t: (t * m + 1.5 * y) / (t + 1.5))


@pytest.mark.parametrize(("shape", "channels", "radii", "mode", "holes"), CASES)
def test_each_baseline_equals_its_definition(shape, channels, radii, mode, holes):
    image = scene(shape, channels, holes=holes, whole=True)
    for method, parameters, rule in rules(radii):
        result = run(image, method, radius=radii, mode=mode, **parameters)
        expected = oracle.each_pixel(image, radii, mode, rule)
        np.testing.assert_allclose(result, expected, atol=2e-4, err_msg=method)


@pytest.mark.parametrize(("shape", "channels", "radii", "mode", "holes"), CASES)
@pytest.mark.parametrize("photometric", ["sum", "single", "hybrid"])
@pytest.mark.parametrize("center_weight", [1, 0])
def test_enhanced_equals_its_definition(
    shape, channels, radii, mode, holes, photometric, center_weight
):
    image, size = scene(shape, channels, holes=holes, whole=True), prod(2 * r + 1 for r in radii)
    rule = oracle.enhanced(photometric, 10, size // 3, size, center_weight)
    options = {"photometric": photometric, "center_weight": center_weight, "sigma_range": 10}
    result = run(image, "enhanced-bilateral", radius=radii, mode=mode, **options)
    np.testing.assert_allclose(result, oracle.each_pixel(image, radii, mode, rule), atol=2e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_huang_and_fuhs_weight_table(sign):
    for d, weight in enumerate([1, 1, 1 / 2, 1 / 2, 1 / 2, 1 / 3]):
        line = np.array([sign * d, 0, sign * d], np.float32)
        result = bd.denoise(line, "enhanced-bilateral", photometric="single", sigma_range=3)
        # Two neighbours of spatial weight 1/2 each, and the centre with weight 1.
        assert result[1] == pytest.approx(sign * d * weight / (weight + 1))


def test_hybrid_removes_an_impulse_of_any_size_from_a_noiseless_image():
    image = np.full((9, 9), 7.25, np.float32)
    image[4, 4] = 3e30
    assert (bd.denoise(image, "enhanced-bilateral") == 7.25).all()


@pytest.mark.parametrize("mode", MODES[:-1])
def test_scipy_agrees(mode):
    image = scene((23, 70), dtype=np.float64)[..., 0]
    for method, peer in [
        ("median", ndimage.median_filter),
        ("min", ndimage.minimum_filter),
        ("max", ndimage.maximum_filter),
        ("mean", ndimage.uniform_filter),
    ]:
        result = bd.denoise(image, method, radius=(1, 5), mode=mode)
        np.testing.assert_allclose(result, peer(image, (3, 11), mode=mode), rtol=1e-12)
    expected = ndimage.gaussian_filter(image, (1, 2), mode=mode, radius=(3, 5))
    result = bd.denoise(image, "gaussian", sigma_spatial=(1, 2), mode=mode)
    np.testing.assert_allclose(result, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("method", "parameters", "message"),
    [
        ("enhanced-bilateral", {"alpha": 4}, "alpha must be at most 3"),
        ("enhanced-bilateral", {"photometric": "double"}, "photometric must be"),
        ("alpha-trimmed", {"alpha": 5}, "alpha must be at most 4"),
        ("nearest-neighbor", {"k": 10}, "k must be at most 9"),
        ("median", {"radius": 200}, "Lower radius"),
        ("smooth-replacement", {"k": 0}, "k must be positive"),
    ],
)
def test_bad_parameters_are_named(method, parameters, message):
    with pytest.raises(bd.InputError, match=message):
        bd.denoise(np.zeros((5, 5)), method, **parameters)
