import dask
import dask.array as da
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from skimage import data

import bilatdask as bd
from tests.quality.chunkings import refuse_to_compute

CLEAN = data.camera()[100:196, 200:296]


def noisy():
    return bd.add_noise(CLEAN, "gaussian", sigma=20, seed=0)


def trial(image=CLEAN):
    return bd.Experiment(image).add_noise("gaussian", sigma=20).bilateral(sigma_range=40)


def test_every_step_is_scored_against_the_clean_image():
    done, filtered = trial(), bd.bilateral(noisy(), sigma_range=40)
    np.testing.assert_array_equal(done.image, filtered)
    assert done.history()[1:] == [
        {"step": "noise: gaussian sigma=20", **bd.metrics.compare(CLEAN, noisy())},
        {"step": "bilateral sigma_range=40", **bd.metrics.compare(CLEAN, filtered)},
    ]


def test_undo_and_reset_bring_the_same_noise_back():
    done = trial()
    np.testing.assert_array_equal(done.undo().image, noisy())
    assert done.reset().undo().score()["mse"] == 0
    np.testing.assert_array_equal(done.add_noise("gaussian", sigma=20).image, noisy())


def test_noise_added_twice_is_independent_and_keeps_the_clean_scale():
    done = bd.Experiment(np.full((200, 200), 100, np.uint8), dtype="f4")
    done.add_noise("gaussian", variance=0.01).add_noise("gaussian", variance=0.01)
    assert done.score()["mse"] == pytest.approx(2 * 25.5**2, rel=0.03)


def test_a_failed_step_changes_nothing():
    done = trial()
    with pytest.raises(bd.InputError, match="sigma_range must be positive"):
        done.bilateral(sigma_range=-1)
    assert len(done.history()) == 3


def test_a_lazy_image_waits_for_a_score():
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = trial(da.from_array(CLEAN, 50))
    assert lazy.score() == pytest.approx(trial().score())
    assert lazy._repr_png_() == trial()._repr_png_()


def test_figures(tmp_path):
    done, axes = trial(), Figure().add_subplot()
    done.save(tmp_path / "steps.png").save(tmp_path / "steps.pdf").plot(axes)
    assert Image.open(tmp_path / "steps.png").width > 3 * 480
    assert (tmp_path / "steps.pdf").read_bytes().startswith(b"%PDF")
    assert axes.get_xlabel().startswith(psnr := f"PSNR {done.score()['psnr']:.2f} dB")
    assert f"<td>{psnr.split()[1]}</td>" in done._repr_html_()
    with pytest.raises(bd.InputError, match="overwrite=True"):
        done.save(tmp_path / "steps.png")


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_show_opens_a_figure():
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    done = trial(data.astronaut()[:40, :40, 0])
    assert done.show() is done
    assert plt.gcf().images[0].get_array().shape[1] > 3 * 480
    plt.close("all")


SALT_5, SALT_10 = ({"kind": "salt-pepper", "amount": amount} for amount in (0.05, 0.1))
NORMAL_2, NORMAL_10 = ({"kind": "gaussian", "variance": variance} for variance in (0.02, 0.1))
SMALL = {"method": "bilateral", "radius": 2, "sigma_spatial": 50, "sigma_range": 50}
LARGE = {"method": "bilateral", "radius": 3, "sigma_spatial": 70, "sigma_range": 70}
BLUR = {"method": "gaussian", "radius": 3, "sigma_spatial": 70}


@pytest.fixture
def chirp(samples):
    clean = np.asarray(Image.open(samples / "clean" / "qcirchirp.bmp").convert("L"))
    return bd.Experiment(clean, mode="nearest")


@pytest.mark.parametrize(
    ("noise", "method", "psnr", "ssim"),
    [
        (SALT_5, None, 17.65, 0.73),
        (SALT_5, SMALL, 18.19, 0.74),
        (NORMAL_2, None, 17.92, 0.71),
        (NORMAL_2, SMALL, 19.63, 0.77),
        (SALT_10, None, 14.64, 0.63),
        (SALT_10, LARGE, 16.35, 0.71),
        (SALT_10, BLUR, 11.69, 0.39),
        (NORMAL_10, None, 11.84, 0.53),
        (NORMAL_10, LARGE, 13.76, 0.57),
        (NORMAL_10, BLUR, 11.52, 0.32),
    ],
)
def test_rahmans_table(chirp, noise, method, psnr, ssim):
    chirp.add_noise(**noise)
    scores = (chirp.denoise(**method) if method else chirp).score()
    assert scores["psnr"] == pytest.approx(psnr, abs=0.2)
    assert scores["ssim"] == pytest.approx(ssim, abs=0.02)


@pytest.mark.parametrize(("noise", "peak"), [(SALT_10, 16.4), (NORMAL_10, 14.1)])
def test_rahmans_grid_peaks_at_the_middle_sigma_range(chirp, noise, peak):
    # Under Gaussian noise 80 beats 130 by less than draws differ, so take the mean of several.
    def psnr(seed, spatial, tonal):
        chirp.reset().add_noise(**noise, seed=seed)
        return chirp.bilateral(radius=3, sigma_spatial=spatial, sigma_range=tonal).score()["psnr"]

    sigmas = (30, 80, 130)
    scores = np.mean([[[psnr(k, s, r) for r in sigmas] for s in sigmas] for k in range(8)], axis=0)
    assert scores.argmax(axis=1).tolist() == [1, 1, 1]
    assert scores[:, 1] == pytest.approx(peak, abs=0.2)
    assert np.ptp(scores, axis=0).max() < 0.05
