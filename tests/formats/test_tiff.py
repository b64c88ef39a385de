import pickle
from contextlib import nullcontext
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import bilatdask as bd
from bilatdask.formats import open_source

LAYOUTS = {
    "contiguous": {},
    "big-endian": {"byteorder": ">", "bigtiff": True},
    "one-row strips": {"rowsperstrip": 1, "compression": "lzw"},
    "strips": {"rowsperstrip": 7, "compression": "zlib", "predictor": True},
    "plain tiles": {"tile": (16, 32)},
    "tiles": {"tile": (32, 16), "compression": "zstd"},
    "cubes": {"tile": (2, 16, 16), "volumetric": True, "compression": "zlib"},
    "plain cubes": {"tile": (2, 16, 16), "volumetric": True},
}


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_box_of_any_layout_reads_as_stored(layout, planar, tmp_path, rng):
    values = rng.integers(0, 60000, (5, 3, 45, 50) if planar else (5, 45, 50, 3), np.uint16)
    if planar and "cubes" in layout:
        values = values.swapaxes(0, 1).copy()
    colours = {"photometric": "rgb", "planarconfig": "separate" if planar else "contig"}
    tifffile.imwrite(tmp_path / "a.tif", values, **colours, **LAYOUTS[layout])
    source = pickle.loads(pickle.dumps(open_source(tmp_path / "a.tif")))

    @given(
        st.tuples(
            *(
                st.lists(st.integers(0, n), min_size=2, max_size=2, unique=True)
                for n in values.shape
            )
        )
    )
    def check(ends):
        box = tuple(slice(*sorted(pair)) for pair in ends)
        np.testing.assert_array_equal(source.read(box), values[box])
        np.testing.assert_array_equal(source.uncached().read(box), values[box])

    check()


@pytest.mark.parametrize("compression", ["none", "deflate", "zstd"])
@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("dtype", ["u1", "i2", "f2", "f4", "i8"])
def test_what_is_written_in_chunks_is_what_tifffile_reads(dtype, tiled, compression, tmp_path, rng):
    values = (rng.random((2, 300, 530)) * 100).astype(dtype)
    tifffile.imwrite(tmp_path / "in.tif", values, tile=(64, 64) if tiled else None)
    image = bd.open(tmp_path / "in.tif", chunks=(1, 100, 200))
    bd.save(image, tmp_path / "out.tif", compression=compression, chunks=(1, 100, 200))
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        np.testing.assert_array_equal(file.asarray(), values, strict=True)
        assert file.pages.first.is_tiled == tiled
        assert (file.pages.first.compression == 1) == (compression == "none")


@pytest.mark.parametrize("layout", [{"rowsperstrip": 1}, {"tile": (512, 512)}])
def test_a_task_takes_many_strips_or_tiles(layout, tmp_path):
    values = np.zeros((4096, 4096), np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", values, compression="zstd", **layout)
    assert 2 <= bd.open(tmp_path / "a.tif").data.npartitions <= 8


def test_pages_without_names_count_as_depth_and_the_summary_says_so(tmp_path, rng):
    pages = [Image.fromarray(page) for page in rng.integers(0, 255, (6, 20, 30), np.uint8)]
    pages[0].save(tmp_path / "A.TIF", save_all=True, append_images=pages[1:])
    info = open_source(tmp_path / "A.TIF").info
    assert info.dims == tuple("zyx") and "count as z, y, x" in info.notes[0]
    bd.save(bd.open(tmp_path / "A.TIF", dims="tyx"), tmp_path / "film.tif")
    assert bd.open(tmp_path / "film.tif").dims == tuple("tyx")


def test_a_hyperstack_keeps_its_scale_tables_and_labels(tmp_path, rng, denoise):
    values = rng.integers(0, 4000, (2, 4, 2, 20, 24), np.uint16)
    tables = [
        np.outer(colour, np.arange(256)).astype(np.uint8) for colour in ([0, 1, 0], [1, 0, 1])
    ]
    entries = {
        "spacing": 1.5,
        "unit": "micron",
        "finterval": 0.25,
        "Info": "Objective 63\N{MULTIPLICATION SIGN}",
        "xorigin": -8,
    }
    entries |= {"LUTs": tables, "Labels": ["GFP", "mCherry"] * 8, "Ranges": (0.0, 9.0, 1.0, 8.0)}
    metadata = {"axes": "TZCYX", "mode": "composite", **entries}
    tifffile.imwrite(tmp_path / "in.tif", values, imagej=True, resolution=(4, 4), metadata=metadata)
    image = bd.open(tmp_path / "in.tif")
    assert image.spacing == {"t": 0.25, "z": 1.5, "y": 0.25, "x": 0.25}
    assert list(image.c) == ["GFP", "mCherry"] and image.x[0] == 2

    denoise(tmp_path / "in.tif", tmp_path / "out.tif", sigma_range=1e4)
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.series[0].axes == "TZCYX" and file.pages.first.resolution == (4, 4)
        found, written = file.imagej_metadata, file.asarray()
    np.testing.assert_equal({key: found[key] for key in entries}, entries | {"unit": "um"})
    alone = bd.bilateral(values[1, :, 0], sigma_spatial=(0.3, 1.8, 1.8), radius=2, sigma_range=1e4)
    np.testing.assert_allclose(written[1, :, 0], alone, atol=1)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_display_table_is_kept_and_not_applied(dtype, tmp_path, rng, denoise):
    values = rng.integers(0, 255, (20, 24), dtype)
    table = rng.integers(0, 256, (3, 256), np.uint16) * 256
    tifffile.imwrite(tmp_path / "in.tif", values, imagej=True, colormap=table)
    assert not denoise(tmp_path / "in.tif", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        np.testing.assert_array_equal(
            file.asarray(), bd.bilateral(values, radius=2, sigma_range=20)
        )
        np.testing.assert_array_equal(file.pages.first.colormap, table)


def test_imagej_stacks_with_one_page_header_are_read_whole(tmp_path, rng):
    values = rng.random((7, 20, 24), np.float32)
    tifffile.imwrite(
        tmp_path / "a.tif", values, imagej=True, truncate=True, metadata={"axes": "ZYX"}
    )
    np.testing.assert_array_equal(bd.open(tmp_path / "a.tif")[3:, 5:], values[3:, 5:])


def write_ome(path, rng):
    """Two images; the second is a calibrated pyramid with channels and a stage position."""
    values = rng.integers(0, 4000, (2, 3, 300, 280), np.uint16)
    metadata = {
        "axes": "CZYX",
        "Name": "céll",
        "PhysicalSizeX": 200,
        "PhysicalSizeY": 200,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeYUnit": "nm",
        "PhysicalSizeZ": 0.8,
        "Channel": {"Name": ["DAPI", "GFP"], "Color": [65535, 16711935]},
        "Plane": {"PositionX": [1.5] * 6, "PositionXUnit": ["mm"] * 6},
    }
    with tifffile.TiffWriter(path, ome=True) as file:
        file.write(np.ones((8, 8), np.uint8))
        file.write(values, subifds=1, tile=(128, 128), photometric="minisblack", metadata=metadata)
        file.write(values[..., ::2, ::2], subfiletype=1, tile=(128, 128), photometric="minisblack")
    return values


@pytest.mark.parametrize("through", [None, "between.ome.zarr"])
def test_ome_sizes_position_and_channels_are_kept(through, tmp_path, rng):
    values = write_ome(tmp_path / "in.ome.tif", rng)
    image = bd.open(tmp_path / "in.ome.tif", series=1)
    assert image.spacing_units == {"x": "nm", "y": "nm", "z": "um"} and image.x[0] == 1.5e6
    if through:
        bd.save(image, tmp_path / through)
        image = bd.open(tmp_path / through)
    with pytest.warns(bd.BilatdaskWarning) if through else nullcontext():
        bd.save(image, tmp_path / "out.ome.tif")
    with tifffile.TiffFile(tmp_path / "out.ome.tif") as file:
        (series,), root = file.series, ElementTree.fromstring(file.ome_metadata)
        np.testing.assert_array_equal(series.asarray(), values)
        halved = values.reshape(2, 3, 150, 2, 140, 2).mean((3, 5))
        np.testing.assert_allclose(series.levels[1].asarray(), halved, atol=0.5)
    pixels = root.find("{*}Image/{*}Pixels")
    assert series.name == "céll" and series.axes == "CZYX"
    assert [pixels.get(f"PhysicalSize{key}") for key in ("X", "XUnit", "Z")] == [
        "200.0",
        "nm",
        "0.8",
    ]
    assert [(c.get("Name"), c.get("Color")) for c in pixels.findall("{*}Channel")] == [
        ("DAPI", "65535"),
        ("GFP", "16711935"),
    ]
    assert [plane.get("PositionX") for plane in pixels.findall("{*}Plane")] == ["1.5"] * 6


def test_series_and_levels_are_picked_and_checked(tmp_path, rng):
    values = write_ome(tmp_path / "in.ome.tif", rng)
    assert "first of 2 images" in open_source(tmp_path / "in.ome.tif").info.notes[0]
    half = bd.open(tmp_path / "in.ome.tif", series=1, level=1)
    np.testing.assert_array_equal(half, values[..., ::2, ::2])
    assert half.spacing == {"x": 400, "y": 400, "z": 0.8}
    with pytest.raises(bd.InputError, match=r"--level 2 is not in .* 0 to 1"):
        bd.open(tmp_path / "in.ome.tif", series=1, level=2)
    with pytest.raises(bd.InputError, match="--series 2 is not in"):
        bd.open(tmp_path / "in.ome.tif", series=2)


def test_an_image_spread_over_files_is_read_and_protected(tmp_path, rng):
    values = rng.integers(0, 255, (2, 10, 12), np.uint8)
    parts = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(2)
    )
    for z in range(2):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{z}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="uint8" SizeX="12" SizeY="10" SizeZ="2" SizeC="1" SizeT="1">'
            f'<Channel ID="Channel:0:0" SamplesPerPixel="1"/>{parts}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"z{z}.ome.tif", values[z], description=xml, metadata=None)
    source = open_source(tmp_path / "z0.ome.tif")
    np.testing.assert_array_equal(source.read(), values)
    assert str(tmp_path / "z1.ome.tif") in source.paths()
    (tmp_path / "z1.ome.tif").unlink()
    with pytest.raises(bd.InputError, match=r"z1\.ome\.tif"):
        open_source(tmp_path / "z0.ome.tif")


@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.ome.zarr", "a.zarr", "a.nc", "a.h5"])
@pytest.mark.parametrize(
    "sizes",
    [
        {"x": 9},
        {"y": 1, "x": 9},
        {"y": 9, "x": 1},
        {"z": 3, "y": 5, "x": 4},
        {"z": 1, "y": 5, "x": 3},
        {"y": 5, "x": 6, "s": 1},
        {"y": 5, "x": 6, "s": 2},
        {"y": 5, "x": 6, "c": 7},
        {"s": 3, "z": 2, "y": 5, "x": 6},
        {"x": 5, "y": 6, "z": 3, "t": 2},
        {"t": 2, "z": 2, "y": 5, "x": 6, "s": 4},
    ],
    ids=lambda sizes: "".join(f"{dim}{size}" for dim, size in sizes.items()),
)
def test_any_axes_come_back_under_their_names(sizes, name, tmp_path, rng):
    values = rng.integers(0, 255, tuple(sizes.values()), np.uint8)
    bd.save(values, tmp_path / name, dims="".join(sizes))
    back = bd.open(tmp_path / name)
    back = back.squeeze([dim for dim in back.dims if dim not in sizes])
    np.testing.assert_array_equal(back.transpose(*sizes), values, strict=True)


def test_an_instruments_tags_are_kept_and_give_the_pixel_size(tmp_path, rng, denoise):
    record = "[Scan]\r\nPixelWidth=2.5e-009\r\nPixelHeight=2.5e-009\r\n"
    tags = [(34682, "s", 0, record, True), (315, "s", 0, "An author", True)]
    values = rng.integers(0, 255, (20, 24), np.uint8)
    tifffile.imwrite(
        tmp_path / "in.tif", values, description="é".encode(), metadata=None, extratags=tags
    )
    assert bd.open(tmp_path / "in.tif").spacing == {"y": 0.0025, "x": 0.0025}
    assert not denoise(tmp_path / "in.tif", tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        page = file.pages.first
        assert file.fei_metadata["Scan"]["PixelWidth"] == 2.5e-9
        assert (page.description, page.tags[315].value) == ("é", "An author")
        assert page.get_resolution("micrometer") == pytest.approx((400, 400))
