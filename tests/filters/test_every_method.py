"""What holds for every method of the registry, whichever are added to it."""

import json

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bilatdask as bd
from bilatdask.arrays.image import Image
from bilatdask.filters.registry import METHODS, filter_class, from_dict, make_filter
from tests.filters.scenes import MODES, psnr, run, scene

pytestmark = [
    pytest.mark.parametrize("method", METHODS),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:fast-bilateral uses the exact filter"),
]

# Their statistics, grids or transforms may round by the chunk. Any other must not change a bit.
NOT_WINDOW_FILTERS = {
    "wavelet",
    "bilateral-wavelet",
    "two-stage",
    "fast-bilateral",
    "dual-domain",
    "auto",
}
NOT_FOR_GAUSSIAN_NOISE = {"min", "max", "midpoint"}
WAVELETS = ("db8", "sym8", "db16", "coif5", "bior6.8")

# Parameters whose halos fit several times into the test images, so that chunks have real seams.
SHORT = {
    "wavelet": st.sampled_from(["haar", "db2", *WAVELETS]),
    "levels": st.integers(1, 3),
    "sigma_spatial": st.sampled_from([0.8, 2.0]),
    "effort": st.just("fast"),
}


def quick(method):
    return {"effort": "fast"} if "effort" in filter_class(method).model_fields else {}


def levels(method, value):
    """Each level that the method would otherwise estimate, set to a value."""
    fields = filter_class(method).parameter_fields()
    return dict.fromkeys(fields.keys() & {"sigma_range", "sigma_noise", "h"}, value)


@st.composite
def chunked_scenes(draw):
    shape = draw(st.sampled_from([(67, 131), (131, 3), (1, 45), (701,), (9, 21, 23)]))
    image = scene(
        shape, draw(st.sampled_from([1, 3])), holes=draw(st.sampled_from([0, 0.002, 0.2]))
    )
    cuts = [draw(st.sets(st.integers(0, size), min_size=1, max_size=2)) for size in shape]
    chunks = [
        np.diff(sorted({0, size, *at})).tolist() for size, at in zip(shape, cuts, strict=True)
    ]
    return image, (*map(tuple, chunks), -1)


@settings(max_examples=10)
@given(data=st.data(), case=chunked_scenes(), mode=st.sampled_from(MODES))
def test_chunked_equals_whole(method, data, case, mode):
    (image, chunks), fields = case, filter_class(method).parameter_fields()
    drawn = {key: data.draw(values, key) for key, values in SHORT.items() if key in fields}
    whole = run(image, method, mode=mode, **drawn)
    chunked = run(da.from_array(image, chunks), method, mode=mode, **drawn).compute()
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(image))
    span = np.nanmax(image) - np.nanmin(image)
    tolerance = 1e-5 * span if method in NOT_WINDOW_FILTERS else 0
    np.testing.assert_allclose(chunked, whole, atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("shape", "value"),
    [
        ((21, 30, 1), np.uint8(0)),
        ((21, 30, 3), np.float32(-30000.7)),
        ((8, 8, 8, 1), np.uint16(65535)),
        ((1, 1, 1), np.int8(-3)),
        ((2, 2, 1), np.float64(0.1)),
    ],
)
def test_a_constant_stays_constant(method, shape, value):
    image = np.full(shape, value)
    for options in ({}, levels(method, 5)):
        result = run(image, method, **options, **quick(method))
        np.testing.assert_array_equal(result, image, strict=True)


def test_nodata_does_not_spread(method):
    image = np.full((40, 45, 1), 100, np.int16)
    image[7, 9] = image[20:, 25:] = image[0, :] = -9999
    result = run(image, method, nodata=-9999, **levels(method, 1e5), **quick(method))
    np.testing.assert_array_equal(result, image)


def test_what_a_hole_holds_does_not_matter(method):
    image = scene((40, 45), holes=0.05)
    holes, expected = np.isnan(image), run(image, method, **quick(method))
    for marker in (np.inf, -9999):
        result = run(np.where(holes, marker, image), method, nodata=-9999, **quick(method))
        np.testing.assert_array_equal(result, np.where(holes, marker, expected))


def test_an_image_of_nothing_but_holes_comes_back(method):
    assert np.isnan(run(np.full((9, 12, 1), np.nan, np.float32), method, **quick(method))).all()


def test_a_huge_value_makes_no_new_holes(method):
    image = scene((30, 33))
    image[4, 5] = np.finfo(np.float32).min
    assert np.isfinite(run(image, method, **quick(method))).all()


@pytest.mark.parametrize("dtype", ["u1", ">i2", "f2", "i4"])
def test_the_storage_does_not_matter(method, dtype):
    image = np.round(scene((20, 23)))
    stored = np.asfortranarray(image.astype(dtype))[::-1]
    stored.flags.writeable = False
    result = run(stored, method, dtype="f4", **quick(method))
    assert np.abs(result - run(image[::-1], method, **quick(method))).mean() < 0.1


def test_an_offset_commutes(method):
    image = np.round(scene((40, 45)))
    plain, raised = (run(image + offset, method, **quick(method)) for offset in (0, 30000))
    assert np.abs(raised - 30000 - plain).mean() < 0.02


@pytest.mark.parametrize(("scale", "channels"), [(257, 1), (2.0**-80, 3), (2.0**62, 3)])
def test_the_units_do_not_matter(method, scale, channels):
    image = scene((40, 45), channels)
    scaled = run(image * np.float32(scale), method, **quick(method)) / np.float32(scale)
    assert np.abs(scaled - run(image, method, **quick(method))).mean() < 0.02


def test_transposing_commutes(method):
    image = scene((40, 45))
    turned = run(image.swapaxes(0, 1), method, **quick(method)).swapaxes(0, 1)
    assert np.abs(turned - run(image, method, **quick(method))).mean() < 0.02


@pytest.mark.parametrize("shape", [(2, 2, 1), (1, 30, 1), (30, 1, 1), (9, 10, 13)])
def test_odd_shapes_stay_within_reason(method, shape):
    image = scene(shape[:-1], shape[-1])
    wide = {"radius": 10} if "radius" in filter_class(method).model_fields else {}
    result = run(image, method, **wide, **quick(method))
    assert result.shape == shape
    assert np.abs(result - image).max() <= np.ptp(image)


def test_one_plane_a_chunk_equals_whole(method):
    volume = scene((5, 11, 12))
    chunked = run(da.from_array(volume, (1, 11, 5, 1)), method, **quick(method)).compute()
    tolerance = 1e-5 * np.ptp(volume) if method in NOT_WINDOW_FILTERS else 0
    np.testing.assert_allclose(chunked, run(volume, method, **quick(method)), 0, tolerance)


@pytest.mark.parametrize("value", [-1, np.nan, np.inf, "much", (1, 2, 3)])
def test_a_bad_value_of_any_parameter_is_named(method, value):
    for name in filter_class(method).parameter_fields():
        with pytest.raises(bd.InputError, match=name):
            run(scene((9, 9)), method, **{name: value})


@pytest.mark.parametrize(("shape", "channels"), [((64, 64), 1), ((64, 64), 3), ((12, 24, 24), 1)])
def test_the_defaults_remove_noise(method, shape, channels):
    clean, noisy = scene(shape, channels, sigma=0), scene(shape, channels, sigma=20)
    result = run(noisy, method, **quick(method))
    if method in NOT_FOR_GAUSSIAN_NOISE:
        assert np.diff(result, axis=0).std() < np.diff(noisy, axis=0).std() / 1.5
    else:
        assert psnr(clean, result) > psnr(clean, noisy) + 0.5


def test_a_settled_filter_survives_json_and_needs_no_more_passes(method):
    image, unsettled = scene((40, 45)), make_filter(method, **quick(method))
    wrapped = Image.of(image, channel_axis=-1)
    frame = wrapped.layout.frame
    (settled,) = wrapped.measure(unsettled.passes(frame), unsettled)
    revived = from_dict(json.loads(json.dumps(settled.to_dict())))
    assert not revived.passes(frame)
    assert np.all(np.less_equal(revived.halo(frame), unsettled.halo(frame)))
    np.testing.assert_array_equal(run(image, revived), run(image, unsettled))


def test_it_describes_itself(method):
    kind = filter_class(method)
    assert kind.name == method
    assert kind.__doc__
    assert all(field.description for field in kind.parameter_fields().values())
    with pytest.raises(bd.InputError, match="has no parameter 'sigma_rang'"):
        kind(sigma_rang=1)
