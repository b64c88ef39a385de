"""The fitted model against the noise that was really added."""

import json

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import bilatdask as bd
from benchmarks import simulated
from bilatdask.filters.noise.model import VERSION, NoiseModel
from tests.filters.noise.scenes import CLEAN, findings, model_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("sigma", [5, 20, 60])
@pytest.mark.parametrize("picture", ["camera", "coins", "brick"])
def test_white_gaussian_noise(picture, sigma):
    impulses, model = findings(simulated.gaussian(getattr(data, picture)()[:300, :300], sigma))
    assert model.sigma == pytest.approx(sigma, rel=0.08)
    assert not model.correlated
    assert not impulses.share


@pytest.mark.parametrize(("gain", "read"), [(0.5, 0), (4, 0), (2, 10)])
def test_photon_noise(gain, read, rng):
    noisy = gain * rng.poisson(CLEAN / gain) + rng.normal(0, read, CLEAN.shape)
    (curve,) = model_of(noisy).curves
    assert curve.kind == "poisson-gaussian"
    a, b = curve.gain()
    for level in (30, 120, 200):
        assert a * level + b == pytest.approx(gain * level + read**2, rel=0.15)


def test_speckle(rng):
    (curve,) = model_of(CLEAN * rng.normal(1, 0.15, CLEAN.shape)).curves
    assert curve.kind == "speckle"
    levels = np.array([40, 120, 200])
    deviations = curve.sigma * np.sqrt(curve.relative_variance(levels))
    np.testing.assert_allclose(deviations, 0.15 * levels, rtol=0.1)


def test_each_colour_sample_has_its_own_level(rng):
    clean = data.astronaut()[:256, 100:356]
    model = model_of(clean + rng.normal(0, (6, 12, 24), clean.shape), channel_axis=-1)
    np.testing.assert_allclose(model.sigmas(), (6, 12, 24), rtol=0.08)
    assert "across the colour samples" in model.describe()


def test_volumes_and_signals():
    for clean in (simulated.volume(40), ndimage.gaussian_filter1d(CLEAN.reshape(-1), 4)):
        assert model_of(simulated.gaussian(clean, 12)).sigma == pytest.approx(12, rel=0.06)


@pytest.mark.parametrize("blur", [0.6, 1.0, (0, 1.0)])
def test_correlated_noise_which_the_finest_wavelet_band_misses(blur, rng):
    noisy = simulated.correlated(CLEAN, 15, blur)
    model = model_of(noisy)
    assert bd.estimate_noise(noisy) < 15 * 2 / 3
    assert model.correlated
    assert model.sigma == pytest.approx(15, rel=0.25)

    def likeness(noise, axis):
        return np.mean(noise * np.roll(noise, 1, axis)) / noise.var()

    drawn = model.draw(CLEAN.shape, rng)[0]
    for axis in (0, 1):
        assert likeness(drawn, axis) == pytest.approx(likeness(noisy - CLEAN, axis), abs=0.15)


@pytest.mark.parametrize("quality", [None, 90])
def test_a_camera(quality):
    clean = data.chelsea()[:256, :256]
    noisy = simulated.camera(clean, 100, quality=quality)
    model = model_of(noisy, channel_axis=-1)
    assert model.correlated
    assert model.sigma == pytest.approx(np.std(noisy - clean.astype(float)), rel=0.3)


def test_clipping_does_not_hide_noise():
    (curve,) = model_of(simulated.as_bytes(simulated.gaussian(CLEAN, 40))).curves
    assert (curve.kind, curve.clipped) == ("gaussian", (True, True))
    assert curve.sigma == pytest.approx(40, rel=0.05)


@pytest.mark.parametrize(("value", "nodata"), [(0, None), (400, None), (np.nan, None), (-9, -9)])
def test_background_saturation_and_holes_do_not_mislead(value, nodata):
    noisy = simulated.gaussian(CLEAN + 60, 10)
    noisy[np.hypot(*np.indices(noisy.shape) - 128) > 75] = value
    impulses, model = findings(noisy, nodata=nodata)
    assert model.sigma == pytest.approx(10, rel=0.15)
    assert not impulses.share


def test_scattered_holes_do_not_mislead(rng):
    noisy = simulated.gaussian(CLEAN, 20)
    noisy[rng.random(noisy.shape) < 0.15] = np.nan
    assert model_of(noisy).sigma == pytest.approx(20, rel=0.12)


@pytest.mark.parametrize(("scale", "offset"), [(257, 0), (1e-12, 0), (1e12, 0), (1, -30000)])
def test_units_do_not_matter(scale, offset):
    noisy = simulated.gaussian(CLEAN, 10).astype(float)
    moved = model_of(noisy * scale + offset)
    assert moved.sigma / scale == pytest.approx(model_of(noisy).sigma, rel=1e-3)


@pytest.mark.parametrize("each", [0.002, 0.05, 0.2])
def test_the_share_of_stuck_pixels_and_the_noise_beneath(each):
    grainy = simulated.as_bytes(simulated.gaussian(0.6 * CLEAN + 50, 10))
    impulses, model = findings(simulated.salt_and_pepper(grainy, each))
    assert dict(impulses.stuck) == pytest.approx({0: each, 255: each}, rel=0.2)
    assert model.sigma == pytest.approx(10, rel=0.25)


@pytest.mark.parametrize("share", [0.02, 0.3])
def test_the_share_of_random_values(share):
    impulses, _ = findings(simulated.random_impulses(CLEAN, share))
    assert impulses.share == pytest.approx(share, rel=0.2)


@pytest.mark.parametrize("picture", ["text", "page", "gravel", "hubble_deep_field", "checkerboard"])
def test_fine_detail_is_no_impulse(picture):
    image = getattr(data, picture)()[:400, :400]
    assert not findings(image, channel_axis=2 if image.ndim == 3 else None)[0].share


def test_saturated_clouds_are_no_salt(samples):
    scene = bd.open(samples / "noisy" / "landsat7_RGB.byte.tif").compute()
    assert not findings(scene)[0].share


def test_a_model_survives_json_and_a_newer_one_is_refused():
    model = model_of(simulated.correlated(CLEAN, 15, 0.7))
    stored = json.loads(model.model_dump_json())
    assert NoiseModel(**stored) == model
    with pytest.raises(bd.InputError, match="Upgrade bilatdask"):
        bd.denoise(CLEAN, "dual-domain", model={**stored, "version": VERSION + 1})
