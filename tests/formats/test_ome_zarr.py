import json

import ngff_zarr
import numpy as np
import pytest
import yaozarrs
import zarr

import bilatdask as bd
from bilatdask.formats import open_source

AXES = [
    {"name": "c", "type": "channel"},
    *({"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"),
]
WINDOW = {"min": 0, "max": 65535, "start": 5, "end": 900}
OMERO = {
    "channels": [
        {"label": n, "color": c, "window": WINDOW} for n, c in (("a", "FF0000"), ("b", "00FFFF"))
    ]
}


def write_image(path, values, version="0.5", shards=None):
    """Three levels that drop odd pixels, a translation, and metadata that nobody knows."""
    datasets = [
        {
            "path": f"s{n}",
            "coordinateTransformations": [
                {"type": "scale", "scale": [1, 2, 0.5 * 2**n, 0.5 * 2**n]},
                {"type": "translation", "translation": [0, 10, *[20 + (2**n - 1) / 4] * 2]},
            ],
        }
        for n in range(3)
    ]
    pyramid = {"name": "cells", "axes": AXES, "datasets": datasets}
    if version == "0.5":
        attrs = {"ome": {"version": version, "multiscales": [pyramid], "omero": OMERO}}
    else:
        attrs = {"multiscales": [{**pyramid, "version": version}], "omero": OMERO}
    new = version == "0.5"
    group = zarr.create_group(path, zarr_format=2 + new, attributes={**attrs, "lab": {"é": [1]}})
    for n in range(3):
        height, width = (size >> n for size in values.shape[2:])
        level = values[..., :: 2**n, :: 2**n][..., :height, :width]
        named = {"dimension_names": "czyx", "shards": shards} if new else {}
        group.create_array(f"s{n}", data=level.copy(), chunks=(1, 2, 16, 16), **named)
    return group


def validated(path):
    yaozarrs.validate_zarr_store(str(path))
    return ngff_zarr.from_ngff_zarr(str(path))


@pytest.mark.parametrize(
    ("version", "shards"), [("0.4", None), ("0.5", None), ("0.5", (1, 4, 32, 32))]
)
def test_the_pyramid_is_rebuilt_and_all_else_kept(version, shards, tmp_path, rng, denoise):
    values = rng.integers(0, 1000, (2, 5, 67, 70), np.uint16)
    before = write_image(tmp_path / "in.zarr", values, version, shards)
    before.create_array("tables/counts", data=np.arange(4))
    assert not denoise(tmp_path / "in.zarr", tmp_path / "out.zarr", sigma_range=500)

    images = validated(tmp_path / "out.zarr").images
    expected = bd.bilateral(bd.open(tmp_path / "in.zarr"), radius=2, sigma_range=500).values
    np.testing.assert_array_equal(images[0].data, expected)
    halved = expected[..., :66, :].reshape(2, 5, 33, 2, 35, 2).mean((3, 5))
    np.testing.assert_allclose(images[1].data, halved, atol=0.5)
    assert images[2].data.shape == (2, 5, 16, 17)
    assert (images[1].scale["x"], images[1].translation["x"]) == (1, 20.25)
    after = zarr.open_group(tmp_path / "out.zarr", mode="r")
    assert after.metadata.zarr_format == before.metadata.zarr_format
    assert after.attrs.get("ome", after.attrs)["omero"] == OMERO and after.attrs["lab"] == {
        "é": [1]
    }
    assert after["0"].shards == shards and list(after["tables/counts"][:]) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "name",
    [
        *(
            f"formats/omezarr/{n}.zarr"
            for n in ("5d_dataset_v4.ome", "5d_dataset_v5.ome", "image-02")
        ),
        "formats/omezarr/bf2raw_dataset_v5.ome.zarr",
        "formats/ometiff/multi-channel-z-series.ome.tif",
        "formats/nifti/functional.nii",
        "formats/mrc/EMD-3197.map",
        "formats/netcdf_hdf5/basin_mask.nc",
        "formats/png/basn6a16.png",
        "formats/geotiff/cog_scale.tif",
        "noisy/170918_tn_neutrophil_migration_wave.ome.tif",
        "noisy/landsat7_RGB.byte.tif",
    ],
)
def test_any_input_gives_a_valid_store(name, samples, tmp_path):
    image = bd.open(samples / name)
    bd.save(image, tmp_path / "out.ome.zarr")
    first = validated(tmp_path / "out.ome.zarr").images[0]
    image = image.rename({dim: dim.lower().replace("s", "c") for dim in image.dims})
    np.testing.assert_array_equal(first.data, image.transpose(*first.dims))
    for dim, size in image.attrs.get("spacing", {}).items():
        assert first.scale[dim.lower()] == size
    assert ("s" in bd.open(tmp_path / "out.ome.zarr").dims) == ("s" in bd.open(samples / name).dims)


def test_depth_is_halved_only_once_the_pixels_are_cubes(tmp_path):
    image = bd.open(write_plain(tmp_path / "in.npy", np.zeros((8, 1100, 40), np.uint8)))
    image.attrs |= {"spacing": {"z": 2, "y": 0.5, "x": 0.5}}
    bd.save(image, tmp_path / "out.ome.zarr")
    images = validated(tmp_path / "out.ome.zarr").images
    assert [one.data.shape[:2] for one in images] == [(8, 1100), (8, 550), (8, 275), (4, 138)]
    assert (images[3].scale["z"], images[3].translation["z"]) == (4, 1)


def write_plain(path, values):
    np.save(path, values)
    return path


def test_a_level_or_a_crop_keeps_its_place(tmp_path, rng):
    write_image(tmp_path / "in.zarr", rng.integers(0, 1000, (2, 5, 67, 70), np.uint16))
    part = bd.open(tmp_path / "in.zarr", level=1).sel(c=["b"])[:, 1:, 4:]
    bd.save(part, tmp_path / "out.zarr")
    image = validated(tmp_path / "out.zarr").images[0]
    assert [image.translation[dim] for dim in "zyx"] == [12, 24.25, 20.25]
    assert open_source(tmp_path / "out.zarr").info.channels == ({"name": "b", "color": "00FFFF"},)


def test_series_of_collections_and_plates(samples, tmp_path, rng):
    collection = samples / "formats/omezarr/bf2raw_dataset_v5.ome.zarr"
    second = zarr.open_array(collection / "1/0", mode="r")
    np.testing.assert_array_equal(bd.open(collection, series=1), second)
    assert "first of 2" in open_source(collection).info.notes[0]

    values = rng.integers(0, 9, (2, 2, 5, 8, 8), np.uint16)
    wells = [{"path": "A/1"}, {"path": "B/2"}]
    zarr.create_group(tmp_path / "p.zarr", attributes={"ome": {"plate": {"wells": wells}}})
    for well, image in zip(wells, values, strict=True):
        place = tmp_path / "p.zarr" / well["path"]
        zarr.create_group(place, attributes={"ome": {"well": {"images": [{"path": "0"}]}}})
        write_image(place / "0", image)
    np.testing.assert_array_equal(bd.open(tmp_path / "p.zarr", series=1), values[1])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (('"0.5"', '"0.9"'), "OME-Zarr 0.9"),
        (('"s1"', '"gone"'), "no 'gone'"),
        (('"s1"', '"../x"'), "no '../x'"),
    ],
)
def test_what_is_newer_or_incomplete_is_refused(change, cause, tmp_path):
    write_image(tmp_path / "in.zarr", np.zeros((2, 5, 8, 8), np.uint16))
    document = tmp_path / "in.zarr/zarr.json"
    document.write_text(json.dumps(json.loads(document.read_text())).replace(*change))
    with pytest.raises(bd.InputError, match=cause):
        bd.open(tmp_path / "in.zarr")
