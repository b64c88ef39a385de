import dask.array as da
import numpy as np
import pytest

import bilatdask as bd
from benchmarks import simulated
from bilatdask.filters.noise.curve import Curve
from bilatdask.filters.noise.stabilizer import stabilizer
from bilatdask.filters.registry import METHODS
from tests.filters.noise.scenes import CLEAN
from tests.filters.scenes import psnr

# Counts of photons: the variance is the level, and 100 at the end of the span.
PHOTONS = Curve(kind="poisson-gaussian", sigma=10, span=(0, 100), coefficients=(0, 1), floor=1e-9)
SPECKLE = Curve(kind="speckle", sigma=20, span=(0, 100), coefficients=(0, 0, 1), floor=1e-4)


def test_for_photons_it_is_anscombes_transform():
    counts = np.arange(300.0)
    anscombe = 2 * np.sqrt(counts + 3 / 8) - 2 * np.sqrt(3 / 8)
    np.testing.assert_allclose(stabilizer(PHOTONS).forward(counts) / 10, anscombe, rtol=2e-3)


@pytest.mark.parametrize("level", [0.3, 1, 4, 30, 90])
def test_the_inverse_is_unbiased_down_to_few_photons(level, rng):
    scale = stabilizer(PHOTONS)
    mapped = scale.forward(rng.poisson(level, 400_000))
    assert scale.inverse(mapped.mean()) == pytest.approx(level, rel=0.01)
    if level >= 4:
        assert mapped.std() == pytest.approx(10, rel=0.02)


@pytest.mark.parametrize("level", [10, 50, 200])
def test_speckle_becomes_even_and_comes_back_unbiased(level, rng):
    scale = stabilizer(SPECKLE)
    mapped = scale.forward(level * rng.normal(1, 0.2, 200_000))
    assert mapped.std() == pytest.approx(20, rel=0.08)
    assert scale.inverse(mapped.mean()) == pytest.approx(level, rel=0.003)


def test_the_clipped_mean_and_variance_are_those_of_a_simulation(rng):
    curve = Curve(sigma=20, span=(0, 255), clipped=(True, True))
    for level in (3, 20, 128, 245):
        values = rng.normal(level, 20, 400_000).clip(0, 255)
        assert curve.unclipped(values.mean()) == pytest.approx(level, abs=0.2)
        assert 400 * curve.relative_variance(values.mean()) == pytest.approx(values.var(), rel=0.02)


@pytest.mark.parametrize("method", ["bilateral", "wavelet", "nl-means"])
def test_it_helps_a_method_that_has_one_noise_level(method, rng):
    noisy = (CLEAN * rng.normal(1, 0.15, CLEAN.shape)).astype(np.float32)
    plain, even = (bd.denoise(noisy, method, stabilize=wanted) for wanted in (False, True))
    assert psnr(CLEAN, even) > psnr(CLEAN, plain) + 0.5
    assert even.mean() == pytest.approx(CLEAN.mean(), rel=0.01)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "auto"])
def test_every_method_takes_it_in_any_chunks(method, rng):
    noisy = rng.poisson(CLEAN[:96, 60:156] / 4).astype(np.float32)
    noisy[40, 40] = np.nan
    whole = bd.denoise(noisy, method, stabilize=True)
    chunked = bd.denoise(da.from_array(noisy, (96, 50)), method, stabilize=True).compute()
    assert np.isnan(whole).sum() == 1
    np.testing.assert_allclose(chunked, whole, atol=1e-3)


def test_it_changes_nothing_under_even_noise():
    noisy = simulated.gaussian(CLEAN, 20)
    np.testing.assert_array_equal(bd.denoise(noisy, stabilize=True), bd.bilateral(noisy))


@pytest.mark.parametrize(
    ("method", "value", "message"),
    [("auto", True, "Leave stabilize out"), ("mean", "much", "true or false")],
)
def test_refusals(method, value, message):
    with pytest.raises(bd.InputError, match=message):
        bd.denoise(CLEAN, method, stabilize=value)
