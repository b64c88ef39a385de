"""`bd.sweep`: each cell is `denoise` and then the metric, whatever is shared on the way."""

import json
import subprocess
import sys
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import bilatdask as bd
from bilatdask import limits
from bilatdask.chunked.frame import MODES
from bilatdask.filters.registry import METHODS
from tests.search.scenes import assert_cells_equal_the_loop, scene

GRID = {"sigma_spatial": [0.8, 1.5], "sigma_range": [15, 40, 90]}
ALL = ("psnr", "ssim", "mse", "snr", "iqi")


def test_the_dataset_has_a_dimension_for_each_parameter_and_scikit_images_scores():
    clean, noisy = scene()
    found = bd.sweep(noisy, "bilateral", GRID, reference=clean)
    assert found.psnr.dims == ("sigma_spatial", "sigma_range")
    assert list(found.data_vars) == ["psnr", "ssim", "seconds"]
    assert found.attrs["data_range"] == 255 and (found.seconds > 0).all()

    result = bd.denoise(noisy, **json.loads(found.attrs["best"]))
    best = found.isel(found.psnr.argmax(...))
    assert best.psnr == pytest.approx(peak_signal_noise_ratio(clean, result), abs=1e-6)
    assert best.ssim == pytest.approx(structural_similarity(clean, result), abs=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_cells_equal_the_loop_under_every_border(mode):
    clean, noisy = scene()
    grid = {"sigma_range": [20, 50], "iterations": [3, 1], "radius": [1, 4]}
    found = bd.sweep(noisy, "bilateral", grid, reference=clean, metrics=ALL, mode=mode)
    assert_cells_equal_the_loop(found, noisy, clean, "bilateral", grid, mode=mode)


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((40, 44, 3), "uint8", {"channel_axis": -1}),
        ((9, 20, 22), "uint16", {}),
        ((3, 30, 32), "int16", {"axes": (1, 2), "dtype": "float32"}),
        ((300,), "float32", {}),
        ((40, 44), "float64", {"dtype": "uint8"}),
        ((700, 1700), "float32", {"radius": 2}),  # Several tasks, each of several tiles.
    ],
)
def test_cells_equal_the_loop_for_every_kind_of_image(shape, dtype, options):
    clean, noisy = scene(shape, dtype)
    found = bd.sweep(noisy, "bilateral", GRID, reference=clean, metrics=ALL, **options)
    assert_cells_equal_the_loop(found, noisy, clean, "bilateral", GRID, **options)


def test_holes_of_either_image_are_left_out():
    clean, noisy = scene(dtype="float32")
    noisy[3, 4], noisy[20:24, 30], clean[10, 10], clean[40, 2] = np.nan, -9999, -9999, np.inf
    grid = {"sigma_range": [30], "iterations": [1, 2]}
    found = bd.sweep(noisy, "bilateral", grid, reference=clean, metrics=ALL, nodata=-9999)
    assert_cells_equal_the_loop(found, noisy, clean, "bilateral", grid, nodata=-9999)


def test_each_acquisition_channel_has_its_own_statistics():
    pairs = [scene(sigma=sigma) for sigma in (3, 30)]
    clean, noisy = (
        xr.DataArray(np.stack(one), dims=list("cyx")) for one in zip(*pairs, strict=True)
    )
    grid = {"sigma_spatial": [1, 2]}
    found = bd.sweep(noisy, "bilateral", grid, reference=clean.transpose("x", "y", "c"))
    assert_cells_equal_the_loop(found, noisy, clean, "bilateral", grid)


def test_a_guide_is_used():
    clean, noisy = scene()
    found = bd.sweep(noisy, "bilateral", GRID, reference=clean, guide=clean)
    assert_cells_equal_the_loop(found, noisy, clean, "bilateral", GRID, guide=clean)


def test_every_method_scores_as_it_denoises():
    clean, noisy = scene((64, 72))
    found = bd.sweep(noisy, list(METHODS), reference=clean, metrics="psnr")
    for method in METHODS:
        expected = bd.metrics.psnr(clean, bd.denoise(noisy, method))
        assert found.psnr.sel(filter=method) == pytest.approx(expected, abs=1e-3), method


@pytest.mark.parametrize(
    ("method", "grid"),
    [
        ("bilateral-wavelet", {"wavelet": ["db2", "sym4"], "threshold": ["soft", "hard"]}),
        ("two-stage", {"sigma_range": [15, 40], "levels": [1, 2]}),
        ("fast-bilateral", {"iterations": [1, 2], "sigma_spatial": [4, 6]}),
    ],
)
def test_shared_statistics_are_each_candidates_own(method, grid):
    clean, noisy = scene((80, 90))
    found = bd.sweep(da.from_array(noisy, 40), method, grid, reference=clean)
    assert_cells_equal_the_loop(found, noisy, clean, method, grid)


@given(st.integers(1, 50), st.integers(1, 70), st.sampled_from(MODES))
def test_chunks_do_not_change_a_score(rows, columns, mode):
    clean, noisy = scene((24, 30), "float32")
    options = {"grid": {"sigma_spatial": [1, 2]}, "mode": mode, "noise": "salt-pepper:amount=0.1"}
    whole = bd.sweep(noisy, reference=clean, **options)
    lazy = da.from_array(noisy, (rows + 4, columns + 4))
    chunked = bd.sweep(lazy, reference=da.from_array(clean, 13), **options)
    xr.testing.assert_allclose(whole.drop_vars("seconds"), chunked.drop_vars("seconds"), rtol=1e-9)


def test_a_chunk_is_read_once_for_all_candidates():
    clean, noisy = scene((1100, 2100))
    reads = Counter()

    def counted(block, block_id=None):
        reads[block_id] += 1
        return block

    lazy = da.from_array(noisy, 550).map_blocks(counted, meta=noisy[:0, :0])
    grid = {"sigma_range": "lin:10:80:8", "radius": [1, 2]}
    with dask.config.set(scheduler="synchronous"):
        found = bd.sweep(lazy, "bilateral", grid, reference=clean, metrics="psnr")
    assert list(reads.values()) == [1] * 8
    result = bd.bilateral(noisy, sigma_range=40, radius=2)
    cell = found.psnr.sel(sigma_range=40, radius=2)
    assert cell == pytest.approx(bd.metrics.psnr(clean, result), abs=1e-3)


def test_images_noises_and_methods_are_dimensions():
    images = {"small": scene()[0], "float": scene((40, 40), "float32")[0] / 255}
    noise = [
        {"kind": "gaussian", "variance": [0.01, 0.02]},
        "gaussian+salt:variance=0.01:amount=0.1",
    ]
    methods = ["median", {"method": "mean", "radius": 3, "label": "box"}, "wavelet"]
    found = bd.sweep(images, methods, {"radius": "1..2"}, noise=noise, seed=5)
    assert dict(found.sizes) == {"image": 2, "noise": 3, "filter": 3, "radius": 3}

    cell = found.sel(image="float", noise="gaussian variance=0.01 + salt amount=0.1")
    noisy = bd.add_noise(images["float"], "gaussian+salt", variance=0.01, amount=0.1, seed=5)

    def psnr(method, **parameters):
        return bd.metrics.psnr(images["float"], bd.denoise(noisy, method, **parameters))

    expected = [
        [psnr("median", radius=1), psnr("median", radius=2), np.nan],
        [np.nan, np.nan, psnr("mean", radius=3)],
        [psnr("wavelet")] * 3,  # It has no radius.
    ]
    np.testing.assert_allclose(cell.psnr, expected, atol=1e-3)
    assert cell.data_range == pytest.approx(np.ptp(images["float"]))


def test_values_that_are_no_numbers_are_labelled_by_their_text():
    clean, noisy = scene()
    grid = {"radius": [(1, 3), 2], "sigma_range": [None, 30], "stabilize": [False, True]}
    found = bd.sweep(noisy, "bilateral", grid, reference=clean)
    cell = found.psnr.sel(radius="1/3", sigma_range="none", stabilize="true")
    result = bd.bilateral(noisy, radius=(1, 3), stabilize=True)
    assert cell == pytest.approx(bd.metrics.psnr(clean, result), abs=1e-3)


def test_with_no_reference_the_error_is_estimated():
    clean, noisy = scene((256, 256), "float32")
    grid = {"sigma_range": [5, 15, 40, 300]}
    blind = bd.sweep(noisy, "bilateral", grid)
    both = bd.sweep(noisy, "bilateral", grid, reference=clean, metrics=["mse", "sure", "masked"])
    assert list(blind.data_vars) == ["sure", "seconds"]
    np.testing.assert_allclose(blind.sure, both.sure)
    np.testing.assert_allclose(blind.sure, both.mse, atol=0.08 * 15**2)
    assert json.loads(blind.attrs["best"])["sigma_range"] == both.mse.idxmin() == 40
    assert both.masked.idxmin() != 300


class Untouchable:
    """An array that fails if it is read."""

    shape, ndim, dtype = (40, 50), 2, np.dtype("float32")

    def __getitem__(self, key):
        raise AssertionError("work began")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"reference": np.zeros((50, 40))}, r"shape \(50, 40\).*\(40, 50\)"),
        ({"reference": np.zeros((40, 50), complex)}, "no real numbers"),
        ({"grid": {}}, "grid is empty"),
        ({"grid": {"sigma_range": []}}, "grid is empty: sigma_range"),
        ({"grid": {"sigma_range": "5..1"}}, "grid is empty"),
        ({"grid": [10, 20]}, "must map each parameter"),
        ({"grid": {"sigma_range": [10, 20, -3]}}, "sigma_range=-3: sigma_range must be positive"),
        ({"grid": {"sigma_range": [10, np.nan]}}, "sigma_range=nan"),
        ({"grid": {"sigma_rnage": [10]}}, "Did you mean 'sigma_range'"),
        ({"grid": {"radius": [1, (1, 2, 3)]}}, "radius=1/2/3.*2 axes"),
        ({"grid": {"sigma_range": "10:50:5"}}, "no range.*lin:10:50:5"),
        ({"grid": {"sigma_range": "log:0:9:3"}}, "must be positive"),
        ({"grid": {"sigma_range": "lin:1:2:99999999999"}}, "limit of 10,000 values"),
        ({"grid": {"iterations": range(1, 10**15)}}, "limit of 10,000 values"),
        ({"grid": dict.fromkeys(GRID, "lin:1:2:9999")}, f"{limits.MAX_SWEEP_CANDIDATES:,}"),
        ({"noise": "gaussian:sigma=1..9000", "grid": {"sigma_range": "1..99"}}, "cells"),
        (
            {"method": "alpha-trimmed", "grid": {"radius": [2, 1], "alpha": [1, 9]}},
            "radius=1 alpha=9",
        ),
        ({"method": "bilatreal"}, "Did you mean 'bilateral'"),
        ({"method": []}, "list of methods is empty"),
        ({"method": ["median", "median"], "grid": {}}, "both 'median'"),
        ({"method": ["median", "mean"]}, "no parameter 'sigma_"),
        ({"sigma_range": 5}, "both swept and fixed"),
        ({"metrics": ["psrn"]}, "Did you mean 'psnr'"),
        ({"metrics": []}, "metric"),
        ({"metrics": ["ssim"], "reference": None}, "needs a clean image"),
        ({"data_range": 0}, "data_range must be"),
        ({"noise": {"sigma": 3}}, "has no kind"),
        ({"noise": "gaussian:sigma=3,-1"}, "sigma must be"),
        ({"optimizer": "halvign"}, "Did you mean 'halving'"),
        ({"optimizer": "halving", "budget": 0}, "budget must be"),
        ({"budget": 5}, "for an optimizer"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, words):
    lazy = da.from_array(Untouchable(), 20, meta=np.empty((0, 0), "float32"), name=False)
    with pytest.raises(bd.InputError, match=words):
        bd.sweep(lazy, **{"method": "bilateral", "grid": GRID, "reference": lazy, **arguments})


def test_no_filter_begins_while_another_thread_is_loading_numba():
    script = """
import sys, threading, time
from bilatdask.search.stopwatch import timed

threading.Thread(target=__import__, args=["numba"]).start()
while "numba.core.event" not in sys.modules:
    time.sleep(0.001)
timed(lambda: sys.modules["numba"].njit)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
