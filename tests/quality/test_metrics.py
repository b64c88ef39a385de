from math import inf

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from skimage import metrics as peer

import bilatdask as bd
from bilatdask.chunked.layout import lay_out
from bilatdask.chunked.window import boxes, read_window
from bilatdask.quality.metrics_tally import Scorer, Tally
from tests.quality.chunkings import chunkings, refuse_to_compute


def pair(shape, dtype="f8", offset=100, spread=30):
    rng = np.random.default_rng(0)
    clean = offset + spread * rng.uniform(-1, 1, shape)
    return clean.astype(dtype), (clean + spread / 4 * rng.normal(0.2, 1, shape)).astype(dtype)


def quality_index(r, i):
    covariance = ((r - r.mean()) * (i - i.mean())).mean()
    light = r.mean() ** 2 + i.mean() ** 2
    return 4 * covariance * r.mean() * i.mean() / ((r.var() + i.var()) * light)


def oracle(reference, image, data_range, **options):
    r, i = reference.astype(float), image.astype(float)
    return {
        "mse": peer.mean_squared_error(r, i),
        "psnr": peer.peak_signal_noise_ratio(r, i, data_range=data_range),
        "snr": 10 * np.log10(r.var() / (i - r).var()),
        "ssim": peer.structural_similarity(r, i, data_range=data_range, **options),
        "iqi": quality_index(r, i),
        "data_range": data_range,
    }


def ssim_without_holes(reference, image, data_range):
    """The definition, window by window, over the pixels that are finite in both."""
    c1, c2, found = (0.01 * data_range) ** 2, (0.03 * data_range) ** 2, []
    views = (sliding_window_view(a, (7, 7)).reshape(-1, 49) for a in (reference, image))
    for r, i in zip(*views, strict=True):
        if (ok := np.isfinite(r + i))[24]:
            (vr, cov), (_, vi) = np.cov(r[ok], i[ok])
            mr, mi = r[ok].mean(), i[ok].mean()
            light = (2 * mr * mi + c1) / (mr**2 + mi**2 + c1)
            found.append(light * (2 * cov + c2) / (vr + vi + c2))
    return np.mean(found)


SHAPES = [
    ((150,), None),
    ((23, 141), None),
    ((9, 12, 17), None),
    ((14, 19, 3), -1),
    ((2, 9, 8, 11), 0),
]


@given(st.data(), st.sampled_from(SHAPES), st.sampled_from(["u1", ">u2", "i4", "f2", "f4", "f8"]))
def test_all_equal_scikit_image_and_the_formulas_on_any_chunking(data, case, dtype):
    shape, channel_axis = case
    reference, image = pair(shape, dtype)
    info = np.iinfo(dtype) if reference.dtype.kind != "f" else None
    span = float(info.max - info.min) if info else float(np.ptp(reference.astype(float)))
    expected = pytest.approx(oracle(reference, image, span, channel_axis=channel_axis), abs=1e-9)
    assert bd.metrics.compare(reference, image, channel_axis=channel_axis) == expected
    lazy = [da.from_array(array, data.draw(chunkings(shape))) for array in (reference, image)]
    with dask.config.set(scheduler=refuse_to_compute):
        scores = bd.metrics.compare(*lazy, channel_axis=channel_axis)
    (scores,) = dask.compute(scores, scheduler="sync")
    assert {name: float(score) for name, score in scores.items()} == expected


def test_all_five_read_each_chunk_once():
    seen = []

    def noted(chunk):
        seen.append(chunk.size)
        return chunk

    arrays = (da.from_array(array, 10) for array in pair((50, 60), "u1"))
    lazy = [array.map_blocks(noted, meta=array._meta) for array in arrays]
    dask.compute(bd.metrics.compare(*lazy), scheduler="sync")
    assert sum(seen) == 2 * 50 * 60


def test_each_function_gives_its_own_metric_across_tiles():
    reference, image = pair((1700, 1601), "u1")
    expected = oracle(reference, image, 255)
    for name in ("mse", "psnr", "snr", "ssim", "iqi"):
        assert getattr(bd.metrics, name)(reference, image) == pytest.approx(
            expected[name], abs=1e-9
        )


@pytest.mark.parametrize("shape", [(45, 170), (35, 36, 37)])
@pytest.mark.parametrize(
    "options",
    [
        {"win_size": 3},
        {"win_size": 35},
        {"gaussian_weights": True},
        {"gaussian_weights": True, "sigma": 2.2, "use_sample_covariance": False},
    ],
)
def test_ssim_windows(shape, options):
    reference, image = pair(shape)
    expected = peer.structural_similarity(reference, image, data_range=60, **options)
    found = bd.metrics.ssim(da.from_array(reference, 20), image, data_range=60, **options)
    assert found.compute() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("size", [5, 8])
def test_windowed_iqi(size):
    reference, image = pair((20, 31))
    views = [sliding_window_view(a, (size, size)).reshape(-1, size**2) for a in (reference, image)]
    expected = np.mean(list(map(quality_index, *views)))
    lazy = da.from_array(reference, 9)
    assert bd.metrics.iqi(lazy, image, win_size=size).compute() == pytest.approx(expected)
    both = bd.metrics.compare(lazy, image, iqi_win_size=size)
    assert both["iqi"].compute() == pytest.approx(expected)
    assert both["ssim"].compute() == pytest.approx(bd.metrics.ssim(reference, image))


def test_a_large_offset_costs_no_digits():
    reference, image = pair((40, 50), "f4", offset=30000, spread=5)
    expected = oracle(reference, image, 10)
    assert bd.metrics.compare(reference, image, data_range=10) == pytest.approx(expected, abs=1e-6)
    near, far = (
        bd.metrics.compare(reference + np.float64(k), image + np.float64(k), ["ssim", "snr", "mse"])
        for k in (0, 2.0**36)
    )
    assert far == pytest.approx(near, abs=1e-8)


def test_one_wild_pixel_disturbs_only_its_windows():
    reference, image = pair((60, 60))
    before = bd.metrics.ssim(reference, image, data_range=60)
    reference[0, 0] = 1e30
    assert bd.metrics.ssim(reference, image, data_range=60) == pytest.approx(before, abs=1 / 54**2)


@pytest.mark.parametrize("dtype", ["f8", "i2"])
def test_holes_in_either_image_are_left_out(dtype):
    reference, image = pair((20, 25), dtype)
    r, i = reference.astype(float), image.astype(float)
    r[0, 0] = r[8, 3:9] = i[12, 20] = np.nan
    reference[np.isnan(r)], image[np.isnan(i)] = -9999, np.inf if dtype == "f8" else -9999
    ok = np.isfinite(r + i)
    expected = oracle(r[ok], i[ok], 60) | {"ssim": ssim_without_holes(r, i, 60)}
    for wrap in (np.asarray, lambda array: da.from_array(array, 6)):
        scores = bd.metrics.compare(wrap(reference), image, nodata=-9999, data_range=60)
        assert {name: float(score) for name, score in scores.items()} == pytest.approx(expected)
    span = 65535 if dtype == "i2" else np.nanmax(r) - np.nanmin(r)
    for names in (["psnr"], ["ssim"]):
        assert bd.metrics.compare(reference, image, names, nodata=-9999)["data_range"] == span


def test_each_labelled_image_has_its_own_nodata_and_alpha_is_left_out():
    reference, image = pair((12, 12, 4), "u1")
    image[..., 3], image[4, 4, 1] = 7, 0
    labelled = xr.DataArray(image, dims=list("yxs"), attrs={"alpha": True, "nodata": 0})
    squares = (reference[..., :3] - image[..., :3].astype(float)) ** 2
    squares[4, 4] = np.nan
    assert bd.metrics.mse(reference, labelled) == pytest.approx(np.nanmean(squares))


def test_scores_for_each_plane():
    reference, image = pair((3, 2, 16, 18), "u1")
    reference[1] //= 2
    labelled = xr.DataArray(reference, dims=list("tcyx"), coords={"t": [5, 6, 7]})
    other = labelled.copy(data=image).transpose("x", "c", "t", "y")
    expected = np.array(
        [[oracle(reference[t, c], image[t, c], 255)["ssim"] for c in (0, 1)] for t in range(3)]
    )
    for clean in (labelled, labelled.chunk(t=2, c=1, y=9)):
        found = bd.metrics.ssim(clean, other, per_plane=True)
        assert (found.dims, found.t.values.tolist()) == (("t", "c"), [5, 6, 7])
        np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(bd.metrics.ssim(reference, image, axes=(2, 3)), expected.mean())


@pytest.mark.parametrize("value", [0, 0.1, -7])
def test_constants_are_never_nan(value):
    flat = np.full((20, 20), value)
    perfect = {"mse": 0, "psnr": inf, "snr": inf, "ssim": 1, "iqi": 1}
    for options in ({}, {"iqi_win_size": 8}):
        assert bd.metrics.compare(flat, flat, **options).items() >= perfect.items()
        assert not np.isnan(
            [*bd.metrics.compare(flat, pair((20, 20))[0], **options).values()]
        ).any()
    assert bd.metrics.iqi(flat + 1.0, 3 * (flat + 1.0), win_size=8) == pytest.approx(0.6)


def test_short_axes_shrink_the_default_window():
    reference, image = pair((5, 5))
    expected = peer.structural_similarity(reference, image, win_size=5, data_range=60)
    assert bd.metrics.ssim(reference, image, data_range=60) == pytest.approx(expected)
    reference, image = pair((1, 40))
    assert bd.metrics.ssim(reference, image) == pytest.approx(
        bd.metrics.ssim(reference[0], image[0])
    )


def test_no_valid_pixel_gives_nan():
    assert np.isnan(bd.metrics.ssim(np.full((9, 9), np.nan), np.zeros((9, 9))))


def test_only_windows_need_to_know_the_colour_axis():
    reference, image = pair((12, 12, 3))
    assert bd.metrics.mse(reference, image) == pytest.approx(((reference - image) ** 2).mean())
    with pytest.raises(bd.InputError, match="channel_axis=-1"):
        bd.metrics.ssim(reference, image)


def test_prepared_blocks_merge_under_wrap():
    reference, image = pair((30, 40), "f4")
    layout = lay_out(reference.shape, reference.dtype, mode="wrap")
    scorer = Scorer().settled(layout, reference.__getitem__)
    total = Tally()
    for box in boxes(layout.shape, (2, 17)):
        window = read_window(reference.__getitem__, layout, box, (5, 5), image.__getitem__)
        ((_, _, block),) = window.blocks()
        total += scorer.prepare(block).tally(block.guide[:, *block.grown((3, 3)).core])
    expected = oracle(reference, image, scorer.data_range)
    assert scorer.finish(total) | {"data_range": scorer.data_range} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((9, 10), {}, r"shape \(9, 9\) and the image \(9, 10\)"),
        ((9, 1), {}, "must match"),
        ((9, 9), {"metrics": ["psrn"]}, "Did you mean 'psnr'"),
        ((9, 9), {"metrics": []}, "Choose from"),
        ((9, 9), {"data_range": 0}, "data_range must be a positive number, got 0"),
        ((9, 9), {"win_size": 4}, "must be odd"),
        ((9, 9), {"win_size": 11}, "does not fit"),
        ((9, 9), {"win_size": 10**9 + 1}, "from 2 to 255"),
        ((9, 9), {"gaussian_weights": True, "sigma": 1e6}, "Lower it"),
        ((9, 9), {"chanel_axis": 0}, "Did you mean 'channel_axis'"),
    ],
)
def test_bad_input_is_refused_before_any_work(shape, options, message):
    with dask.config.set(scheduler=refuse_to_compute), pytest.raises(bd.InputError, match=message):
        bd.metrics.compare(da.zeros((9, 9)), da.zeros(shape), **options)
