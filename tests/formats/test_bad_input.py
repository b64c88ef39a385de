"""Each bad file gets one message that names it, exit 2, and nothing written."""

import os
import struct
import zlib

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr

import bilatdask as bd
from bilatdask.formats import registry

ENDINGS = ["png", "jpg", "bmp", "tif", "ome.tif", "npy", "nii", "nii.gz", "mrc", "h5", "nc"]


@pytest.fixture
def picture(rng):
    return rng.integers(0, 255, (96, 100), np.uint8)


@pytest.fixture
def refused(tmp_path, denoise):
    def check(path, *flags):
        before = set(tmp_path.iterdir())
        said = denoise(path, tmp_path / "out.zarr", *flags, code=2)
        assert path.name in said and said.startswith("error: ") and said.count("\n") == 1, said
        assert set(tmp_path.iterdir()) == before
        return said

    return check


def patch(path, offset, data):
    whole = bytearray(path.read_bytes())
    whole[offset : offset + len(data)] = data
    path.write_bytes(whole)


@pytest.mark.parametrize("share", [0, 0.001, 0.02, 0.5, 0.97])
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_truncated_file(ending, share, picture, tmp_path, refused):
    bd.save(picture, path := tmp_path / f"cut.{ending}")
    os.truncate(path, int(path.stat().st_size * share))
    assert any(word in refused(path) for word in ("truncated", "empty"))


@pytest.mark.parametrize("share", [0.3, 0.9])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metadata": None},
        {"imagej": True},
        {"ome": True},
        {"compression": "zlib", "metadata": None},
    ],
    ids=str,
)
def test_a_truncated_stack_is_not_taken_for_a_shorter_one(options, share, rng, tmp_path, refused):
    tifffile.imwrite(
        path := tmp_path / "cut.tif", rng.integers(0, 255, (9, 50, 60), np.uint8), **options
    )
    os.truncate(path, int(path.stat().st_size * share))
    assert "truncated" in refused(path)


def test_a_truncated_classic_netcdf_is_not_read_as_zeros(picture, tmp_path, refused):
    array = xr.DataArray(picture.astype("i2"), dims=("y", "x"), name="a")
    array.to_netcdf(path := tmp_path / "cut.nc", format="NETCDF3_CLASSIC")
    assert bd.open(path).shape == picture.shape
    os.truncate(path, path.stat().st_size - 40)
    assert "truncated" in refused(path)


@pytest.mark.parametrize("ending", ["png", "tif", "nii.gz", "h5", "nc"])
def test_a_corrupt_stretch(ending, picture, tmp_path, refused):
    bd.save(
        np.tile(picture // 16, (3, 3)), path := tmp_path / f"bad.{ending}", compression="deflate"
    )
    patch(path, path.stat().st_size * 3 // 4, b"\xff" * 40)
    assert "corrupt" in refused(path)


@pytest.mark.parametrize(
    "layout",
    [{}, {"compressors": None}, {"compressors": zarr.codecs.BloscCodec()}, {"shards": (50, 50)}],
    ids=["zstd", "raw", "blosc", "shards"],
)
def test_a_corrupt_chunk_is_named(layout, picture, tmp_path, refused):
    zarr.create_array(path := tmp_path / "bad.zarr", data=picture, chunks=(25, 25), **layout)
    os.truncate(path / "c/1/1", 100)
    assert "bad.zarr/c/1/1 is truncated or corrupt" in refused(path)


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_content_decides_and_not_the_name(ending, picture, tmp_path):
    bd.save(picture, path := tmp_path / f"A.{ending.upper()}")
    expected = bd.open(path).values
    wrong = path.rename(tmp_path / ("a.tif" if ending == "png" else "a.png"))
    np.testing.assert_array_equal(bd.open(wrong), expected)


@pytest.mark.parametrize("side", [30_000, 2**31 - 1])
@pytest.mark.parametrize("ending", ["png", "jpg", "bmp", "tif", "tiled.tif", "npy", "nii", "mrc"])
def test_a_header_that_claims_absurd_dimensions(ending, side, picture, tmp_path, refused):
    bd.save(picture, path := tmp_path / f"vast.{ending}")
    data = path.read_bytes()
    if ending == "png":
        header = b"IHDR" + struct.pack(">II", side, side) + data[24:29]
        patch(path, 12, header + struct.pack(">I", zlib.crc32(header)))
    elif ending == "jpg":
        patch(path, data.index(b"\xff\xc0") + 5, struct.pack(">HH", *[min(side, 65500)] * 2))
    elif ending.endswith("tif"):
        tiles = {"tile": (16, 16), "compression": "zlib"} if "tiled" in ending else {}
        tifffile.imwrite(path, picture, metadata=None, **tiles)
        with tifffile.TiffFile(path, mode="r+") as file:
            for tag in (256, 257):
                file.pages.first.tags[tag].overwrite(side)
    elif ending == "npy":
        patch(path, data.index(b"(96"), f"({side}, {side})}}".encode())
    else:
        offset, layout, top = {
            "bmp": (18, "<ii", side),
            "nii": (42, "<hh", 30_000),
            "mrc": (0, "<ii", side),
        }[ending]
        patch(path, offset, struct.pack(layout, top, top))
    said = refused(path)
    assert "header" in said and any(word in said for word in ("claims", "needs"))


def test_a_store_that_claims_absurd_dimensions(tmp_path, refused):
    zarr.create_array(
        path := tmp_path / "vast.zarr", shape=(2**40, 2**40), chunks=(9, 9), dtype="u1"
    )
    assert "header is probably corrupt" in refused(path)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("gone.tif", None, "does not exist"),
        ("gone.zarr", None, "does not exist"),
        ("notes.txt", b"hello", "not of a supported format"),
        ("page.png", b"<html>Not found</html>", "not a PNG file"),
        ("large.tif", b"version https://git-lfs.example/spec/v1", "Git LFS pointer"),
    ],
)
def test_what_is_no_image(name, content, cause, tmp_path, refused):
    if content:
        (tmp_path / name).write_bytes(content)
    assert cause in refused(tmp_path / name)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.zeros((4, 4), complex), "complex128"),
        (np.zeros((4, 0)), "holds no image"),
        (np.zeros(()), "holds no image"),
        (np.zeros((9, 9, 3)), "Give --dims"),
    ],
)
def test_arrays_that_are_no_image_or_could_be_two(values, cause, tmp_path, refused):
    np.save(tmp_path / "a.npy", values)
    assert cause in refused(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("ending", "extra"), [("nii", "medical"), ("mrc", "medical"), ("h5", "hdf5"), ("nc", "hdf5")]
)
def test_a_missing_extra_is_named(ending, extra, picture, tmp_path, refused, monkeypatch):
    bd.save(picture, path := tmp_path / f"a.{ending}")
    monkeypatch.setattr(registry, "find_spec", lambda name: None)
    assert f'pip install ".[{extra}]"' in refused(path)
    with pytest.raises(bd.InputError, match=extra):
        bd.save(picture, tmp_path / f"b.{ending}")


def test_a_newer_record_is_refused(picture, tmp_path, refused):
    newer = {"bilatdask_image": {"format_version": 99}}
    zarr.create_array(path := tmp_path / "new.zarr", data=picture, attributes=newer)
    assert "Upgrade bilatdask" in refused(path)
