"""Worker processes, a scheduler of the user's own, and an object store."""

import ipaddress
import operator
import os
import random
import signal
import sys
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path

import dask
import numpy as np
import psutil
import pytest
import tifffile
import zarr
from distributed import Client, LocalCluster, WorkerPlugin

import bilatdask as bd
from bilatdask.batch.clusters import dask_pool
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.clusters.pool import open_pool
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.progress import Progress
from tests.batch import jobs
from tests.batch.jobs import FILTER, FLAGS, cli, cli_json, names, read, refusal, store
from tests.batch.servers import LOOPBACK, free_ports, is_listening, running, wait_for

ROOT = Path(__file__).resolve().parents[2]
ON_LOOPBACK = {"host": LOOPBACK, "dashboard_address": f"{LOOPBACK}:0"}


class Watching(Progress):
    """Calls a function with the count of regions, after each."""

    def __init__(self, watch):
        self.watch = watch

    @contextmanager
    def stage(self, name, *_):
        done = count(1)
        yield lambda amount: name == "Filtering" and self.watch(next(done))


def listening_addresses(processes):
    return {
        link.laddr.ip
        for process in processes
        for link in process.net_connections()
        if link.status == psutil.CONN_LISTEN
    }


def test_local_workers_listen_on_loopback_only_and_read_a_tiff(here, caplog):
    values, seen = jobs.noisy((96, 128)), set()
    tifffile.imwrite("in.tif", values, tile=(32, 32), compression="zlib")
    others = set(psutil.Process().children(recursive=True))

    def look(_):
        ours = set(psutil.Process().children(recursive=True)) - others
        seen.update(listening_addresses([psutil.Process(), *ours]))

    cluster = {"kind": "local", "workers": 2}
    job = DenoiseJob(input="in.tif", output="out.tif", chunks=64, filter=FILTER, cluster=cluster)
    with caplog.at_level("INFO", "bilatdask"):
        job.run(Watching(look))
    np.testing.assert_array_equal(tifffile.imread("out.tif"), bd.bilateral(values, **FILTER))
    assert seen and all(ipaddress.ip_address(address).is_loopback for address in seen)
    assert f"Dashboard: http://{LOOPBACK}:" in caplog.text


def test_a_local_cluster_whose_workers_are_gone_for_good_says_so():
    with open_pool(Cluster(kind="local", workers=1)) as pool:
        (nanny,) = pool.client.cluster.workers.values()
        pool.client.sync(nanny.close)
        with pytest.raises(bd.RunError, match="could not be started again"):
            list(pool.map(abs, [1]))


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    """The address and the file of a scheduler with two workers, each a process of its own."""
    (port,), file = free_ports(1), tmp_path_factory.mktemp("scheduler") / "scheduler.json"
    address = f"tcp://{LOOPBACK}:{port}"
    local = ("--host", LOOPBACK, "--dashboard-address", f"{LOOPBACK}:0", "--no-dashboard")
    command = (sys.executable, "-m", "dask")
    worker = (*command, "worker", address, "--nthreads", 1, "--no-nanny", *local)
    with (
        running(*command, "scheduler", "--port", port, "--scheduler-file", file, *local),
        running(*worker),
        running(*worker),
    ):
        wait_for(lambda: is_listening(port), "the scheduler")
        with Client(address, set_as_default=False, timeout=120) as client:
            client.wait_for_workers(2, timeout=240)
        yield address, file


def test_a_live_cluster_sees_a_rewritten_input(here, scheduler):
    for seed, place in enumerate(scheduler):
        # Chunks large enough for workers to keep their rims.
        expected = store("in.zarr", (800, 800), (400, 400), seed=seed)
        assert cli("denoise", "in.zarr", "out.zarr", *FLAGS, "--cluster", place, "--overwrite") == 0
        np.testing.assert_array_equal(read("out.zarr"), expected)


def test_workers_read_hdf5_and_measure(here, scheduler):
    h5py = pytest.importorskip("h5py")
    values = jobs.noisy((96, 128))
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("image", data=values, chunks=(32, 32), compression="gzip")
    words = ("denoise", "in.h5", "out.zarr", "--radius", 2, "--chunks", 32)
    assert cli(*words, "--cluster", scheduler[0]) == 0
    np.testing.assert_array_equal(read("out.zarr"), bd.bilateral(values, radius=2))


def test_a_data_set_runs_on_a_cluster(here, scheduler):
    os.mkdir("in")
    for seed in range(9):
        np.save(f"in/{seed}.npy", jobs.noisy((40, 40), seed))
    Path("in/bad.npy").write_text("no image")
    assert cli("denoise", "in", "out", *FLAGS, "--cluster", scheduler[0]) == 1
    for seed in range(9):
        expected = bd.bilateral(np.load(f"in/{seed}.npy"), **FILTER)
        np.testing.assert_array_equal(np.load(f"out/{seed}.npy"), expected)


def test_python_uses_the_active_client(here, scheduler):
    expected = store("in.zarr")
    with Client(scheduler[0]) as client:
        counted = partial(client.run_on_scheduler, lambda dask_scheduler: dask_scheduler.n_tasks)
        before = counted()
        bd.run({"input": "in.zarr", "output": "out.zarr", "filter": FILTER})
        assert counted() > before
    np.testing.assert_array_equal(read("out.zarr"), expected)


@pytest.mark.parametrize("remote", [False, True])
def test_a_pool_keeps_order_draws_lazily_and_raises(scheduler, remote):
    with open_pool(Cluster(kind=scheduler[0] if remote else "threads", workers=2)) as pool:
        assert pool.distributed == remote
        assert list(pool.map(operator.neg, range(300))) == [-n for n in range(300)]
        assert dict(pool.completed(operator.neg, range(300))) == {n: -n for n in range(300)}
        # Dask would take such a tuple for a task.
        assert list(pool.map(operator.itemgetter(1), [(len, "abc")])) == ["abc"]
        endless = count()
        next(pool.completed(operator.neg, endless))
        assert next(endless) < 20
        with pytest.raises(ZeroDivisionError):
            list(pool.map(partial(operator.truediv, 1), [2, 1, 0, 1]))


def test_a_scheduler_that_is_not_there_is_named(here, capsys):
    store("in.zarr")
    words = ("denoise", "in.zarr", "out.zarr", *FLAGS, "--cluster")
    assert "gone.json does not exist" in refusal(capsys, *words, "gone.json")
    assert "Did you mean 'slurm'" in refusal(capsys, *words, "slrum")
    assert names(".") == ["in.zarr"]


@pytest.fixture
def mortal_workers():
    """A client whose two workers come back quickly when they are killed."""
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=0, silence_logs=50, **ON_LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        worker = (sys.executable, "-m", "tests.batch.mortal_worker", cluster.scheduler_address)
        with running(*worker, cwd=ROOT), running(*worker, cwd=ROOT):
            client.wait_for_workers(2, timeout=240)
            yield client


def test_twenty_killed_workers_cost_only_their_regions(here, mortal_workers, monkeypatch):
    expected, log = store("in.zarr", (384, 320)), here / "writes"
    log.touch()
    doomed = set(random.Random(0).sample(range(0, 120, 4), 20))

    class Dying(WorkerPlugin):
        """Logs each chunk that is about to get its name, and is killed at some, the first time."""

        def setup(self, worker):
            def hook(event, arguments):
                if event == "os.rename" and "/c/" in str(arguments[1]):
                    row, column = map(int, arguments[1].split("/")[-2:])
                    again = str(10 * row + column) in log.read_text().split()
                    with log.open("a") as file:
                        file.write(f"{10 * row + column}\n")
                    if 10 * row + column in doomed and not again:
                        os.kill(os.getpid(), signal.SIGKILL)

            sys.addaudithook(hook)

    mortal_workers.register_plugin(Dying())
    monkeypatch.setattr(dask_pool, "_LARGEST_BATCH", 1)
    bd.run({"input": "in.zarr", "output": "out.zarr", "filter": FILTER})
    np.testing.assert_array_equal(read("out.zarr"), expected)
    # Each kill costs the region being written, and those whose end the driver had not yet heard of.
    assert 120 + 20 <= len(log.read_text().split()) <= 120 + 20 * 4
    assert not list(Path("out.zarr").rglob("*.partial"))


def test_a_task_that_kills_every_worker_ends_the_run(mortal_workers):
    with open_pool(Cluster()) as pool, pytest.raises(bd.RunError, match="lost every worker"):
        list(pool.map(signal.raise_signal, [signal.SIGKILL]))


def test_zarr_in_an_object_store(here, s3, capsys):
    expected, out = store(f"{s3}/in.zarr", (64, 64)), f"{s3}/out.zarr"
    words = ("denoise", f"{s3}/in.zarr", out, *FLAGS)
    assert cli(*words, "--part", "1/2") == 0
    with pytest.raises((FileNotFoundError, ValueError)):
        zarr.open(out, mode="r")
    assert cli_json(capsys, "status", out)["done"] == 2
    assert "radius was 2 and is 1" in refusal(capsys, *words, "--radius", 1)
    assert cli_json(capsys, *words)["regions_filtered"] == 2
    np.testing.assert_array_equal(read(out), expected)

    assert "exists" in refusal(capsys, *words)
    assert cli(*words, "--radius", 3, "--overwrite", "--part", "1/2") == 0
    np.testing.assert_array_equal(read(out), expected)
    assert cli(*words, "--radius", 1, "--overwrite") == 0
    narrow = bd.bilateral(read(f"{s3}/in.zarr"), sigma_range=60, radius=1)
    np.testing.assert_array_equal(read(out), narrow)
    assert bd.formats.Folder(s3).names() == ["in.zarr", "out.zarr"]
    assert names(".") == []


def test_a_killed_run_goes_on_in_an_object_store(here, s3, capsys):
    expected, out = store("in.zarr"), f"{s3}/out.zarr"
    words = ("denoise", "in.zarr", out, *FLAGS)
    with running(*jobs.signalled_after(6, signal.SIGKILL), *words) as run:
        assert run.wait(240) == -signal.SIGKILL
    assert 0 < cli_json(capsys, *words)["regions_resumed"] <= 6
    np.testing.assert_array_equal(read(out), expected)
