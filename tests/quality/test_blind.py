"""Estimates of the error against the true error."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import bilatdask as bd
from benchmarks import simulated
from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.bilateral import Bilateral
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.quality.blind import BlindScore
from tests.filters.noise.scenes import CLEAN

FILTERS = [Bilateral(sigma_spatial=s, sigma_range=r) for s, r in ((0.6, 20), (1.5, 45), (3, 300))]


def block_of(image):
    return Block.whole(image[None], Frame(image.shape, image.dtype))


def estimate(score, block, function):
    return score.value(score.prepare(block).run(function))


def true_error(block, function):
    return np.mean((function(block)[0] - CLEAN) ** 2)


def test_sure_of_a_linear_filter_is_its_closed_form():
    def blur(block):
        return ndimage.uniform_filter(block.data, (1, 3, 3), mode="wrap")

    block = block_of(simulated.gaussian(CLEAN, 20))
    exact = np.mean((blur(block) - block.data) ** 2) - 400 + 2 * 400 / 9
    score = BlindScore(model=NoiseModel.white(20, 1))
    assert estimate(score, block, blur) == pytest.approx(exact, abs=4)
    assert estimate(score, block, lambda same: same.data) == pytest.approx(400, rel=1e-3)


NOISES = {
    "gaussian": (lambda: simulated.gaussian(CLEAN, 20), 0.08),
    "photons": (lambda: 3 * np.random.default_rng(0).poisson(CLEAN / 3).astype("f4"), 0.08),
    "correlated": (lambda: simulated.correlated(CLEAN, 20, 0.6), 0.15),
}


@pytest.mark.parametrize("noise", NOISES)
def test_sure_under_a_fitted_model_follows_the_true_error(noise):
    make, share = NOISES[noise]
    block = block_of(make())
    score, variance = BlindScore().fitted([block]), float(np.var(block.data - CLEAN))
    for method in FILTERS:
        true = true_error(block, method.apply)
        assert estimate(score, block, method.apply) == pytest.approx(true, abs=share * variance)


def test_the_masked_loss_is_the_error_of_a_filter_that_ignores_the_centre():
    def ring(block):
        return ndimage.convolve(block.data, [[[0, 0.25, 0], [0.25, 0, 0.25], [0, 0.25, 0]]])

    block = block_of(simulated.gaussian(CLEAN, 20))
    score = BlindScore(loss="masked", model=NoiseModel.white(20, 1))
    assert estimate(score, block, ring) == pytest.approx(true_error(block, ring), rel=0.15)
    assert estimate(score, block, lambda same: same.data) > 0.8 * true_error(block, ring)


@pytest.mark.parametrize("loss", ["sure", "masked"])
def test_keeping_impulses_is_not_rewarded(loss):
    block = block_of(simulated.salt_and_pepper(CLEAN, 0.05))
    score = BlindScore(loss=loss).fitted([block])
    median = estimate(score, block, lambda b: ndimage.median_filter(b.data, (1, 3, 3)))
    assert median < estimate(score, block, lambda same: same.data)


@pytest.mark.parametrize("loss", ["sure", "masked"])
def test_the_scores_of_blocks_add_up_and_leave_holes_out(loss):
    noisy = NOISES["photons"][0]()
    noisy[90:110, 20:50] = np.nan
    whole = block_of(noisy)
    score, method = BlindScore(loss=loss).fitted([whole]), FILTERS[1]
    halo, _ = score.halo(whole.frame, method.halo(whole.frame))
    top = replace(whole, data=whole.data[:, : 101 + halo], core=np.s_[0:101, 0:256])
    bottom = Block(
        whole.data[:, 101 - halo :], (101 - halo, 0), np.s_[halo : halo + 155, 0:256], whole.frame
    )
    total, *parts = (score.prepare(block).run(method.apply) for block in (whole, top, bottom))
    assert np.isfinite(total).all()
    np.testing.assert_allclose(sum(parts), total, rtol=1e-9)
    assert total[1] == pytest.approx((256**2 - 600) / (1 if loss == "sure" else 25), rel=0.02)


def test_a_sweep_with_no_reference_finds_the_best_setting():
    noisy, grid = simulated.gaussian(CLEAN, 20), {"sigma_range": [10, 25, 50, 100, 200]}
    blind = bd.sweep(noisy, "bilateral", grid)
    sighted = bd.sweep(noisy, "bilateral", grid, reference=CLEAN)
    assert blind.attrs["best"] == sighted.attrs["best"]
