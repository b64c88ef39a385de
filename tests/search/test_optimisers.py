"""Each optimiser finds nearly the grid's best for a fraction of its cost."""

import json
from math import prod

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage import data

import bilatdask as bd
from bilatdask.search import scoring
from bilatdask.search.plan import OPTIMIZERS
from tests.search.scenes import scene

SPACE = {"sigma_spatial": "log:0.6:2:8", "sigma_range": "log:10:150:16", "iterations": "1..4"}


def search(**options):
    return bd.sweep(data.camera(), "bilateral", SPACE, noise="gaussian:sigma=25", **options)


@pytest.fixture(scope="module")
def full():
    return search(metrics="psnr").psnr


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@pytest.mark.parametrize("seed", [0, 1])
def test_within_a_twentieth_of_a_decibel_for_a_fifth_of_the_pixels(
    optimizer, seed, full, monkeypatch
):
    scored, cut = [], scoring._compared

    def counted(scorer, kin, tile, *rest):
        for result in cut(scorer, kin, tile, *rest):
            scored.append(prod(tile.shape))
            yield result

    monkeypatch.setattr(scoring, "_compared", counted)
    noise = {"kind": "gaussian", "sigma": 25, "seed": 0}
    options = {"noise": noise, "metrics": "psnr", "optimizer": optimizer, "seed": seed}
    found = bd.sweep(data.camera(), "bilateral", SPACE, **options)
    assert full.max() - found.psnr.max() <= 0.05
    assert sum(scored) / 512**2 == pytest.approx(found.attrs["cost"], rel=0.05)
    assert found.attrs["cost"] <= full.size / 5
    # What it reports are whole-image scores, never those of a sample.
    assert found.psnr.dims == full.dims and abs(found.psnr - full).max() < 1e-3


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
@given(
    shape=st.lists(st.integers(1, 12), min_size=1, max_size=4),
    budget=st.integers(1, 25),
    pixels=st.integers(1, 10**9),
)
def test_any_space_is_searched_within_its_budget_and_by_its_seed(optimizer, shape, budget, pixels):
    def visited(seed):
        calls = []

        def merit(points, share):
            calls.append((share, list(points)))
            return [-np.inf if sum(point) % 7 == 3 else -np.std(point) for point in points]

        OPTIMIZERS[optimizer](shape, merit, budget, pixels, np.random.default_rng(seed))
        return calls

    calls = visited(1)
    assert calls == visited(1) and calls[-1][0] == 1
    assert sum(share * len(points) for share, points in calls) <= budget
    whole = [point for share, points in calls if share == 1 for point in points]
    assert len(set(whole)) == len(whole)
    assert ((np.array(whole) >= 0) & (np.array(whole) < shape)).all()


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_a_space_too_large_to_list_gives_a_list_of_candidates(optimizer):
    clean, noisy = scene()
    grid = {"sigma_spatial": "lin:0.5:2:900", "sigma_range": "lin:5:90:900"}
    grid["center_weight"] = "lin:0.1:2:900"
    found = bd.sweep(noisy, "bilateral", grid, reference=clean, optimizer=optimizer, budget=12)
    assert found.psnr.dims == ("candidate",) and found.sizes["candidate"] == 12
    best = found.isel(found.psnr.argmax(...))
    result = bd.bilateral(noisy, **{name: best[name].item() for name in grid})
    assert best.psnr == pytest.approx(bd.metrics.psnr(clean, result), abs=1e-3)


def test_an_optimiser_needs_no_reference_and_searches_each_method():
    clean, noisy = scene((256, 256))
    grid = {"sigma_spatial": "lin:0.5:2:7", "sigma_range": "log:5:200:9"}
    found = bd.sweep(noisy, ["bilateral", "gaussian"], grid, optimizer="halving")
    assert found.sure.notnull().any(list(grid)).all()
    true = bd.sweep(noisy, "bilateral", grid, reference=clean, metrics="psnr").psnr.max()
    result = bd.denoise(noisy, **json.loads(found.attrs["best"]))
    assert true - bd.metrics.psnr(clean, result) < 0.2
