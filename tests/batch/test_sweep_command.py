"""`bilatdask sweep`: what it leaves in its folder, and what it refuses."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import bilatdask as bd
from tests.batch.jobs import cli, cli_json, names, refusal, tree
from tests.batch.sweeps import no_page  # noqa: F401
from tests.report.browser import CHROMIUM, Browser
from tests.search.scenes import scene

SWEEP = ("sweep", "noisy.png", "out", "--reference", "clean.png")
GRID = ("--grid", "sigma_range=15,40,90")


def save(path, values):
    Path(path).parent.mkdir(exist_ok=True)
    Image.fromarray(values).save(path)


@pytest.fixture
def pair(here):
    clean, noisy = scene()
    save("clean.png", clean)
    save("noisy.png", noisy)
    return clean, noisy


def test_a_sweep_leaves_scores_a_page_and_a_job_that_runs(pair, capsys, monkeypatch):
    (clean, noisy), before = pair, tree(".")
    told = cli_json(capsys, *SWEEP, *GRID, "--grid", "sigma-spatial=1..2", "--radius", 3)
    assert before.items() <= tree(".").items()
    table, stored = pd.read_csv("out/results.csv"), xr.open_zarr("out/results.zarr").load()
    assert len(table) == 6 and stored.psnr.dims == ("sigma_range", "sigma_spatial")
    for row in table.itertuples():
        point = {"sigma_range": row.sigma_range, "sigma_spatial": row.sigma_spatial}
        result = bd.bilateral(noisy, radius=3, **point)
        assert row.psnr == pytest.approx(peak_signal_noise_ratio(clean, result), abs=1e-3)
        assert row.ssim == pytest.approx(structural_similarity(clean, result), abs=1e-5)
        assert stored.psnr.sel(point) == pytest.approx(row.psnr) and row.seconds > 0
    assert told["best"]["scores"]["psnr"] == pytest.approx(table.psnr.max())
    assert told["unfiltered"]["psnr"] == pytest.approx(peak_signal_noise_ratio(clean, noisy))
    assert f"{table.psnr.max():.2f}" in Path("out/report.html").read_text()
    assert "heat-map-bilateral-sigma_range-sigma_spatial.png" in names("out/report_figures")
    assert cli_json(capsys, "status", "out")["state"] == "finished"

    monkeypatch.chdir("out/report_figures")  # The job runs from anywhere.
    assert cli("run", "../best.toml") == 0
    result = np.array(Image.open("../denoised/noisy.png"))
    assert peak_signal_noise_ratio(clean, result) == pytest.approx(table.psnr.max(), abs=1e-3)


def test_file_names_stay_text(here, tmp_path_factory):
    awkward = ["<img src=x onerror=alert(1)>.png", "<script>.png", "=1+1.png", 'a "$x$" é\'.png']
    for name in awkward:
        save(f"in/{name}", scene()[0])
    assert cli("sweep", "in", "out", "--noise", "gaussian:sigma=10", "--grid", "radius=1") == 0
    with open("out/results.csv", newline="", encoding="utf-8") as file:
        cells = {row["image"] for row in csv.DictReader(file)}
    assert cells == {name.replace("=1", "'=1") for name in awkward}
    assert set(xr.open_zarr("out/results.zarr").image.values) == set(awkward)
    page = Path("out/report.html").read_text()
    assert "&lt;script&gt;.png" in page and "<script>.png" not in page and "<img src=x" not in page
    assert cli("run", "out/best.toml") == 0
    assert set(awkward) <= set(names("out/denoised"))

    if CHROMIUM is None:
        pytest.skip("the page was not opened: Chromium is not installed")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    try:
        browser.connect()
        browser.open(here / "out/report.html")
        text = browser.value("document.body.textContent")
        assert [name for name in awkward if name not in text] == []
        assert set(browser.each("img", "e.naturalWidth > 0")) == {True}
        assert browser.troubles() == []
    finally:
        browser.close()


@pytest.mark.usefixtures("no_page")
def test_a_folder_is_matched_with_its_references_by_name(here, capsys):
    scenes = {"a": scene(), "b": scene((40, 44), seed=1)}
    for name, (clean, noisy) in scenes.items():
        save(f"clean/{name}.tif", clean)
        save(f"noisy/{name}.png", noisy)
    words = ("sweep", "noisy", "out", "--reference", "clean", "--method", "mean,bilateral", *GRID)
    assert cli(*words) == 0
    found = xr.open_zarr("out/results.zarr").psnr.load()
    for name, (clean, noisy) in scenes.items():
        expected = peak_signal_noise_ratio(clean, bd.denoise(noisy, "mean"))
        assert found.sel(image=f"{name}.png", filter="mean").values == pytest.approx(expected)
    for path, values in zip(("clean/c.png", "noisy/c.png"), scene(seed=2), strict=True):
        save(path, values)
    told = cli_json(capsys, *words)
    assert (told["computed"], told["reused"]) == (4, 8)
    os.remove("clean/b.tif")
    assert "b.png has no reference" in refusal(capsys, *words)


@pytest.mark.usefixtures("no_page")
def test_the_best_job_reads_and_filters_as_the_sweep_did(here, capsys):
    clean, noisy = scene((3, 30, 32))
    np.save("clean.npy", clean)
    np.save("noisy.npy", noisy)
    words = ("--reference", "clean.npy", "--dims", "zyx", "--axes", "y,x", "--mode", "wrap")
    told = cli_json(capsys, "sweep", "noisy.npy", "out", *words, *GRID)
    assert cli("run", "out/best.toml") == 0
    result = np.load("out/denoised/noisy.npy")
    expected = bd.bilateral(noisy, axes=(1, 2), mode="wrap", **told["best"]["parameters"])
    np.testing.assert_array_equal(result, expected)
    assert told["best"]["scores"]["psnr"] == pytest.approx(peak_signal_noise_ratio(clean, result))


def test_with_no_reference_an_optimiser_ranks_by_the_estimated_error(pair, capsys):
    words = ("sweep", "noisy.png", "out", "--grid", "sigma_range=log:5:200:30")
    words += ("--optimizer", "pollination", "--budget", 8)
    told = cli_json(capsys, *words)
    assert (told["objective"], told["candidates"]) == ("sure", 8)
    assert told["best"]["scores"]["sure"] == pytest.approx(
        pd.read_csv("out/results.csv").sure.min()
    )
    assert told["best"]["scores"]["sure"] < told["unfiltered"]["sure"]


@pytest.mark.usefixtures("no_page")
def test_flags_replace_the_keys_of_a_job_file(pair, capsys):
    Path("job.toml").write_text(
        'version = 1\njob = "sweep"\npictures = ["chirp"]\noutput = "other"\nmetrics = ["mse"]\n'
        '[fixed]\nradius = 2\n[grid]\nsigma_range = "10,20"\nsigma_spatial = [1, 2]\n'
        '[cluster]\nkind = "slurm"\nqueue = "long"\n'
    )
    flags = ("--grid", "radius=1..3", "--sigma-spatial", 3, "--cluster", "threads")
    assert cli(*SWEEP, "--job", "job.toml", *flags) == 0
    found = xr.open_zarr("out/results.zarr")
    assert dict(found.mse.sizes) == {"sigma_range": 2, "radius": 3}
    assert json.loads(found.attrs["best"])["sigma_spatial"] == 3


def test_a_dry_run_counts_the_work_and_writes_nothing(pair, capsys):
    words = ("sweep", "clean.png", "out", "--noise", "gaussian:sigma=5,10", *GRID, "--dry-run")
    told = cli_json(capsys, *words)
    assert (told["candidates"], told["noise_settings"], told["pixels"]) == (3, 2, 6 * 48 * 60)
    assert names(".") == ["clean.png", "noisy.png"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("noisy.png out --reference small.png --grid radius=1", "shape (20, 20) and noisy.png"),
        ("noisy.png out --guide small.png --grid radius=1", "guide has shape (20, 20)"),
        ("noisy.png out", "grid is empty"),
        ("noisy.png out --grid sigma_range=", "grid is empty"),
        ("noisy.png out --grid 10,20", "NAME=VALUES"),
        ("noisy.png out --grid sigma_range=10,-3", "sigma_range=-3: sigma_range must be positive"),
        ("noisy.png out --grid sigma_range=1..999 --grid sigma_spatial=1..999", "limit of 100,000"),
        ("noisy.png out --grid radius=1,2 --radius 3", "both swept and fixed"),
        ("noisy.png out --grid radius=1 --metrics psnr", "needs a clean image"),
        ("noisy.png out --grid radius=1 --cluster slrum", "Did you mean 'slurm'"),
        ("gone.png out --grid radius=1", "gone.png"),
        ("noisy.png clean.png --grid radius=1", "is a file"),
        ("noisy.png mine --grid radius=1", "is not a sweep's own"),
        ("noisy.png mine --grid radius=1 --overwrite", "is not a sweep's own"),
        (". out --grid radius=1", "inside the input"),
        ("noisy.png out --job denoise.toml", "is a denoise job"),
        ("noisy.png out --job loose.toml", "go in [grid] or [fixed]"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(pair, capsys, words, cause):
    save("small.png", scene((20, 20))[0])
    Path("mine").mkdir()
    Path("mine/results.csv").write_text("a year of work")
    Path("denoise.toml").write_text('version = 1\ninput = "a.png"\noutput = "b.png"')
    Path("loose.toml").write_text(
        'version = 1\njob = "sweep"\ninput = "a.png"\noutput = "b"\nradius = 2'
    )
    before = tree(".")
    assert cause in refusal(capsys, "sweep", *words.split())
    assert tree(".") == before
