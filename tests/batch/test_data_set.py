"""Folders and globs of images."""

import json
import os
import signal
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import bilatdask as bd
from bilatdask.batch.denoising import member_task
from tests.batch import jobs
from tests.batch.jobs import FILTER, FLAGS, cli, cli_json, names, read, refusal, store, tree

NAMES = ["a1.png", "a2.png", "a10.png", "deep/er/b.png", "é 'x' $(y).png"]
JOB = ("denoise", "in", "out", *FLAGS, "--quiet")


def save(name, seed):
    path, values = Path("in", name), jobs.noisy((40, 48), seed, "uint8")
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(values).save(path)
    return bd.bilateral(values, **FILTER)


@pytest.fixture
def expected(here):
    """The result of JOB, by name."""
    results = {name: save(name, seed) for seed, name in enumerate(NAMES)}
    for clutter in ("Thumbs.db", "._a1.png", "notes.txt"):
        Path("in", clutter).write_text("no image")
    return results


def manifest():
    return json.loads(Path("out/bilatdask-manifest.json").read_text())


def check(expected):
    files = {name for name, content in tree("out").items() if content is not False}
    assert files == {*expected, "bilatdask-manifest.json"}
    for name, values in expected.items():
        np.testing.assert_array_equal(np.asarray(Image.open(f"out/{name}")), values)


def test_a_folder_is_mirrored_in_natural_order(expected, capsys):
    before = tree("in")
    assert cli_json(capsys, *JOB, "--dry-run")["files"] == 5 and names(".") == ["in"]
    assert cli(*JOB) == 0
    check(expected)
    assert [entry["input"] for entry in manifest()["files"]] == NAMES
    assert tree("in") == before


def test_a_glob_in_another_format_with_residuals(expected):
    assert cli("denoise", "in/a?.png", "out", *FLAGS, "--format", "tif", "--residual", "rest") == 0
    assert names("rest") == names("out")[:-1] == ["a1.tif", "a2.tif"]
    result, noisy = tifffile.imread("out/a2.tif"), np.asarray(Image.open("in/a2.png"))
    np.testing.assert_array_equal(result, expected["a2.png"])
    np.testing.assert_array_equal(tifffile.imread("rest/a2.tif") + result, noisy)


def test_a_bad_file_is_listed_stops_no_other_and_is_tried_again(expected, capsys):
    Path("in/a3.png").write_bytes(Path("in/a1.png").read_bytes()[:500])
    assert "truncated" in cli_json(capsys, *JOB, code=1)["failures"]["a3.png"]
    check(expected)
    assert [one["input"] for one in manifest()["files"] if one["status"] == "failed"] == ["a3.png"]
    assert cli_json(capsys, "status", "out")["failed"] == 1
    with pytest.raises(bd.RunError, match="1 failed"):
        bd.run({"input": "in", "output": "out", "filter": FILTER})
    expected["a3.png"] = save("a3.png", 9)
    assert cli_json(capsys, *JOB)["files_resumed"] == 5
    check(expected)


def test_a_finished_folder_is_never_stale_and_never_replaced_unasked(expected, capsys):
    assert cli(*JOB) == 0
    before = tree("out")
    assert "--overwrite" in refusal(capsys, *JOB, "--radius", 1)
    expected["a2.png"] = save("a2.png", 9)
    assert "a2.png exists" in refusal(capsys, *JOB)
    assert tree("out") == before
    assert cli(*JOB, "--overwrite") == 0
    check(expected)


@pytest.mark.parametrize("harm", [jobs.killed_at, jobs.disk_full_from])
def test_the_same_command_mends_harm(expected, capsys, harm):
    words, resumed = (*JOB, "--workers", 1), set()
    for step in range(len(jobs.changes_of(words)))[::2]:
        bd.formats.Folder("out").remove()
        jobs.in_child(words, harm(step))
        resumed.add(cli_json(capsys, *words)["files_resumed"])
        check(expected)
    assert {0, 5} < resumed


def test_a_stopped_run_shows_in_status_and_has_no_manifest(expected, capsys):
    renames = count()

    def kill(event, path):
        if event == "os.rename" and ".png" in path and next(renames) == 3:
            os.kill(os.getpid(), signal.SIGKILL)

    assert jobs.in_child((*JOB, "--workers", 1), kill) == -signal.SIGKILL
    told = cli_json(capsys, "status", "out")
    assert (told["state"], told["done"], told["total"]) == ("stopped", 3, 5)
    assert not os.path.exists("out/bilatdask-manifest.json")
    assert "radius was 2 and is 1" in refusal(capsys, *JOB, "--radius", 1)


def test_the_last_part_writes_the_manifest(expected, capsys):
    for number in (2, 3, 1):
        assert cli_json(capsys, *JOB, "--part", f"{number}/3")["published"] == (number == 1)
    check(expected)


def test_large_images_go_region_by_region(expected, monkeypatch, capsys):
    large = store("in/large.zarr")
    monkeypatch.setattr(member_task, "_ONE_TASK_BYTES", 10_000)
    assert cli(*JOB) == 0
    assert "Large image 1 of 1: large.zarr" in capsys.readouterr().err
    np.testing.assert_array_equal(read("out/large.zarr"), large)


@pytest.mark.parametrize(("flags", "different"), [((), 5), (("--share-tuning",), 1)])
def test_noise_is_measured_for_each_image_or_once(expected, flags, different):
    assert cli("denoise", "in", "out", "--radius", 2, *flags) == 0
    sigmas = [entry["parameters"]["sigma_range"] for entry in manifest()["files"]]
    assert len(set(sigmas)) == different
    for name, sigma in zip(NAMES, sigmas, strict=True):
        own = bd.bilateral(np.asarray(Image.open(f"in/{name}")), radius=2, sigma_range=sigma)
        np.testing.assert_array_equal(np.asarray(Image.open(f"out/{name}")), own)


def test_images_go_to_an_object_store(expected, s3):
    assert cli("denoise", "in/a?.png", f"{s3}/out", *FLAGS, "--format", "zarr") == 0
    np.testing.assert_array_equal(read(f"{s3}/out/a2.zarr"), expected["a2.png"])
    assert bd.formats.Folder(f"{s3}/out").names() == [
        "a1.zarr",
        "a2.zarr",
        "bilatdask-manifest.json",
    ]


@pytest.mark.parametrize(
    ("words", "told"),
    [
        (("in", "in"), "is, or is inside, the input"),
        (("in", "in/out"), "is, or is inside, the input"),
        (("in/deep", "in"), "holds the input"),
        (("in/*.png", "in"), "holds the input"),
        (("in", "out.tif"), "--stack"),
        (("in/*.jpg", "out"), "holds no image"),
        (("in", "out", "--format", "doc"), "format must be"),
        (("in", "out", "--format", "tif", "--residual", "out"), "would both be written"),
        (("in", "out", "--guide", "absent.png"), "does not exist"),
    ],
)
def test_what_would_do_harm_is_refused(expected, capsys, words, told):
    before = tree(".")
    assert told in refusal(capsys, "denoise", *words, *FLAGS, "--overwrite")
    assert tree(".") == before
