"""The wavelet methods against PyWavelets' transform of the whole image."""

import json
import tracemalloc
from functools import reduce
from operator import add

import dask.array as da
import numpy as np
import pytest
import pywt
from PIL import Image as Picture
from scipy import ndimage
from skimage.restoration import denoise_wavelet

import bilatdask as bd
from bilatdask.chunked.layout import lay_out
from bilatdask.chunked.passes import run_passes
from bilatdask.filters import exact_median
from bilatdask.filters.registry import from_dict, make_filter
from tests.filters import window_oracles
from tests.filters.scenes import MODES, psnr, run, scene

pytestmark = pytest.mark.filterwarnings("ignore:Level value of")

_PYWT_MODES = {
    "mirror": "reflect",
    "reflect": "symmetric",
    "nearest": "constant",
    "ignore": "constant",
    "wrap": "periodization",
    "constant": "zero",
}


def shrink(image, wavelet="db8", levels=3, rule="soft", mode="mirror", noise=None, low=None):
    """BayesShrink of each channel. `low` filters the approximation of all channels."""
    axes, border = tuple(range(image.ndim - 1)), _PYWT_MODES[mode]
    approximation, *details = pywt.wavedecn(image.astype(float), wavelet, border, levels, axes)
    for channel in range(image.shape[-1]):
        s = noise or np.median(np.abs(details[-1]["d" * len(axes)][..., channel])) / 0.6745
        for band in (band[..., channel] for level in details for band in level.values()):
            signal = np.sqrt(max(np.mean(band**2) - s**2, 0))
            name = "garrote" if rule == "hybrid" else rule
            with np.errstate(all="ignore"):
                band[...] = (
                    np.nan_to_num(pywt.threshold(band, s**2 / signal, name)) if signal else 0
                )
    approximation = low(approximation) if low else approximation
    rebuilt = pywt.waverecn([approximation, *details], wavelet, border, axes)
    return rebuilt[tuple(slice(size) for size in image.shape)]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    ("shape", "channels", "wavelet", "levels", "rule"),
    [
        ((75, 90), 1, "db8", 3, "soft"),
        ((41, 38), 3, "bior6.8", 2, "hybrid"),
        ((9, 8), 1, "db16", 3, "soft"),
        ((13, 17, 22), 1, "db2", 2, "hard"),
        ((5001,), 1, "sym8", 4, "soft"),
        ((33, 35), 1, "haar", 5, "soft"),
    ],
)
def test_wavelet_equals_pywavelets(shape, channels, wavelet, levels, rule, mode):
    image = scene(shape, channels, dtype=np.float64)
    result = run(image, "wavelet", wavelet=wavelet, levels=levels, threshold=rule, mode=mode)
    np.testing.assert_allclose(result, shrink(image, wavelet, levels, rule, mode), atol=1e-5)


def test_scikit_image_agrees():
    image = scene((130, 150))[..., 0]
    expected = denoise_wavelet(image, wavelet="db8", wavelet_levels=3, rescale_sigma=False)
    np.testing.assert_allclose(bd.denoise(image, "wavelet", mode="reflect"), expected, atol=5e-3)


def test_a_given_noise_replaces_the_estimate():
    image = scene((50, 60))
    np.testing.assert_allclose(
        run(image, "wavelet", sigma_noise=5), shrink(image, noise=5), atol=1e-3
    )


def test_an_axis_of_one_pixel_is_left_alone():
    line = scene((300,))
    np.testing.assert_allclose(run(line[None], "wavelet")[0], shrink(line), atol=1e-3)


@pytest.mark.parametrize("mode", MODES)
def test_bilateral_wavelet_equals_its_definition(mode):
    image = scene((27, 30))
    base = window_oracles.bilateral(image, 1.8, 24, mode)
    result = run(image, "bilateral-wavelet", sigma_range=24, mode=mode)
    np.testing.assert_allclose(result, base + shrink(image - base, mode=mode), atol=5e-3)


def test_the_gaussian_variant_equals_its_definition():
    image = scene((60, 51), 2)
    base = ndimage.gaussian_filter(image.astype(float), 1.8, mode="mirror", radius=5, axes=(0, 1))
    result = run(image, "bilateral-wavelet", prefilter="gaussian", wavelet="coif5")
    np.testing.assert_allclose(result, base + shrink(image - base, "coif5"), atol=1e-3)


@pytest.mark.parametrize("mode", MODES)
def test_two_stage_equals_its_definition(mode):
    image = scene((27, 30), 3)
    first = window_oracles.bilateral(image, 1.2, 10, mode)
    expected = shrink(
        first, "db2", 2, "hybrid", mode, low=lambda ll: window_oracles.bilateral(ll, 1.1, 30, mode)
    )
    sigmas = {"sigma_spatial": 1.2, "sigma_range": 10, "low_sigma_spatial": 1.1}
    result = run(
        image, "two-stage", wavelet="db2", levels=2, low_sigma_range=30, mode=mode, **sigmas
    )
    np.testing.assert_allclose(result, expected, atol=5e-3)


@pytest.mark.parametrize("method", ["wavelet", "bilateral-wavelet", "two-stage"])
def test_a_large_hole_leaves_the_rest_as_well_denoised(method):
    clean, noisy = scene((200, 200), sigma=0) + 5000, scene((200, 200)) + 5000
    holed = noisy.copy()
    holed[:, :120] = holed[100:103, 150:170] = np.nan
    with_hole, without = run(holed, method), run(noisy, method)
    valid = ~np.isnan(holed)
    assert psnr(clean[valid], with_hole[valid]) > psnr(clean[valid], without[valid]) - 0.5
    assert psnr(clean[:, 120:123], with_hole[:, 120:123]) > psnr(clean, noisy) + 2


@pytest.mark.parametrize("count", [1, 2, 1000, 1001])
def test_the_median_of_parts_is_exact(count, rng):
    values = (rng.standard_cauchy(count) * (rng.random(count) > 0.2)).astype(np.float32)
    parts = np.array_split(values, 7)
    middle = exact_median.find_middle(reduce(add, map(exact_median.count_coarse, parts)))
    fine = reduce(add, (exact_median.count_fine(part, middle) for part in parts))
    assert exact_median.median(fine, middle) == np.median(np.abs(values).astype(float))


def settle(method, shape, read, chunks):
    layout = lay_out(shape, np.float32)
    passes = method.passes(layout.frame)
    return run_passes(passes, method, layout, read, chunks=chunks, mapper=map)[0]


def test_statistics_are_the_whole_images_and_survive_json():
    image = scene((301, 283))[..., 0]
    whole, cut = (
        settle(make_filter("wavelet"), image.shape, image.__getitem__, chunks)
        for chunks in (image.shape, (67, 45))
    )
    assert cut.deviations == whole.deviations
    np.testing.assert_allclose(cut.mean_squares, whole.mean_squares, rtol=1e-12)
    revived = from_dict(json.loads(json.dumps(cut.to_dict())))
    assert revived == cut
    assert not revived.passes(lay_out(image.shape, np.float32).frame)


def test_statistics_need_no_more_memory_for_ten_times_the_data():
    def read(box):
        shape = [part.stop - part.start for part in box]
        return np.random.default_rng(box[0].start).standard_normal(shape, np.float32)

    peaks = []
    for rows in (1536, 1536, 15360):  # The first compiles.
        tracemalloc.start()
        settle(make_filter("wavelet", wavelet="db2"), (rows, 1024), read, (512, 1024))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


@pytest.mark.parametrize("mode", ["mirror", "wrap"])
@pytest.mark.parametrize("wavelet", ["db8", "sym8", "db16", "coif5", "bior6.8"])
@pytest.mark.parametrize("method", ["wavelet", "bilateral-wavelet", "two-stage"])
def test_no_seams_on_the_papers_wavelets(method, wavelet, mode):
    # Longer than twice any halo, so that no chunk sees the whole image.
    image = scene((37, 1021), holes=0.01)[..., 0]
    whole = bd.denoise(image, method, wavelet=wavelet, mode=mode)
    lazy = da.from_array(image, ((37,), (271, 263, 487)))
    chunked = bd.denoise(lazy, method, wavelet=wavelet, mode=mode).compute()
    np.testing.assert_allclose(chunked, whole, atol=1e-3, rtol=0)


@pytest.mark.parametrize("mode", MODES)
def test_no_seams_where_both_axes_are_cut(mode):
    image = scene((401, 389))[..., 0]
    image[190:230, 100:300] = np.nan
    lazy = da.from_array(image, ((131, 133, 137), (127, 139, 123)))
    chunked = bd.denoise(lazy, "two-stage", wavelet="db4", mode=mode).compute()
    whole = bd.denoise(image, "two-stage", wavelet="db4", mode=mode)
    np.testing.assert_allclose(chunked, whole, atol=1e-3, rtol=0)


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
def test_within_a_chain_it_measures_what_the_step_before_made(mode):
    image = scene((45, 203))[..., 0]
    steps = [make_filter("mean"), make_filter("wavelet", wavelet="db2"), make_filter("median")]
    expected = reduce(lambda done, step: bd.denoise(done, step, mode=mode), steps, image)
    chained = bd.denoise(da.from_array(image, (45, 67)), "chain", steps=steps, mode=mode)
    np.testing.assert_allclose(chained.compute(), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("sigma", "trial"), [(10, 31.8), (20, 27.7), (30, 25.6), (40, 24.2), (50, 23.2)]
)
def test_quality_on_barbara(samples, sigma, trial, rng):
    clean = np.asarray(Picture.open(samples / "clean/set12/09_barbara.png"), np.float32)
    noisy = (clean + rng.normal(0, sigma, clean.shape)).clip(0, 255).astype(np.float32)
    body = psnr(clean, bd.denoise(noisy, "bilateral-wavelet"))
    assert body >= trial - 0.2
    assert psnr(clean, bd.denoise(noisy, "two-stage")) >= max(body, trial)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"wavelet": "db88"}, "Did you mean 'db8'"),
        ({"wavelet": "morl"}, "wavelet 'morl' is unknown"),
        ({"levels": 0}, "levels must be"),
        ({"levels": 12, "wavelet": "db38"}, "Lower levels"),
        ({"threshold": 3}, "threshold must be"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(bd.InputError, match=message):
        bd.denoise(np.zeros(9000), "wavelet", **parameters)
