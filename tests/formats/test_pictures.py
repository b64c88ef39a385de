import subprocess
import sys

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import bilatdask as bd
from bilatdask.formats import png, read_provenance

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("samples", [1, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_holds_every_bit(dtype, samples, streamed, tmp_path, rng, monkeypatch):
    if streamed:
        monkeypatch.setattr(png, "_SLAB_BYTES", 500)
    values = rng.integers(0, np.iinfo(dtype).max, (37, 41, samples), dtype)
    bd.save(values, tmp_path / "a.PNG")
    written = np.atleast_3d(cv2.imread(str(tmp_path / "a.PNG"), cv2.IMREAD_UNCHANGED))
    np.testing.assert_array_equal(
        written[..., [2, 1, 0, 3][:samples] if samples > 1 else [0]], values
    )
    np.testing.assert_array_equal(np.atleast_3d(bd.open(tmp_path / "a.PNG")), values, strict=True)


@pytest.mark.filterwarnings("ignore::bilatdask.BilatdaskWarning")
@pytest.mark.parametrize("target", ["png", "jpg", "tif"])
@pytest.mark.parametrize("source", ["png", "jpg", "tif"])
def test_a_turned_picture_is_shown_the_same_way_up(source, target, tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    ramp = np.dstack([np.add.outer(np.arange(40), np.arange(60))] * 3).astype(np.uint8)
    Image.fromarray(ramp).save(
        tmp_path / f"in.{source}", exif=exif, icc_profile=PROFILE, dpi=(300, 300)
    )
    bd.save(bd.open(tmp_path / f"in.{source}"), tmp_path / f"out.{target}")
    with Image.open(tmp_path / f"out.{target}") as picture:
        assert picture.info["icc_profile"] == PROFILE
        assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.01)
        shown = np.asarray(ImageOps.exif_transpose(picture), int)
    assert np.abs(shown - np.rot90(ramp, -1)).max() <= 3
    assert read_provenance(tmp_path / f"out.{target}")["software"] == "bilatdask"


def test_png_text_is_kept(tmp_path):
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Title", "Zürich", zip=True)
    Image.new("L", (5, 5)).save(tmp_path / "in.png", pnginfo=notes)
    bd.save(bd.open(tmp_path / "in.png"), tmp_path / "out.png")
    with Image.open(tmp_path / "out.png") as picture:
        assert picture.text["Title"] == "Zürich"


@pytest.mark.parametrize("ending", ["png", "bmp", "tif"])
def test_two_levels_stay_one_bit(ending, tmp_path, rng):
    bits = rng.random((20, 21)) < 0.5
    bd.save(bits, tmp_path / f"a.{ending}")
    bd.save(bd.open(tmp_path / f"a.{ending}"), tmp_path / f"b.{ending}")
    with Image.open(tmp_path / f"b.{ending}") as picture:
        np.testing.assert_array_equal(picture, bits, strict=True)


def test_bmp_keeps_alpha(tmp_path, rng):
    values = rng.integers(0, 255, (9, 10, 4), np.uint8)
    bd.save(values, tmp_path / "a.bmp")
    image = bd.open(tmp_path / "a.bmp")
    np.testing.assert_array_equal(image, values)
    assert image.alpha is True


def test_alpha_passes_through(samples, tmp_path, denoise):
    source = samples / "formats/png/basn6a16.png"
    denoise(source, tmp_path / "out.png", sigma_range=1e5)
    before, after = (
        cv2.imread(str(p), cv2.IMREAD_UNCHANGED) for p in (source, tmp_path / "out.png")
    )
    assert (after[..., 3] == before[..., 3]).all() and (after[..., :3] != before[..., :3]).any()


@pytest.mark.parametrize(
    ("name", "target", "cause"),
    [
        ("png/basn0g16.png", "out.jpg", "JPEG cannot hold uint16"),
        ("png/basn2c16.png", "out.bmp", "BMP cannot hold uint16"),
        ("tiff/predictor-3-gray-f32.tif", "out.png", "PNG cannot hold float32"),
        ("png/basn6a08.png", "out.jpg", "JPEG cannot hold RGBA"),
        ("tiff/cmyk-3c-8b.tiff", "out.png", "PNG cannot hold CMYK"),
        ("omezarr/5d_dataset_v5.ome.zarr", "out.png", "no place for t"),
        ("bmp/rgb24.bmp", "out.mrc", "MRC cannot hold"),
        ("omezarr/image-02.zarr", "out.mrc", "MRC cannot hold float64"),
    ],
)
def test_pixels_that_a_format_cannot_hold_are_refused(
    name, target, cause, samples, tmp_path, denoise
):
    assert cause in denoise(samples / "formats" / name, tmp_path / target, code=2)
    assert not list(tmp_path.iterdir())


def test_metadata_that_a_format_cannot_hold_is_named(samples, tmp_path, denoise):
    said = denoise(samples / "formats/geotiff/rgb-byte-tenth.tif", tmp_path / "out.png")
    assert "PNG cannot hold the pixel size, nodata value, georeferencing" in said


def test_cmyk_goes_from_jpeg_to_tiff(samples, tmp_path):
    source = samples / "formats/jpeg/pil_sample_cmyk.jpg"
    with pytest.warns(bd.BilatdaskWarning, match="EXIF"):
        bd.save(bd.open(source), tmp_path / "out.tif")
    with Image.open(source) as before, tifffile.TiffFile(tmp_path / "out.tif") as after:
        np.testing.assert_array_equal(after.asarray(), before)
        assert after.pages.first.photometric.name == "SEPARATED"


def test_a_png_needs_no_heavy_library(tmp_path):
    Image.new("L", (5, 5)).save(tmp_path / "in.png")
    script = """if True:
        import sys
        from bilatdask.formats import open_source, plan_output
        source = open_source("in.png")
        plan_output("out.png", source.info, source=source).write_whole(source.read())
        assert not {"dask", "xarray", "zarr", "numba", "tifffile"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "out.png").exists()


def test_a_jpeg_of_twelve_bits_is_read_at_its_depth(tmp_path):
    ramp = np.add.outer(np.arange(40), np.arange(60)).astype(np.uint16) * 40
    (tmp_path / "a.jpg").write_bytes(imagecodecs.jpeg8_encode(ramp, 100, bitspersample=12))
    np.testing.assert_allclose(bd.open(tmp_path / "a.jpg"), ramp, atol=2)
