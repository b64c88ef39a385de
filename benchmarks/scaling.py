"""How a job grows: with the data, with the workers, and by estimate to 100 TB.

Name sections as arguments to run only those: data, sparse, workers, sizing.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import zarr

from benchmarks.stores import SIGMA_RANGE, denoise, noisy_store
from benchmarks.timing import whole_process
from bilatdask.batch.clusters import dask_pool
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.clusters.pool import open_pool
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.progress import format_bytes, format_seconds

_FLAT, _SOLID = (1024, 1024), (128, 128, 128)
_LZ4 = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
_WAVELET = ("--method", "bilateral-wavelet")
# A name, the small shape, the large one, their chunks, and flags.
_GROWTH = (
    ("2-D bilateral", (4096, 8192), (16384, 20480), _FLAT, ()),
    ("3-D bilateral", (256, 512, 512), (512, 1024, 1280), _SOLID, ()),
    ("2-D bilateral-wavelet", (2048, 4096), (8192, 10240), _FLAT, _WAVELET),
)


def _warm(scratch, chunks, radius, *flags):
    """Compile the kernels of a job."""
    noisy_store(scratch / "warm.zarr", chunks, chunks, overwrite=True)
    _run(denoise(scratch / "warm.zarr", scratch / "out.zarr", radius, *flags), scratch)


def _run(command, scratch):
    shutil.rmtree(scratch / "out.zarr", ignore_errors=True)
    return whole_process(command, stderr=subprocess.DEVNULL)


def data(scratch):
    print("Ten times the data (aim: at most 11 x the time, and 1.2 x the peak memory)")
    for name, small, large, chunks, flags in _GROWTH:
        _warm(scratch, chunks, 2, *flags)
        runs = []
        for shape in (small, large):
            noisy_store(scratch / "in.zarr", shape, chunks, compressors=_LZ4, overwrite=True)
            runs.append(
                _run(denoise(scratch / "in.zarr", scratch / "out.zarr", 2, *flags), scratch)
            )
        (quick, low), (slow, high) = runs
        print(
            f"  {name:22}{quick:5.1f} s to {slow:5.1f} s: {slow / quick:4.1f} x; "
            f"{low / 1e6:4.0f} MB to {high / 1e6:4.0f} MB: {high / low:.2f} x"
        )


def sparse(scratch):
    _warm(scratch, _SOLID, 2)
    source = scratch / "sparse.zarr"
    zarr.create_array(source, shape=(8192,) * 3, chunks=(256,) * 3, dtype="uint16")
    start, first, peak = time.perf_counter(), None, 0
    driver = psutil.Popen(denoise(source, scratch / "huge.zarr", 2))
    try:
        while first is None or time.perf_counter() - start < first + 5:
            assert driver.poll() is None, "the job ended early"
            peak = max(peak, driver.memory_info().rss)
            if first is None and any(scratch.glob(".huge.zarr.bilatdask/*/result/c/*/*/[0-9]")):
                first = time.perf_counter() - start
            time.sleep(0.05)
    finally:
        driver.kill()
        driver.wait()
    print(
        f"8192^3 voxels: first chunk after {first:.1f} s (aim: 15), and {peak / 1e6:.0f} MB with "
        "the driver's own threads filtering (aim: 1000)"
    )


def workers(scratch):
    _warm(scratch, _FLAT, 9)
    noisy_store(scratch / "in.zarr", (16384, 32768), (2048, 2048), compressors=_LZ4, overwrite=True)
    seconds, corners = [], []
    for count in (1, 2):
        flags = ("--cluster", "local", "--workers", count)
        seconds.append(
            _run(denoise(scratch / "in.zarr", scratch / "out.zarr", 9, *flags), scratch)[0]
        )
        corners.append(zarr.open_array(scratch / "out.zarr", mode="r")[-2100:, -4200:])
    assert np.array_equal(*corners), "the count of workers changes the result"
    print(
        f"16384 x 32768 at radius 9, start-up included: one worker process {seconds[0]:.1f} s, "
        f"two {seconds[1]:.1f} s: {seconds[0] / seconds[1]:.2f} x (aim: 1.7 or more)"
    )


def _scheduler_seconds(tasks=1500):
    """The CPU time that the driver and its scheduler spend on one Dask task."""
    largest, dask_pool._LARGEST_BATCH = dask_pool._LARGEST_BATCH, 1
    try:
        with open_pool(Cluster(kind="local", workers=1)) as pool:
            list(pool.map(abs, range(10)))
            start = time.process_time()
            list(pool.map(abs, range(tasks)))
            return (time.process_time() - start) / tasks
    finally:
        dask_pool._LARGEST_BATCH = largest


def _rate(scratch, shape, chunks, method):
    """The bytes that one thread reads, filters and writes in a second; a region's seconds."""
    source = noisy_store(scratch / "in.zarr", shape, chunks, compressors=_LZ4, overwrite=True)
    paths = {"input": scratch / "in.zarr", "output": scratch / "out.zarr"}
    job = DenoiseJob(**paths, filter=method, overwrite=True, cluster={"workers": 1})
    job.plan()  # Compiles.
    start = time.process_time()
    regions = job.run().details["regions"]
    seconds = time.process_time() - start
    return source.nbytes / seconds, seconds / regions


def sizing(scratch):
    cost = _scheduler_seconds()
    bilateral = {"sigma_range": SIGMA_RANGE, "radius": 5}
    cases = (
        ("2-D bilateral, radius 5", (8192, 8192), _FLAT, bilateral),
        ("3-D bilateral, radius 3", (256, 512, 512), _SOLID, {**bilateral, "radius": 3}),
        ("2-D dual-domain", (2048, 2048), _FLAT, {"method": "dual-domain"}),
    )
    print(f"An estimate, for uint16. The scheduler spends {cost * 1e3:.1f} ms on a task.\n")
    print("| method | one core | data | 16 cores | 256 cores | 2,048 cores | scheduler busy |")
    print("|---|---|---|---|---|---|---|")
    for name, shape, chunks, method in cases:
        rate, region = _rate(scratch, shape, chunks, method)
        busy = {n: n * cost / (region * dask_pool.batch_size(region, n)) for n in (16, 256, 2048)}
        for size in (1e12, 1e14):
            times = [format_seconds(size / rate / n * max(load, 1)) for n, load in busy.items()]
            cells = [name, f"{format_bytes(rate)}/s", format_bytes(size), *times]
            print(f"| {' | '.join(cells)} | {min(busy[2048], 1):.0%} |")


def main(*names):
    for section in (data, sparse, workers, sizing):
        if section.__name__ in names or not names:
            with tempfile.TemporaryDirectory() as scratch:
                section(Path(scratch))


if __name__ == "__main__":
    main(*sys.argv[1:])
