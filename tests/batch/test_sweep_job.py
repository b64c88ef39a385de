"""Sweep jobs reuse what is known, outlive kills, keep to flat memory, and run on clusters."""

import json
import os
import signal
import tracemalloc
from itertools import count
from math import inf
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster

import bilatdask as bd
from bilatdask.batch.job_file import job_from_dict, write_job
from bilatdask.batch.sweeps import record as sweep_record
from bilatdask.formats import cache
from bilatdask.search import evaluator
from bilatdask.search.case import Case
from bilatdask.search.scoring import score_views
from tests.batch.jobs import cli, cli_json, in_child, names, refusal, tree
from tests.batch.servers import LOOPBACK, needs_jobqueue
from tests.batch.sweeps import no_page  # noqa: F401
from tests.search.scenes import assert_cells_equal_the_loop, scene

pytestmark = pytest.mark.usefixtures("no_page")

GRID = {"sigma_range": [15, 40, 90], "radius": [1, 2]}
JOB = {"job": "sweep", "input": "noisy.zarr", "reference": "clean.zarr", "output": "out"}
WORDS = ("sweep", "noisy.zarr", "out", "--reference", "clean.zarr", "--workers", 1)
WORDS += ("--grid", "sigma_range=15,40,90", "--grid", "radius=1,2")
BOXES = 12


def store(clean, noisy, chunks=(32, 32)):
    for name, values in (("clean.zarr", clean), ("noisy.zarr", noisy)):
        zarr.create_array(name, data=values, chunks=chunks, overwrite=True)
    return clean, noisy


@pytest.fixture
def pair(here, monkeypatch):
    """A clean and a noisy Zarr array, each of whose chunks is a task."""
    monkeypatch.setattr(Case, "box_shape", lambda case, halo: (32, 32))
    return store(*scene((96, 128)))


@pytest.fixture
def work(monkeypatch):
    """For each task that this process performs, how many candidates it scored."""
    tasks = []

    def counted(judge, settled, views):
        tasks.append(len(settled))
        return score_views(judge, settled, views)

    monkeypatch.setattr(evaluator, "score_views", counted)
    return tasks


def assert_right(pair, grid=GRID, **options):
    found = xr.open_zarr("out/results.zarr").load()
    assert_cells_equal_the_loop(found, pair[1], pair[0], "bilateral", grid, **options)


def test_a_wider_grid_computes_only_its_new_points(pair, work, capsys):
    assert cli_json(capsys, *WORDS)["computed"] == 6
    assert work == [6 + 1] * BOXES  # The unfiltered image is scored too.
    work.clear()
    assert cli_json(capsys, *WORDS)["reused"] == 6 and work == []

    told = cli_json(capsys, *WORDS, "--grid", "sigma_range=25")
    assert (told["computed"], told["reused"]) == (2, 6) and work == [2] * BOXES
    assert_right(pair, {**GRID, "sigma_range": [15, 25, 40, 90]})
    # Their sums were kept.
    assert cli_json(capsys, *WORDS, "--metrics", "snr,iqi,ssim")["computed"] == 0
    assert_right(pair)


def test_scores_under_other_settings_are_not_reused(pair):
    assert cli(*WORDS, "--metrics", "psnr") == 0
    for flags, options in [
        ((), {}),  # SSIM is new.
        (("--mode", "wrap"), {"mode": "wrap"}),
        (("--data-range", 100), {"data_range": 100}),
        (("--dtype", "float32"), {"dtype": "float32"}),
        (("--sigma-spatial", 0.6), {"sigma_spatial": 0.6}),
    ]:
        assert cli(*WORDS, *flags) == 0
        assert_right(pair, **options)


def test_more_noises_reuse_the_known_ones_but_another_seed_does_not(pair):
    def computed(sigma, seed):
        noise = {"kind": "gaussian", "sigma": sigma}
        return bd.run(JOB, grid=GRID, noise=noise, seed=seed).details["computed"]

    assert [computed(5, 0), computed([5, 9], 0), computed(5, 1)] == [6, 6, 6]


@pytest.mark.parametrize("optimizer", ["halving", "pollination"])
def test_an_optimiser_retraces_its_steps_without_work(pair, work, optimizer):
    job = {**JOB, "grid": {"sigma_range": "1..60"}, "optimizer": optimizer, "budget": 8}
    first = bd.run(job).details["ranking"]
    work.clear()
    assert bd.run(job).details["ranking"] == first and work == []


def test_a_rewritten_input_is_refused_until_overwrite(pair, capsys):
    assert cli(*WORDS) == 0
    pair, before = store(*scene((96, 128), seed=1)), tree("out")
    assert "has changed since" in refusal(capsys, *WORDS)
    assert tree("out") == before
    Path("out/notes.txt").write_text("mine")
    assert cli_json(capsys, *WORDS, "--overwrite")["reused"] == 0
    assert_right(pair)
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_damaged_sheet_is_scored_again_and_a_newer_one_refused(pair, capsys):
    assert cli(*WORDS) == 0
    (sheet,) = Path("out/.sweep").glob("*/*.json")
    sheet.write_text(sheet.read_text()[:100])
    assert cli_json(capsys, *WORDS)["computed"] == 6
    assert_right(pair)
    sheet.write_text(json.dumps({"format_version": 99}))
    assert "newer bilatdask" in refusal(capsys, *WORDS)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_driver_goes_on_where_it_stopped(pair, work, capsys, monkeypatch, how):
    bd.sweep(pair[1], "bilateral", GRID, reference=pair[0])  # Compiles for the child too.
    monkeypatch.setattr(sweep_record, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(sweep_record, "_SAVE_SHARE", inf)
    tasks = count()

    def dying(*arguments):
        if next(tasks) == 5:
            os.kill(os.getpid(), how)
        return score_views(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(evaluator, "score_views", dying)
        assert in_child(WORDS, lambda *change: None) != 0
    told = cli_json(capsys, "status", "out")
    assert told["state"] == "stopped" and 4 / BOXES - 1e-9 <= told["fraction"] < 6 / BOXES
    assert names("out") == [".sweep"]

    work.clear()
    assert cli(*WORDS, "--grid", "radius=3") == 0
    assert sum(work) == (BOXES - 5) * (6 + 1) + BOXES * 3
    assert_right(pair, {**GRID, "radius": [1, 2, 3]})


def test_a_killed_worker_changes_no_score(pair, here, monkeypatch):
    last_words = here / "killed"

    def dying(judge, settled, views):
        if min(views[0].image.origin) > 0 and not last_words.exists():
            last_words.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return score_views(judge, settled, views)

    monkeypatch.setattr(evaluator, "score_views", dying)
    local = {"host": LOOPBACK, "silence_logs": 50}
    local |= dict.fromkeys(["dashboard_address", "worker_dashboard_address"], f"{LOOPBACK}:0")
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, Client(cluster):
        bd.run(JOB, grid=GRID)
    assert last_words.exists()
    assert_right(pair)


@needs_jobqueue
def test_a_submitted_sweep_completes_on_slurm(slurm, capsys):
    pair = store(*scene((96, 128)))
    cluster = {"kind": "slurm", "workers": 2, "memory": "1GB", "walltime": "10m", "host": LOOPBACK}
    write_job(job_from_dict({**JOB, "grid": GRID, "cluster": cluster}), "job.toml")
    assert "cannot be split" in refusal(capsys, "submit", "job.toml", "--parts", 2)
    told = cli_json(capsys, "submit", "job.toml")
    slurm.wait_until_empty()
    assert "Scored 6 candidates" in Path(told["log"]).read_text()
    assert list(Path().glob("bilatdask-logs/worker-*")) and Path("out/report.html").exists()
    assert_right(pair)


def test_memory_grows_with_neither_the_image_nor_the_grid(here, monkeypatch):
    monkeypatch.setattr(cache, "BUDGET", 2**21)  # Or images this small would fit in it.

    def peak(tiles, candidates):
        store(*(np.tile(one, tiles) for one in scene((512, 512))), chunks=(512, 512))
        grid, cluster = {"sigma_range": f"1..{candidates}"}, {"workers": 1}
        job = {**JOB, "grid": grid, "fixed": {"radius": 1}, "metrics": "psnr", "cluster": cluster}
        tracemalloc.start()
        try:
            bd.run(job, overwrite=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak((1, 1), 8)  # Compiling takes memory too, and the candidates need several kernels.
    assert peak((9, 6), 8) < 1.2 * peak((3, 6), 2)
