import json

import numpy as np
import pytest
from PIL import Image

import bilatdask as bd
from bilatdask.batch import scanning
from bilatdask.cli.main import main
from bilatdask.formats import read_provenance


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(rng.integers(0, 255, (40, 50, 3), np.uint8)).save("clean.png")


def pixels(path):
    return bd.open(path).values


def test_a_picture_gets_the_noise_of_add_noise(capsys):
    flags = [
        "--kind",
        "gaussian",
        "--sigma",
        "25",
        "--kind",
        "salt",
        "--amount",
        "0.1",
        "--seed",
        "4",
    ]
    assert main(["noise", "clean.png", "noisy.png", *flags, "--json"]) == 0
    expected = bd.add_noise(pixels("clean.png"), "gaussian+salt", sigma=25, amount=0.1, seed=4)
    np.testing.assert_array_equal(Image.open("noisy.png"), expected)
    stated = json.loads(capsys.readouterr().out)["noise"]
    assert stated == read_provenance("noisy.png")["noise"]
    np.testing.assert_array_equal(bd.add_noise(pixels("clean.png"), **stated), expected)


@pytest.mark.parametrize(("name", "output"), [("in.zarr", "out.zarr"), ("in.nii.gz", "out.tif")])
def test_region_by_region_gives_the_same(monkeypatch, tmp_path, rng, name, output):
    monkeypatch.setattr(scanning, "_SMALL_BYTES", 0)
    volume = rng.uniform(-5, 900, (9, 30, 41)).astype("f4")
    volume[3, 3, 3] = np.nan
    bd.save(volume, name, dims="zyx", chunks=(4, 7, 9))
    job = {
        "input": name,
        "output": output,
        "kind": "poisson+salt",
        "peak": 50,
        "chunks": [2, 16, 16],
    }
    bd.run({"version": 1, "job": "noise", **job})
    expected = bd.add_noise(bd.open(name), "poisson+salt", peak=50, seed=0)
    np.testing.assert_array_equal(bd.open(output).transpose(*expected.dims), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["clean.png", name, output]


def test_each_file_of_a_folder_has_noise_of_its_own(tmp_path, capsys):
    (tmp_path / "in" / "deep").mkdir(parents=True)
    for name in ("a.png", "deep/a.png"):
        Image.open("clean.png").save(f"in/{name}")
    assert main(["noise", "in", "out", "--format", "tif", "--json"]) == 0
    assert (pixels("out/a.tif") != pixels("out/deep/a.tif")).mean() > 0.9
    for file in json.loads(capsys.readouterr().out)["files"]:
        expected = bd.add_noise(pixels("clean.png"), "gaussian", seed=file["seed"])
        np.testing.assert_array_equal(pixels(file["output"]), expected)


def test_a_one_bit_picture_keeps_faint_noise():
    Image.new("1", (30, 30)).save("bits.png")
    assert main(["noise", "bits.png", "noisy.png", "--sigma", "3"]) == 0
    assert 0 < pixels("noisy.png").max() < 20


def test_a_dry_run_writes_nothing(tmp_path, capsys):
    assert main(["noise", "clean.png", "noisy.png", "--dry-run"]) == 0
    assert capsys.readouterr().out.startswith("Would write noisy.png: 40 x 50 x 3 uint8")
    assert not (tmp_path / "noisy.png").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("clean.png clean.png --overwrite", "is the input"),
        ("clean.png taken.png", "Give --overwrite"),
        ("clean.png new.png --sigma -1", "sigma must be"),
        ("clean.png new.png --kind salt --sigma 1", "no use for 'sigma'"),
        ("clean.png new.png --seed x", "seed must be"),
        ("clean.png new.png --format tif", "is for a folder"),
        ("absent.png new.png", "does not exist"),
        (". new", "inside"),
        ("*.png . --overwrite", "holds the input"),
    ],
)
def test_bad_input_is_refused_and_nothing_changes(tmp_path, capsys, words, message):
    Image.open("clean.png").save("taken.png")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert main(["noise", *words.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
