import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import dask.array as da
import numpy as np
import pytest
import tifffile

import bilatdask as bd
from bilatdask.chunked.window import boxes
from bilatdask.formats import ArraySource, open_source, plan_output
from bilatdask.formats.boxes import assemble
from bilatdask.formats.storage import flushing

VOLUMES = ["zarr", "ome.zarr", "tif", "ome.tif", "npy", "nii.gz", "mrc", "h5", "nc", ""]


@pytest.fixture
def volume(rng):
    return rng.integers(0, 999, (3, 300, 270), np.uint16)


def named(folder, ending):
    return folder / f"out.{ending}".rstrip(".")


def values_of(path):
    return bd.open(path, stack=not path.suffix).transpose(*"zyx").values


def copy_box(source, output, box):
    output.write(box, source.read(box))


def test_workers_in_other_processes_read_and_write_every_format(volume, tmp_path):
    tifffile.imwrite(
        path := tmp_path / "in.tif",
        volume,
        tile=(64, 64),
        compression="zlib",
        photometric="minisblack",
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for ending in VOLUMES:  # Each output is the next one's input.
            source = open_source(path)
            chunks = [2 if dim == "z" else 128 for dim in source.info.dims]
            info = source.info.replace(meta={}, spacing={}, levels=1 + (ending == "ome.tif"))
            output = plan_output(path := named(tmp_path, ending), info, chunks=chunks)
            output.create()
            list(pool.map(partial(copy_box, source, output), boxes(info.shape, output.chunks)))
            output.finish(pool.map)
            output.publish()
            output.discard()
            np.testing.assert_array_equal(values_of(path), volume)


@pytest.mark.parametrize("ending", VOLUMES)
def test_the_old_output_stays_until_the_new_one_is_whole(ending, volume, tmp_path):
    bd.save(volume[:2], path := named(tmp_path, ending))
    source = ArraySource(volume)
    with pytest.raises(bd.InputError, match="exists"):
        plan_output(path, source.info)
    output = plan_output(path, source.info, chunks=(1, 300, 270), overwrite=True)
    output.durable = True
    output.create()
    for box in boxes(volume.shape, output.chunks):
        copy_box(source, output, box)
    with pytest.raises(bd.RunError, match="not whole"):
        output.publish()
    output.finish()
    np.testing.assert_array_equal(values_of(path), volume[:2])
    for step in (output.finish, output.publish, output.publish, output.discard, output.discard):
        step()
    np.testing.assert_array_equal(values_of(path), volume)
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("ending", VOLUMES)
def test_a_save_that_fails_leaves_nothing(ending, volume, tmp_path):
    def fail_last(block, block_id=None):
        return 1 // (2 - block_id[0]) * block

    lazy = da.from_array(volume, (1, -1, -1)).map_blocks(fail_last, dtype=volume.dtype)
    with pytest.raises(ZeroDivisionError):
        bd.save(lazy, named(tmp_path, ending), chunks=(1, 300, 270))
    assert not os.listdir(tmp_path)


def test_the_input_is_protected(volume, tmp_path):
    bd.save(volume, tmp_path / "in.zarr")
    (tmp_path / "link.zarr").symlink_to(tmp_path / "in.zarr")
    image = bd.open(tmp_path / "in.zarr")
    for target, cause in (
        ("in.zarr", "is the input"),
        ("link.zarr", "is the input"),
        ("in.zarr/a.tif", "inside"),
    ):
        with pytest.raises(bd.InputError, match=cause):
            bd.save(image, tmp_path / target, overwrite=True)
    np.testing.assert_array_equal(image, volume)


def test_a_file_that_changes_under_a_lazy_array_is_refused(volume, tmp_path):
    bd.save(volume, tmp_path / "a.tif")
    image = bd.open(tmp_path / "a.tif")
    bd.save(volume[:2] + 1, tmp_path / "a.tif", overwrite=True)
    with pytest.raises(bd.InputError, match="has changed"):
        image.compute()
    np.testing.assert_array_equal(bd.open(tmp_path / "a.tif"), volume[:2] + 1)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.xyz", {}, "does not say what to write"),
        ("a.svs", {}, "only read"),
        ("a.tif", {"compression": "lz4"}, "no compression 'lz4'"),
        ("a.zarr", {"chunks": (0, 1, 1)}, "chunks must be"),
        ("a.zarr", {"dims": "yx"}, "names 2 axes"),
        ("a.zarr", {"nodata": -1}, "uint16 cannot hold"),
    ],
)
def test_bad_options_are_refused(name, options, cause, volume, tmp_path):
    with pytest.raises(bd.InputError, match=cause):
        bd.save(volume, tmp_path / name, **options)
    assert not os.listdir(tmp_path)


def test_a_sync_that_fails_beside_the_writer_is_not_lost(tmp_path, monkeypatch):
    tried = threading.Event()

    def fail(descriptor):
        tried.set()
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="No space"), flushing(str(tmp_path / "big")):
        (tmp_path / "big").write_bytes(b"pixels")
        tried.wait()


def test_a_chunk_that_another_thread_decodes_is_taken_last():
    image, order = np.arange(24).reshape(6, 4), []

    def part(index, inside):
        order.append(index[0])
        return image[2 * index[0] :][inside]

    found = assemble((slice(1, 6), slice(0, 4)), (2, 4), image.dtype, part, (0, 0).__eq__)
    np.testing.assert_array_equal(found, image[1:])
    assert order == [1, 2, 0]
