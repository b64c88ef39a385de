import json
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bilatdask as bd
from bilatdask.chunked.layout import lay_out
from bilatdask.quality.noise_model import KINDS, Noise
from tests.quality.chunkings import chunkings, refuse_to_compute

FLAT = np.full((400, 500), 100.0)


def test_gaussian_is_normal_to_its_tails_and_white():
    noise = bd.add_noise(np.zeros((1500, 1500)), "gaussian", sigma=1, seed=0)
    edges = [-np.inf, *np.linspace(-4.2, 4.2, 85), np.inf]
    expected = np.diff(stats.norm.cdf(edges)) * noise.size
    assert stats.chisquare(np.histogram(noise, edges)[0], expected).pvalue > 1e-3
    for shifted in (np.roll(noise, 1, 0), np.roll(noise, 1, 1), np.roll(noise, 2, 1)):
        assert abs((noise * shifted).mean()) < 4 / 1500


@pytest.mark.parametrize("mean", [0.3, 4, 9.9, 10, 57, 4000])
def test_poisson_follows_its_law(mean):
    counts = bd.add_noise(np.full((300, 300), 2.0 * mean), "poisson", gain=2, seed=1) / 2
    assert (counts == counts.round()).all()
    law = stats.poisson(mean)
    edges = [-1, *np.unique(law.ppf(np.linspace(0.002, 0.998, 40))) + 0.5, np.inf]
    expected = np.diff(law.cdf(edges)) * counts.size
    assert stats.chisquare(np.histogram(counts, edges)[0], expected).pvalue > 1e-3


def test_poisson_peak_and_extremes():
    noisy = bd.add_noise(np.full((300, 300), 0.5), "poisson", peak=200, seed=0)
    assert noisy.var() == pytest.approx(0.5 / 200, rel=0.03)
    kept = bd.add_noise(np.array([-3.0, 0.0, 1e30]), "poisson", seed=0)
    np.testing.assert_allclose(kept, [-3, 0, 1e30], rtol=1e-12)


@pytest.mark.parametrize(
    ("image", "options", "white"),
    [
        (np.full((300, 300), 128, np.uint8), {}, 255),
        (np.full((300, 300), 30000, np.uint16), {}, 65535),
        (np.full((300, 300), 2000, np.uint16), {"data_range": 4095}, 4095),
        (np.full((300, 300), 0.5), {}, 1),
        (np.linspace(0, 255, 90000).reshape(300, 300), {}, 255),
    ],
)
def test_variance_is_on_a_unit_scale(image, options, white):
    noisy = bd.add_noise(image, "gaussian", variance=0.0025, seed=0, **options)
    assert noisy.dtype == image.dtype
    assert (noisy - image.astype(float)).std() == pytest.approx(0.05 * white, rel=0.02)


def test_speckle_grows_with_the_value():
    noisy = bd.add_noise(FLAT * np.repeat([1, 3], 250), "speckle", variance=0.04, seed=0)
    assert [noisy[:, :250].std(), noisy[:, 250:].std()] == pytest.approx([20, 60], rel=0.02)


@pytest.mark.parametrize(
    ("kind", "black", "white"), [("salt", 0, 0.1), ("pepper", 0.1, 0), ("salt-pepper", 0.05, 0.05)]
)
def test_amount_is_the_total_share(kind, black, white):
    noisy = bd.add_noise(FLAT.astype(np.uint8), kind, amount=0.1, seed=0)
    shares = [(noisy == value).mean() for value in (0, 255, 100)]
    assert shares == pytest.approx([black, white, 0.9], abs=0.003)


def test_random_impulses_are_uniform():
    noisy = bd.add_noise(FLAT, "random-impulse", amount=0.2, data_range=(-50, 150), seed=0)
    hit = noisy[noisy != 100]
    assert hit.size / noisy.size == pytest.approx(0.2, abs=0.005)
    assert stats.kstest(hit, stats.uniform(-50, 200).cdf).pvalue > 1e-3


def test_chains_apply_in_order_and_independently():
    image = FLAT.astype(np.uint8)
    noisy = bd.add_noise(image, "gaussian+salt-pepper", sigma=5, amount=0.1, seed=0)
    steps = [{"kind": "gaussian", "sigma": 5}, {"kind": "s&p", "amount": "0.1"}]
    np.testing.assert_array_equal(noisy, bd.add_noise(image, steps, seed=0))
    assert np.isin(noisy, (0, 255)).mean() == pytest.approx(0.1, abs=0.003)
    twice = bd.add_noise(FLAT, ["gaussian", "gaussian"], sigma=3, seed=0)
    assert twice.std() == pytest.approx(3 * 2**0.5, rel=0.01)


def test_seeds_are_independent():
    one, two = (bd.add_noise(FLAT, "gaussian", sigma=1, seed=seed) - 100 for seed in (0, 1))
    assert abs((one * two).mean()) < 0.01


def test_a_seed_keeps_its_image_between_releases():
    image = np.full((2, 3), 100, np.uint8)
    pinned = {
        "gaussian": [76, 135, 127, 126, 83, 62],
        "poisson": [98, 106, 84, 97, 88, 99],
        "speckle": [103, 112, 97, 97, 90, 100],
    }
    assert {kind: bd.add_noise(image, kind, seed=7).ravel().tolist() for kind in pinned} == pinned


def test_integers_saturate_and_floats_clip_only_on_request():
    bright = np.full((50, 50), 250, np.uint8)
    assert bd.add_noise(bright, "gaussian", sigma=20, seed=0).min() > 150
    assert bd.add_noise(bright, "gaussian", sigma=20, seed=0, dtype="f4").max() > 255
    assert bd.add_noise(bright, "gaussian", sigma=20, seed=0, dtype="f4", clip=True).max() == 255


@given(st.data(), st.sampled_from(list(KINDS)), st.sampled_from(["u1", ">i2", "f4"]))
def test_chunking_changes_nothing(data, kind, dtype):
    shape = data.draw(st.sampled_from([(23,), (11, 13), (7, 9, 3), (2, 3, 2, 5, 6)]))
    image = np.random.default_rng(0).uniform(0, 200, shape).astype(dtype)
    lazy = da.from_array(image, data.draw(chunkings(shape)))
    with dask.config.set(scheduler=refuse_to_compute):
        noisy = bd.add_noise(lazy, kind, seed=3)
    assert noisy.chunks == lazy.chunks
    expected = bd.add_noise(np.asfortranarray(image), kind, seed=3)
    np.testing.assert_array_equal(noisy.compute(scheduler="sync"), expected)


def test_any_box_of_a_pickled_noise_is_that_of_the_whole():
    image = np.random.default_rng(0).uniform(0, 9, (600, 700))
    layout = lay_out(image.shape, image.dtype)
    noise = Noise.of("poisson+salt", seed=5, peak=30).settled(layout, image.__getitem__)
    assert Noise.of(**json.loads(json.dumps(noise.to_dict()))) == noise
    whole = bd.add_noise(image, "poisson+salt", seed=5, peak=30)
    read = pickle.loads(pickle.dumps(noise.reader(image.__getitem__, layout)))
    np.testing.assert_array_equal(read(np.s_[370:380, 5:90]), whole[370:380, 5:90])
    wrapped = noise.apply(np.roll(image, (2, 3), (0, 1))[:9, :9], (-2, -3), layout)
    np.testing.assert_array_equal(wrapped, np.roll(whole, (2, 3), (0, 1))[:9, :9])


def test_holes_stay_and_no_pixel_becomes_one():
    image = np.full((60, 60), 2, np.uint8)
    image[5, 5] = 0
    noisy = bd.add_noise(image, "gaussian+pepper", sigma=9, seed=0, nodata=0)
    np.testing.assert_array_equal(noisy == 0, image == 0)
    floats = np.array([np.nan, np.inf, 5, -np.inf, 1])
    noisy = bd.add_noise(floats, "salt", amount=1, seed=0)
    np.testing.assert_array_equal(noisy, [np.nan, np.inf, 5, -np.inf, 5])


def test_labels_and_alpha_are_kept():
    image = xr.DataArray(np.full((9, 9, 4), 99, np.uint8), dims=list("yxs"), attrs={"alpha": True})
    noisy = bd.add_noise(image.chunk(3), "gaussian", sigma=20, seed=0).compute()
    assert (noisy.dims, noisy.attrs) == (image.dims, image.attrs)
    assert (noisy[..., 3] == 99).all()
    assert (noisy[..., 0] != noisy[..., 1]).mean() > 0.9


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("gausian", {}, "Did you mean 'gaussian'"),
        ([], {}, "names no noise"),
        ("gaussian", {"sigma": -1}, "sigma must be a number from 0 up, got -1"),
        ("gaussian", {"sigma": np.nan}, "sigma must be"),
        ("gaussian", {"sigma": 1, "variance": 1}, "Give one"),
        ("gaussian", {"amount": 0.1}, "no use for 'amount'"),
        ("salt", {"amount": 5}, "amount must be from 0 to 1"),
        ("poisson", {"gain": 0}, "gain must be a positive"),
        ("salt", {"seed": -1}, "seed must be"),
        ("salt", {"seed": None}, "seed must be"),
        ("salt", {"data_range": (3, 1)}, "data_range must be"),
    ],
)
def test_bad_arguments_are_named(kind, options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.add_noise(FLAT, kind, **{"seed": 0, **options})
