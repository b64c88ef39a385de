"""No kill, full disk or second run loses work, or lets half an image pass for a whole one."""

import json
import os
import random
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import bilatdask as bd
from bilatdask.batch import claims
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.progress import Progress
from tests.batch import jobs
from tests.batch.jobs import FLAGS, cli, cli_json, in_child, names, read, refusal, store
from tests.batch.servers import running

WORKERS = 2
JOB = ("denoise", "in.zarr", "out.zarr", *FLAGS, "--workers", WORKERS, "--quiet")
WORK = Path(".out.zarr.bilatdask")


@pytest.fixture
def expected(here):
    """The result of JOB, of 12 regions."""
    return store("in.zarr")


def stop_half_way(words=JOB):
    assert in_child(words, jobs.signalled_at_chunk(7)) == -signal.SIGKILL


def chunks_written():
    return sum(path.name.isdecimal() and path.is_file() for path in WORK.glob("*/result/c/*/*"))


def points(steps, seed):
    """Twenty seeded points, and then every one from the last chunk on."""
    last_chunk = max(index for index, step in enumerate(steps) if "/c/" in step)
    return [*random.Random(seed).sample(range(last_chunk), 20), *range(last_chunk, len(steps))]


def go_on(capsys, words=JOB):
    """Run again, unless the harm came after the last change that matters."""
    written = chunks_written()
    if os.path.exists("out.zarr") and not WORK.exists() and "--overwrite" not in words:
        return
    told = cli_json(capsys, *words)
    if written:
        assert written - WORKERS <= told["regions_resumed"] <= written
        assert told["regions_filtered"] == 12 - told["regions_resumed"]


@pytest.mark.parametrize("harm", [jobs.killed_at, jobs.disk_full_from])
def test_the_same_command_mends_harm_at_any_point(expected, capsys, harm):
    codes = set()
    for step in points(jobs.changes_of(JOB), seed=1):
        shutil.rmtree("out.zarr")
        codes.add(in_child(JOB, harm(step)))
        if os.path.exists("out.zarr"):
            np.testing.assert_array_equal(read("out.zarr"), expected)
        go_on(capsys)
        np.testing.assert_array_equal(read("out.zarr"), expected)
        assert names(".") == ["in.zarr", "out.zarr"], step
        assert not list(Path("out.zarr").rglob("*.partial"))
    assert codes - {0} == {-signal.SIGKILL if harm is jobs.killed_at else 1}


def test_twenty_kills_in_a_row_each_keep_the_work_before(here, capsys):
    expected, chance, done = store("in.zarr", (256, 320)), random.Random(2), []
    for _ in range(20):
        harm = jobs.signalled_at_chunk(chance.randint(1, 4))
        assert in_child(JOB, harm) == -signal.SIGKILL
        done.append(cli_json(capsys, "status", "out.zarr")["done"])
        assert chunks_written() - WORKERS <= done[-1]
    assert done == sorted(done) and done[-1] > 10
    assert cli_json(capsys, *JOB)["regions_filtered"] == 80 - done[-1]
    np.testing.assert_array_equal(read("out.zarr"), expected)


def test_overwrite_keeps_the_old_output_until_the_new_one_is_whole(expected, capsys):
    words, old = (*JOB, "--overwrite"), jobs.noisy((5, 5))
    zarr.create_array("out.zarr", data=old)
    seen = []
    for step in points(jobs.changes_of(words), seed=3)[15:]:
        zarr.create_array("out.zarr", data=old, overwrite=True)
        in_child(words, jobs.killed_at(step))
        if not os.path.exists("out.zarr"):  # Between the two renames, both are whole.
            np.testing.assert_array_equal(read(next(WORK.glob("*/result"))), expected)
            np.testing.assert_array_equal(read(next(WORK.glob("*/replaced/*"))), old)
            seen.append("neither")
        else:
            seen.append("old" if np.array_equal(read("out.zarr"), old) else "new")
            assert seen[-1] == "old" or np.array_equal(read("out.zarr"), expected)
        go_on(capsys, words)
        np.testing.assert_array_equal(read("out.zarr"), expected)
    assert {"old", "new"} <= set(seen) and seen.count("neither") <= 1


def test_a_file_and_its_residual_survive_a_kill_at_each_step_of_publishing(expected):
    words = (
        "denoise",
        "in.zarr",
        "out.tif",
        *FLAGS,
        "--residual",
        "rest.zarr",
        "--chunks",
        64,
        "-q",
    )
    for step in points(jobs.changes_of(words), seed=4)[17:]:
        os.remove("out.tif")
        shutil.rmtree("rest.zarr")
        in_child(words, jobs.killed_at(step))
        assert os.path.exists("rest.zarr") or not os.path.exists("out.tif")
        assert cli(*words) == 0 or not os.path.exists(".out.tif.bilatdask")
        np.testing.assert_array_equal(tifffile.imread("out.tif"), expected)
        np.testing.assert_array_equal(read("rest.zarr") + expected, read("in.zarr"))
        assert names(".") == ["in.zarr", "out.tif", "rest.zarr"], step


def test_half_an_output_opens_in_no_tool(expected, capsys):
    stop_half_way()
    assert chunks_written() and not os.path.exists("out.zarr")
    with pytest.raises(FileNotFoundError):
        zarr.open(str(next(WORK.glob("*/result"))), mode="r")
    told = cli_json(capsys, "status", "out.zarr")
    assert (told["state"], told["total"]) == ("stopped", 12) and 0 < told["done"] < 12
    assert cli_json(capsys, *JOB, "--dry-run")["regions_done"] == told["done"]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_says_so_and_goes_on(expected, capsys, how):
    assert in_child(JOB, jobs.signalled_at_chunk(6, how)) == 130
    assert cli_json(capsys, *JOB)["regions_resumed"] >= 6 - WORKERS
    np.testing.assert_array_equal(read("out.zarr"), expected)


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (("--sigma-range", "61"), "sigma_range was 60.0 and is 61.0"),
        (("--mode", "wrap"), "mode was not given and is wrap"),
        (("--chunks", "64"), "chunks was not given and is [64]"),
        (("--residual", "rest.zarr"), "residual was not given"),
    ],
)
def test_other_parameters_are_named_and_the_work_is_kept(expected, capsys, change, told):
    stop_half_way()
    assert told in refusal(capsys, *JOB, *change)
    assert cli_json(capsys, *JOB)["regions_resumed"] > 0


def test_a_rewritten_input_is_never_mixed_with_old_work(expected, capsys):
    stop_half_way()
    expected = store("in.zarr", seed=5)
    assert "the input has changed" in refusal(capsys, *JOB)
    assert cli(*JOB, "--overwrite") == 0
    assert "Starting again" in capsys.readouterr().err
    np.testing.assert_array_equal(read("out.zarr"), expected)


def test_an_input_rewritten_during_the_run_is_not_published(expected):
    class Meddling(Progress):
        def stage(self, name, *arguments):
            zarr.open_array("in.zarr")[:5] = 0
            return super().stage(name, *arguments)

    with pytest.raises(bd.InputError, match="changed during the run"):
        DenoiseJob(input="in.zarr", output="out.zarr", filter=jobs.FILTER).run(Meddling())
    assert names(".") == ["in.zarr"]


def test_a_resumed_run_may_have_other_workers(expected, capsys):
    stop_half_way()
    assert cli_json(capsys, *JOB, "--workers", 1, "--memory", "1GB")["regions_resumed"] > 0
    np.testing.assert_array_equal(read("out.zarr"), expected)


@pytest.mark.parametrize("method", ["bilateral", "wavelet", "bilateral-wavelet", "two-stage"])
def test_statistics_are_measured_once_and_stored(here, capsys, monkeypatch, method):
    store("in.zarr", (256, 512), (32, 32))
    words = ("denoise", "in.zarr", "out.zarr", "--method", method, "--dtype", "float32", "-q")
    words += ("--levels", "2", "--wavelet", "haar") * (method != "bilateral")
    assert cli(*words) == 0
    uninterrupted = read("out.zarr")
    shutil.rmtree("out.zarr")
    assert in_child((*words, "--workers", 1), jobs.signalled_at_chunk(70)) == -signal.SIGKILL
    monkeypatch.setattr("bilatdask.batch.denoising.image_run.measure", None)
    assert cli_json(capsys, *words)["regions_resumed"] > 0
    np.testing.assert_array_equal(read("out.zarr"), uninterrupted)
    options = {"levels": 2, "wavelet": "haar"} if method != "bilateral" else {}
    whole = bd.denoise(read("in.zarr"), method, dtype="float32", **options)
    np.testing.assert_allclose(uninterrupted, whole, atol=255e-5, rtol=0)


def test_a_torn_journal_line_counts_for_nothing(expected, capsys):
    stop_half_way()
    done = cli_json(capsys, "status", "out.zarr")["done"]
    with open(next(WORK.glob("*/done/*.log")), "ab") as journal:
        journal.write(b"11")
    assert cli_json(capsys, *JOB)["regions_resumed"] == done
    np.testing.assert_array_equal(read("out.zarr"), expected)


def test_work_that_never_reached_the_disk_is_redone_after_a_restart(expected, capsys, monkeypatch):
    stop_half_way()
    for chunk in WORK.glob("*/result/c/*/*"):
        chunk.write_bytes(b"")
    monkeypatch.setattr("bilatdask.batch.record.boot", lambda: "another boot")
    assert cli_json(capsys, *JOB)["regions_filtered"] == 12
    np.testing.assert_array_equal(read("out.zarr"), expected)


def test_a_record_of_a_later_format_is_refused(expected, capsys):
    stop_half_way()
    state = json.loads((WORK / "job.json").read_text())
    (WORK / "job.json").write_text(json.dumps({**state, "format_version": 2}))
    assert "newer bilatdask" in refusal(capsys, *JOB, "--overwrite")


def test_a_second_run_is_refused_while_the_first_lives(expected, capsys):
    with running(*jobs.signalled_after(3, signal.SIGSTOP), *JOB) as first:
        assert os.WIFSTOPPED(os.waitpid(first.pid, os.WUNTRACED)[1])
        try:
            assert f"this job: process {first.pid}" in refusal(capsys, *JOB)
            assert "another job" in refusal(capsys, *JOB, "--radius", 1, "--overwrite")
            assert "this job" in refusal(capsys, *JOB, "--part", "1/2")
            assert cli_json(capsys, "status", "out.zarr")["state"] == "running"
        finally:
            first.send_signal(signal.SIGCONT)
        assert first.wait(240) == 0
    np.testing.assert_array_equal(read("out.zarr"), expected)


def test_the_claim_of_a_lost_node_lapses(expected, capsys, monkeypatch):
    stop_half_way()
    (claim,) = WORK.glob("runs/*.json")
    claim.write_text(json.dumps({**json.loads(claim.read_text()), "space": "another node"}))
    monkeypatch.setattr(claims, "SILENCE_SECONDS", 0.2)
    start = time.monotonic()
    assert cli_json(capsys, *JOB)["regions_resumed"] > 0
    assert time.monotonic() - start > 0.2


@pytest.mark.parametrize("order", [(1, 2, 3), (2, 0, 1)])
def test_the_last_part_publishes(expected, capsys, order):
    for number in order:
        assert not os.path.exists("out.zarr")
        told = cli_json(capsys, *JOB, "--part", f"{number}/3")
        assert told["regions_filtered"] == 4 and told["published"] == (number == order[-1])
    np.testing.assert_array_equal(read("out.zarr"), expected)
    # The queue may run a part again.
    assert cli_json(capsys, *JOB, "--part", "1/3", "--overwrite")["regions_filtered"] == 0
    assert names(".") == ["in.zarr", "out.zarr"]


def test_a_whole_run_finishes_what_parts_left(expected, capsys):
    assert cli(*JOB, "--part", "2/4") == 0
    assert cli_json(capsys, *JOB)["regions_filtered"] == 9
    np.testing.assert_array_equal(read("out.zarr"), expected)


def test_parts_at_once_measure_and_publish_once(here):
    store("in.zarr", (64, 32))
    words = (*jobs.COMMAND, "denoise", "in.zarr", "out.zarr", "--radius", "2", "--part")
    parts = [subprocess.Popen([*words, f"{number}/3"]) for number in range(3)]  # One has no region.
    assert [part.wait(240) for part in parts] == [0] * 3
    np.testing.assert_array_equal(read("out.zarr"), bd.bilateral(read("in.zarr"), radius=2))
    assert names(".") == ["in.zarr", "out.zarr"]
