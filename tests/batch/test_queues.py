"""Batch scripts for every queue, and whole jobs on a real Slurm."""

import shlex
import subprocess
import sys
from itertools import count
from pathlib import Path

import numpy as np
import psutil
import pytest

import bilatdask as bd
from bilatdask.batch.clusters import dask_pool, queue_workers
from bilatdask.batch.clusters.cluster import QUEUES, Cluster
from bilatdask.batch.clusters.queues import QueueJob
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.job_file import write_job
from tests.batch.jobs import FILTER, cli, cli_json, names, read, refusal, store
from tests.batch.servers import LOOPBACK, needs_jobqueue, wait_for
from tests.batch.test_clusters import Watching, listening_addresses

pytestmark = needs_jobqueue

AWKWARD = "a b 'é' \"$(touch run)\" `touch run` %j"
SLURM = {"kind": "slurm", "workers": 2, "memory": "1GB", "walltime": "10m", "host": LOOPBACK}


def job_on(cluster, **keys):
    return DenoiseJob(input="in.zarr", output="out.zarr", filter=FILTER, cluster=cluster, **keys)


def logs(folder="."):
    return "".join(path.read_text() for path in Path(folder).rglob("*.log"))


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("slurm", ["#SBATCH -p long", "#SBATCH -A lab", "-t 02:00:00", "#SBATCH --array=1-7"]),
        ("pbs", ["#PBS -q long", "#PBS -A lab", "walltime=02:00:00", "ncpus=4", "#PBS -J 1-7"]),
        ("sge", ["#$ -q long", "#$ -P lab", "h_rt=02:00:00", "#$ -pe smp 4", "#$ -t 1-7"]),
        ("lsf", ["#BSUB -q long", '-P "lab"', "#BSUB -W 02:00", "#BSUB -n 4", "bilatdask[1-7]"]),
        ("htcondor", ["accounting_group = lab", "duration = 7200", "Cores = 4", "Queue 7"]),
    ],
)
def test_a_dry_run_shows_the_script_and_writes_nothing(here, capsys, kind, lines):
    store("in.zarr")
    cluster = {"kind": kind, "queue": "long", "account": "lab", "walltime": "2h", "threads": 4}
    write_job(job_on(cluster), "job.toml")
    script = cli_json(capsys, "submit", "job.toml", "--parts", 7, "--dry-run")["script"]
    assert [line for line in [*lines, "-m bilatdask run", "--part"] if line not in script] == []
    assert names(".") == ["in.zarr", "job.toml"]


@pytest.mark.parametrize("first", ["script()", "ThreadPoolExecutor().submit(script).result()"])
def test_the_first_use_of_a_queue_leaves_no_trace(first):
    program = f"""
import dask, signal
from concurrent.futures import ThreadPoolExecutor
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.clusters.queues import QueueJob
before = signal.getsignal(signal.SIGINT)
def script():
    slurm = Cluster(kind="slurm")
    return QueueJob(slurm, "job", ["true"], threads=1, memory=2**30, seconds=60).script
with dask.config.set({{"jobqueue.slurm.queue": "long"}}):
    {first}
print(script(), signal.getsignal(signal.SIGINT) is before)
"""
    said = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert "#SBATCH" in said and said.endswith("True\n")


@pytest.mark.parametrize("kind", QUEUES)
def test_awkward_paths_stay_text_in_a_script(here, kind):
    Path(AWKWARD).mkdir()
    cluster, command = Cluster(kind=kind, logs=AWKWARD), ["printf", "%s\\n", AWKWARD]
    script = QueueJob(cluster, "job", command, threads=1, memory=2**30, seconds=60).script
    if kind == "htcondor":  # Undo the quoting of a submit file, as its manual gives it.
        line = next(line for line in script.splitlines() if line.startswith("Arguments = "))
        assert "$(touch" not in line
        line = line.removeprefix("Arguments = \"-c '").removesuffix("'\"")
        script = line.replace('""', '"').replace("''", "'").replace("$(DOLLAR)", "$")
    subprocess.run(["sh", "-c", script], check=True)
    assert Path(AWKWARD, "job.log").read_text() == f"{AWKWARD}\n"
    assert names(".") == [AWKWARD]


@pytest.mark.parametrize("walltime", [10, 60, 600, 3600, 7 * 86400])
def test_a_worker_retires_inside_its_wall_time(walltime):
    cluster = Cluster(kind="slurm", walltime=f"{walltime}s")
    words = shlex.split(queue_workers.worker_job(cluster, "w", []).script.splitlines()[-1])
    life, stagger = (
        int(words[words.index(f"--lifetime{end}") + 1][:-1]) for end in ("", "-stagger")
    )
    assert 0.4 * walltime <= life - stagger and life + stagger <= walltime - 5


def test_submit_refuses_before_it_queues(here, capsys, monkeypatch):
    write_job(job_on("slurm"), "job.toml")
    assert "in.zarr" in refusal(capsys, "submit", "job.toml")
    store("in.zarr")
    assert "needs a queue" in refusal(capsys, "submit", "job.toml", "--cluster", "local")
    assert "one word" in refusal(capsys, "submit", "job.toml", "--queue", "a\nrm x")
    monkeypatch.setenv("PATH", str(here))
    assert "needs sbatch" in refusal(capsys, "submit", "job.toml")
    assert "needs sbatch" in refusal(capsys, "run", "job.toml")
    assert names(".") == ["in.zarr", "job.toml"]


def test_submit_completes_on_slurm(slurm, capsys):
    Path(AWKWARD).mkdir()
    expected = store(f"{AWKWARD}/in.zarr")
    write_job(job_on(SLURM), f"{AWKWARD}/job.toml")
    told = cli_json(capsys, "submit", f"{AWKWARD}/job.toml")
    assert told["id"] in slurm.jobs()
    Path(AWKWARD, "job.toml").write_text("edited while the job waits")
    slurm.wait_until_empty()
    assert "Wrote" in Path(told["log"]).read_text(), logs()
    np.testing.assert_array_equal(read(f"{AWKWARD}/out.zarr"), expected)
    assert "tls://" in logs() and not list(Path().rglob("*.pem")) and not list(Path().rglob("run"))


def test_a_job_array_completes_on_slurm(slurm):
    expected = store("in.zarr")
    write_job(job_on(SLURM), "job.toml")
    assert cli("submit", "job.toml", "--parts", 3) == 0
    slurm.wait_until_empty()
    assert logs().count("Wrote") == 1, logs()
    assert len(list(Path().glob("bilatdask-logs/*-part-*.log"))) == 3
    np.testing.assert_array_equal(read("out.zarr"), expected)


def test_a_job_ends_though_all_its_workers_are_cancelled_half_way(slurm, monkeypatch):
    expected, cancelled, addresses = store("in.zarr", (256, 256)), [], set()
    monkeypatch.setattr(dask_pool, "_LARGEST_BATCH", 1)

    def cancel(done):
        if done == 32:
            pids = slurm.tool("scontrol", "listpids").split()[5::5]
            ours = [psutil.Process(int(pid)) for pid in pids if pid.isdecimal()]
            addresses.update(listening_addresses([psutil.Process(), *ours]))
            assert {path.stat().st_mode & 0o777 for path in Path().rglob("*.pem")} == {0o600}
            cancelled.extend(slurm.jobs())
            slurm.cancel(cancelled)
            wait_for(lambda: not set(cancelled) & set(slurm.jobs()), "the workers to end")

    job_on(SLURM).run(Watching(cancel))
    np.testing.assert_array_equal(read("out.zarr"), expected)
    assert len(list(Path().glob("bilatdask-logs/worker-*"))) > len(cancelled) > 0
    assert addresses == {LOOPBACK}
    assert not slurm.jobs("-t", "PENDING,RUNNING")


def test_a_job_outlasts_the_lives_of_its_workers(slurm, monkeypatch):
    expected = store("in.zarr", (256, 256))
    monkeypatch.setattr(dask_pool, "_LARGEST_BATCH", 1)
    # As under a wall time of a minute, but sooner. Lives lengthen, so that a slow machine ends.
    lives = count(2, 3)
    monkeypatch.setattr(queue_workers, "lifetime", lambda walltime: (next(lives), 0))

    def dawdle(done):
        if done == 20:
            present = set(slurm.jobs())
            wait_for(lambda: not present & set(slurm.jobs()), "the worker to retire")

    outcome = job_on({**SLURM, "workers": 1}).run(Watching(dawdle))
    assert outcome.details["regions_filtered"] == 64
    assert len(list(Path().glob("bilatdask-logs/worker-*"))) >= 2
    np.testing.assert_array_equal(read("out.zarr"), expected)


def test_workers_that_cannot_start_end_the_run_with_the_cause(slurm, monkeypatch):
    store("in.zarr")
    with pytest.raises(bd.RunError, match=r"The queue refused the job: .*partition"):
        job_on({**SLURM, "queue": "nowhere"}).run()
    monkeypatch.setattr(queue_workers, "_ASK_SECONDS", 0.3)
    monkeypatch.setattr("sys.executable", "/bin/false")
    with pytest.raises(bd.RunError, match=r"Workers keep ending .* See .*worker-\w+\.log"):
        job_on(SLURM).run()
