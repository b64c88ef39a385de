"""`bilatdask denoise` on one image: its results, its plan, its progress and its refusals."""

import os
import threading
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import bilatdask as bd
from bilatdask.cli import progress
from bilatdask.formats import read_provenance
from tests.batch import jobs
from tests.batch.jobs import FILTER, FLAGS, cli, cli_json, names, read, refusal, store, tree

JOB = ("denoise", "in.zarr", "out.zarr", *FLAGS)


@pytest.mark.parametrize("chunks", [(), ("--chunks", "32")], ids=["whole", "regions"])
@pytest.mark.parametrize("ending", ["png", "tif", "zarr"])
def test_the_output_equals_the_array_function_and_says_how(here, capsys, ending, chunks):
    values, out = jobs.noisy((70, 90, 3), dtype="uint8"), f"new/out.{ending}"
    Image.fromarray(values).save("in.png")
    assert cli("denoise", "in.png", out, "--radius", 2, *chunks) == 0
    line = capsys.readouterr().out
    assert line.startswith(f"Wrote {out}: 70 x 90 x 3 uint8") and line.count("\n") == 1
    np.testing.assert_array_equal(bd.open(out), bd.bilateral(values, radius=2, channel_axis=-1))
    made = read_provenance(out)
    assert (made["method"], made["version"]) == ("bilateral", bd.__version__)
    again = bd.bilateral(values, channel_axis=-1, **made["parameters"])
    assert made["parameters"]["sigma_range"] > 0 and np.array_equal(bd.open(out), again)
    assert cli_json(capsys, "status", out)["parameters"] == made["parameters"]
    assert names("new") == [f"out.{ending}"]


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ((), {}),
        (("--axes", "y,x"), {"axes": (1, 2)}),
        (("--mode", "wrap"), {"mode": "wrap"}),
        (("--nodata", "60"), {"nodata": 60}),
        (("--dtype", "float32", "--iterations", "2"), {"dtype": "float32", "iterations": 2}),
        (("--guide", "guide.npy"), {"guide": jobs.noisy((9, 40, 50), seed=1)}),
    ],
    ids=["volume", "planes", "wrap", "nodata", "float", "guide"],
)
def test_options_on_a_stack_of_single_planes(here, flags, options):
    store("in.zarr", (9, 40, 50), (1, 16, 32), dimension_names=tuple("zyx"))
    np.save("guide.npy", jobs.noisy((9, 40, 50), seed=1))
    assert cli(*JOB, *flags) == 0
    np.testing.assert_array_equal(
        read("out.zarr"), bd.bilateral(read("in.zarr"), **FILTER, **options)
    )


@pytest.mark.parametrize("method", ["bilateral", "bilateral-wavelet"])
def test_the_residual_is_signed_and_restores_the_input(here, method):
    store("in.zarr")
    assert cli("denoise", "in.zarr", "out.zarr", "--method", method, "--residual", "rest.zarr") == 0
    rest = read("rest.zarr")
    assert rest.min() < -10 and rest.max() > 10
    np.testing.assert_array_equal(rest + read("out.zarr"), read("in.zarr"))


@pytest.mark.parametrize("shards", [None, (4, 4)])
def test_many_workers_on_tiny_chunks_lose_nothing(here, shards):
    expected = store("in.zarr", (30, 34), (2, 2), shards=shards)
    assert cli(*JOB, "--chunks", 4, "--workers", 8) == 0
    np.testing.assert_array_equal(read("out.zarr"), expected)


@pytest.mark.parametrize("layout", [{"rowsperstrip": 1}, {"tile": (512, 512)}])
def test_a_tiffs_strips_or_tiles_are_not_a_task_each(here, capsys, layout):
    tifffile.imwrite("in.tif", shape=(8192, 8192), dtype="uint16", **layout)
    plan = cli_json(capsys, "denoise", "in.tif", "out.zarr", *FLAGS, "--dry-run")
    assert 16 <= plan["regions"] <= 64


@pytest.mark.parametrize("method", ["bilateral", "bilateral-wavelet"])
def test_memory_does_not_grow_with_the_image(here, method):
    def peak(rows):
        zarr.create_array(
            "in.zarr", data=jobs.noisy((rows, 512)), chunks=(256, 256), overwrite=True
        )
        words = ("--method", method, "--sigma-range", 60, "--workers", 1, "--overwrite")
        tracemalloc.start()
        try:
            assert cli("denoise", "in.zarr", "out.zarr", *words) == 0
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(768)  # Loads what is loaded once.
    assert peak(7680) < 1.2 * peak(768) + 2**20


def test_a_dry_run_gives_the_plan_that_the_run_follows(here, capsys):
    store("in.zarr", (512, 512), (128, 128))
    assert cli(*JOB, "--dry-run") == 0
    rows = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert {"chunks", "halo", "regions", "memory", "output", "time"} <= set(rows)
    plan = cli_json(capsys, *JOB, "--dry-run")
    assert names(".") == ["in.zarr"]
    assert plan["halo"] == [2, 2] and plan["output_bytes"] == 2 * 512**2
    assert cli_json(capsys, *JOB)["regions"] == plan["regions"]
    assert list(zarr.open_array("out.zarr").chunks) == plan["chunks"]
    stored = sum(len(content or b"") for content in tree("out.zarr").values())
    assert plan["estimated_bytes"] == pytest.approx(stored, rel=0.2)


def test_a_terabyte_is_planned_from_its_metadata(here, capsys):
    zarr.create_array("in.zarr", shape=(8192,) * 3, chunks=(128,) * 3, dtype="uint16")
    plan = cli_json(capsys, *JOB, "--dry-run", "--cluster", "slurm", "--workers", 100)
    assert plan["output_bytes"] == 2**40 and plan["worker_bytes"] < 1e9
    assert plan["tasks_at_once"] == 100 and plan["estimated_seconds"] > 0


@pytest.mark.parametrize("flags", [(), ("--dry-run",)])
def test_work_that_cannot_fit_is_refused_with_figures(here, capsys, flags):
    zarr.create_array("in.zarr", shape=(8192,) * 3, chunks=(128,) * 3, dtype="uint16")
    told = refusal(capsys, *JOB, "--chunks", 1024, "--memory", "1GB", *flags)
    assert "1024 x 1024 x 1024" in told and "of 1 GB" in told and "smaller --chunks" in told
    assert names(".") == ["in.zarr"]


@pytest.fixture
def files(here):
    store("in.zarr")
    store("broken.zarr")
    Path("broken.zarr/c/2/3").write_bytes(b"cut short")
    tifffile.imwrite("in.tif", jobs.noisy((96, 128)))
    Path("cut.tif").write_bytes(Path("in.tif").read_bytes()[:9000])
    Path("notes.txt").write_text("no image")
    Path("papers.zarr").mkdir()
    Path("papers.zarr/thesis.txt").write_text("the only copy")
    os.symlink("in.tif", "link.tif")


@pytest.mark.parametrize(
    ("words", "told"),
    [
        ("absent.tif out.zarr", "absent.tif does not exist"),
        ("cut.tif out.zarr", "truncated"),
        ("cut.tif out.zarr --chunks 32", "truncated"),
        ("broken.zarr out.zarr --residual rest.zarr", "c/2/3 is truncated or corrupt"),
        ("notes.txt out.zarr", "notes.txt"),
        ("in.tif out.doc", "out.doc"),
        ("in.tif out.jpg", "cannot hold uint16"),
        ("in.tif notes.txt/out.tif", "notes.txt"),
        ("in.zarr in.tif", "--overwrite"),
        ("in.zarr out.zarr --residual in.tif", "--overwrite"),
        ("in.tif in.tif --overwrite", "input"),
        ("in.tif link.tif --overwrite", "input"),
        ("in.zarr in.zarr/out.zarr --overwrite", "input"),
        ("in.zarr in.tif --guide in.tif --overwrite", "input"),
        ("in.tif papers.zarr --overwrite", "papers.zarr"),
        ("in.tif out.zarr --residual out.zarr", "overlap"),
        ("in.tif out.zarr --sigma-range -3", "sigma_range must be positive, got"),
        ("in.tif out.zarr --sigma-spatial nan", "sigma_spatial"),
        ("in.tif out.zarr --radius 1,2,3", "radius"),
        ("in.tif out.zarr --method bilaterl", "Did you mean 'bilateral'"),
        ("in.tif out.zarr --method median", "sigma_range"),
        ("in.tif out.zarr --sigma-rnage 3", "--sigma-range"),
        ("in.tif out.zarr --chunks 0", "chunks must"),
        ("in.tif out.zarr --chunks 8,8,8", "chunks has 3 sizes"),
        ("in.tif out.zarr --axes z", "'z'"),
        ("in.tif out.zarr --dtype complex64", "dtype must be"),
        ("in.tif out.zarr --compression zip", "zip"),
        ("in.tif out.zarr --workers 0", "workers must"),
        ("in.tif out.zarr --part 3/2", "part must be I/N"),
        ("in.tif out.zarr --format png", "is for a folder"),
    ],
)
def test_bad_input_gets_one_message_and_nothing_is_written_or_lost(files, capsys, words, told):
    before = tree(".")
    assert told in refusal(capsys, "denoise", *FLAGS, *words.split())
    assert tree(".") == before


def test_status_of_what_no_job_wrote(files, capsys):
    assert "no output and no job" in refusal(capsys, "status", "out.zarr")
    assert cli("status", "in.tif") == 0
    assert "no record" in capsys.readouterr().out


@pytest.mark.parametrize("show", [progress._log_lines, progress._draw_bar])
def test_progress_gives_the_rate_and_the_time_left(capsys, monkeypatch, show):
    class EndsSoon(threading.Event):
        def wait(self, timeout):
            ended = self.is_set()
            self.set()
            return ended

    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    monkeypatch.setattr(progress.time, "monotonic", lambda: 10.0)
    show(progress.Meter("Filtering", 100e6, "pixels", before=30e6, since=20e6, start=0), EndsSoon())
    told = capsys.readouterr().err
    assert "50% of 100 Mpx, 2 Mpx/s, 25 s left" in told
    assert ("\x1b" in told) == (show is progress._draw_bar)
