"""`bilatdask tune`, and `auto` in a job."""

import shlex

import numpy as np
import pytest
import zarr
from PIL import Image
from skimage import data

import bilatdask as bd
from benchmarks import simulated
from bilatdask.search import auto_choice
from tests.batch.jobs import cli, cli_json, read, refusal

CLEAN = data.camera()[60:220, 150:342]


def noisy(sigma=15, seed=0):
    return simulated.as_bytes(simulated.gaussian(CLEAN, sigma, seed))


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zarr.create_array("my $(in).zarr", data=noisy(), chunks=(32, 32))


@pytest.mark.parametrize("flags", [(), ("--effort", "fast"), ("--nodata", "0")], ids=str)
def test_the_printed_command_does_what_auto_does(capsys, flags):
    assert cli("tune", "my $(in).zarr", *flags) == 0
    found, chose, command = capsys.readouterr().out.splitlines()
    assert found.startswith("Found Gaussian noise of sigma 15")
    assert chose.startswith("Chose bilateral" if "fast" in flags else "Chose dual-domain")
    assert cli(*("told.zarr" if word == "OUT" else word for word in shlex.split(command)[1:])) == 0
    assert cli("denoise", "my $(in).zarr", "auto.zarr", *flags) == 0
    assert np.std(read("auto.zarr") - CLEAN.astype(float)) < 10
    np.testing.assert_array_equal(read("told.zarr"), read("auto.zarr"))


def test_json_is_what_python_finds(capsys):
    found = cli_json(capsys, "tune", "my $(in).zarr", "--method", "bilateral", "--radius", 3)
    assert found.pop("command").startswith("bilatdask denoise 'my $(in).zarr' OUT --method")
    assert found == bd.tune(noisy(), "bilateral", radius=3).to_dict()


def test_refusals(capsys):
    assert "missing.png" in refusal(capsys, "tune", "missing.png")
    assert "'median'" in refusal(capsys, "tune", "my $(in).zarr", "--method", "medain")


def test_chunks_and_workers_change_neither_the_choice_nor_the_result(capsys):
    tuning = bd.tune(noisy())
    for name, chunks, workers in (("a.zarr", "160,192", 1), ("b.zarr", "64,96", 2)):
        flags = ("--chunks", chunks, "--workers", workers)
        result = cli_json(capsys, "denoise", "my $(in).zarr", name, *flags)
        assert tuning.noise in " ".join(result["notes"])
        assert result["chosen"]["parameters"].items() >= tuning.parameters.items()
        assert result["chosen"]["method"] in str(dict(zarr.open_array(name).attrs))
        np.testing.assert_allclose(read(name), bd.denoise(noisy()).astype(int), atol=1)


def test_a_job_stores_its_choice_for_its_later_parts(capsys, monkeypatch):
    words = ("denoise", "my $(in).zarr", "out.zarr", "--chunks", "64,96", "--part")
    expected = bd.denoise(noisy()).astype(int)
    first = cli_json(capsys, *words, "1/2")
    assert not first["published"]
    monkeypatch.delattr(auto_choice, "choose")
    second = cli_json(capsys, *words, "2/2")
    assert second["chosen"] == first["chosen"]
    np.testing.assert_allclose(read("out.zarr"), expected, atol=1)


def test_a_data_set_can_share_one_choice(capsys, tmp_path):
    (tmp_path / "in").mkdir()
    images = {f"{sigma}.png": noisy(sigma, sigma) for sigma in (8, 12, 20)}
    for name, image in images.items():
        Image.fromarray(image).save(f"in/{name}")
    assert cli("denoise", "in", "apart", "--effort", "fast") == 0
    shared = cli_json(capsys, "denoise", "in", "shared", "--effort", "fast", "--share-tuning")
    parameters = shared["chosen"]["parameters"]
    for name, image in images.items():
        apart, together = (np.asarray(Image.open(f"{out}/{name}")) for out in ("apart", "shared"))
        np.testing.assert_array_equal(apart, bd.denoise(image, effort="fast"))
        np.testing.assert_array_equal(together, bd.bilateral(image, **parameters))
