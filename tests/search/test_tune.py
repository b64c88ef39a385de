import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from skimage import data

import bilatdask as bd
from benchmarks import quality, simulated
from benchmarks.quality import psnr
from bilatdask.filters.registry import METHODS
from bilatdask.search.tune_climb import Knob, climb

CLEAN = data.camera()[60:260, 150:350]
NOISY = simulated.gaussian(CLEAN, 20)


def applied(image, tuning):
    return bd.denoise(image, tuning.method, **tuning.parameters)


@pytest.mark.parametrize("sigma", [10, 25, 50])
def test_bilateral_is_tuned_to_a_tenth_of_a_decibel(sigma):
    noisy = simulated.gaussian(CLEAN, sigma)
    tuned = psnr(CLEAN, applied(noisy, bd.tune(noisy, "bilateral")))
    assert tuned > quality.best_bilateral(CLEAN, noisy) - 0.1


def test_bilateral_on_real_confocal_frames(samples):
    for clean, noisy in quality.confocal_pairs().values():
        tuned = psnr(clean, applied(noisy, bd.tune(noisy, "bilateral")))
        assert tuned > quality.best_bilateral(clean, noisy) - 0.3


@pytest.mark.parametrize(
    ("image", "method", "words"),
    [
        (NOISY, "dual-domain", "Gaussian noise of sigma 20"),
        (simulated.salt_and_pepper(NOISY.clip(0, 255), 0.04), "impulse-bilateral", "stuck at 255"),
        (data.checkerboard(), "bilateral", "no noise"),
    ],
    ids=["gaussian", "impulses", "clean"],
)
def test_its_answer_repeats_what_auto_does(image, method, words):
    tuning = bd.tune(image)
    assert tuning.method == method
    assert words in str(tuning)
    np.testing.assert_array_equal(applied(image, tuning), bd.denoise(image))


def test_the_error_that_it_foretells_is_the_true_one():
    tuning = bd.tune(NOISY)
    assert tuning.error == pytest.approx(np.std(applied(NOISY, tuning) - CLEAN), rel=0.15)


def test_fast_keeps_to_the_bilateral_filter():
    tuning = bd.tune(NOISY, effort="fast")
    assert tuning == bd.tune(NOISY, "bilateral")
    np.testing.assert_array_equal(applied(NOISY, tuning), bd.denoise(NOISY, effort="fast"))


@pytest.mark.parametrize("method", METHODS)
def test_no_method_is_tuned_to_worse_than_its_defaults(method):
    tuned = psnr(CLEAN, applied(NOISY, bd.tune(NOISY, method)))
    assert tuned > psnr(CLEAN, bd.denoise(NOISY, method)) - 0.25


def test_given_parameters_are_held():
    tuning = bd.tune(NOISY, "bilateral", sigma_spatial=1.8, window="square", stabilize=True)
    assert tuning.parameters.pop("sigma_range") > 20
    assert tuning.parameters == {"sigma_spatial": 1.8, "window": "square", "stabilize": True}


def test_acquisition_channels_are_tuned_apart():
    planes = [simulated.gaussian(CLEAN, sigma) for sigma in (6, 30)]
    tuning = bd.tune(xr.DataArray(np.stack(planes), dims=("c", "y", "x")), "bilateral")
    assert tuning.channels == tuple(bd.tune(plane, "bilateral") for plane in planes)
    assert "sigma_range" not in tuning.parameters
    assert "Channel 1" in str(tuning)


def test_the_choice_does_not_depend_on_chunks_or_workers():
    image = simulated.gaussian(np.tile(CLEAN, (6, 6)), 20)  # Larger than the sample.
    expected = bd.tune(image)
    for chunks, workers in (((97, 1200), 1), ((500, 333), 3)):
        with dask.config.set(num_workers=workers):
            assert bd.tune(da.from_array(image, chunks)) == expected


class Endless:
    """A noisy image of any size, which counts the pixels that are read from it."""

    ndim, dtype = 2, np.dtype("f4")

    def __init__(self, size):
        self.shape, self.read = (size, size), []

    def __getitem__(self, box):
        rows, columns = (np.arange(*part.indices(self.shape[0])) % 200 for part in box)
        self.read.append(len(rows) * len(columns))
        return NOISY[np.ix_(rows, columns)]


def test_a_terabyte_costs_what_a_gigabyte_does():
    read = []
    for size in (2**14, 2**19):
        source = Endless(size)
        lazy = da.from_array(source, 2**11, name=False, meta=np.empty((0, 0), "f4"))
        assert bd.tune(lazy, effort="fast").sigma == pytest.approx(20, rel=0.1)
        read.append(sum(source.read))
    assert read[1] <= 1.1 * read[0]


def test_the_climb_follows_a_slanted_valley_and_keeps_to_its_bounds():
    def error(values):
        a, b = np.log2([values["a"], values["b"]])
        return 20 * (a + b) ** 2 + (a - 2) ** 2 + abs(values["n"] - 9)

    found, _ = climb(error, {"a": Knob(0.1, 1.0, 10), "b": Knob(0.1, 1.0, 10), "n": Knob(1, 2, 4)})
    assert found == {"a": 4, "b": 0.25, "n": 4}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "bilatral"}, "Did you mean 'bilateral'"),
        ({"effort": "most"}, "effort must be"),
        ({"guide": NOISY}, "takes no guide"),
        ({"method": "median", "sigma_range": 3}, "no parameter 'sigma_range'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(bd.InputError, match=message):
        bd.tune(NOISY, **options)
