"""A grid beside a loop over OpenCV and scikit-image; the optimisers beside the full grid.

Name parts to run those alone: grid, optimisers, and three that run only when named. `larger` is
the optimisers on four times the pixels, `memory` scores 1,000 candidates on growing images, and
`survival` kills a worker and then the driver of that sweep.
"""

import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import cv2
import dask
import numpy as np
import pandas as pd
import psutil
from skimage import data
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import bilatdask as bd
from benchmarks.samples import noisy_picture
from benchmarks.timing import race, whole_process
from bilatdask.batch.sweeps.record import status

GRID = {"sigma_spatial": [0.8, 1.2, 1.6, 2, 3, 5], "sigma_range": [10, 20, 30, 45, 60, 90]}
SPACE = {"sigma_spatial": "log:0.5:2.4:12", "sigma_range": "log:8:160:20", "iterations": "1..4"}
THOUSAND = ["--grid", "sigma_spatial=lin:0.6:3:25", "--grid", "sigma_range=log:5:150:40"]


def loop(noisy, clean):
    """PSNR and SSIM of each point, as one would write it without a sweep."""
    scores = []
    for spatial in GRID["sigma_spatial"]:
        for level in GRID["sigma_range"]:
            result = cv2.bilateralFilter(noisy, 7, level, spatial)
            psnr = peak_signal_noise_ratio(clean, result, data_range=255)
            scores.append((psnr, structural_similarity(clean, result, data_range=255)))
    return np.array(scores)


def swept(noisy, clean):
    found = bd.sweep(noisy, "bilateral", GRID, reference=clean, radius=3, data_range=255)
    return np.stack([found.psnr.values.ravel(), found.ssim.values.ravel()], axis=1)


def grid_speed(dtype):
    clean, noisy = (np.rint(noisy_picture(2048, sigma=sigma)).astype(dtype) for sigma in (0, 20))
    swept(noisy[:512, :512], clean[:512, :512])
    scores = {}
    theirs, ours = race(
        lambda: scores.update(theirs=loop(noisy, clean)),
        lambda: scores.update(ours=swept(noisy, clean)),
        rounds=1,
    )
    ours = min(ours, *race(lambda: swept(noisy, clean), rounds=2))
    apart = np.abs(scores["ours"] - scores["theirs"]).max(axis=0)
    assert apart[0] < 0.02 and apart[1] < 1e-3, apart
    print(
        f"6 x 6 grid, radius 3, 2048 x 2048 {np.dtype(dtype)}: {ours:.2f} s, "
        f"the loop {theirs:.1f} s: {theirs / ours:.1f} x "
        f"(PSNR within {apart[0]:.1g} dB, SSIM within {apart[1]:.1g})"
    )


def optimisers(size=1024, seeds=3):
    clean = np.block([[data.camera(), data.brick()], [data.moon(), data.astronaut()[..., 1]]])
    clean = np.pad(clean, (0, size - len(clean)), "symmetric")
    noisy = bd.add_noise(clean, "gaussian", sigma=25, seed=0)

    def search(**options):
        start = time.process_time()
        found = bd.sweep(noisy, "bilateral", SPACE, reference=clean, **options)
        return found, time.process_time() - start

    bd.sweep(noisy, "bilateral", {"sigma_spatial": [1, 1.2]}, reference=clean)
    full, full_seconds = search()
    print(
        f"Full grid of {full.psnr.size} on {size} x {size}: {full.psnr.max():.3f} dB "
        f"in {full_seconds:.1f} CPU-seconds"
    )
    for optimizer in ("halving", "pollination"):
        runs = [search(optimizer=optimizer, seed=seed) for seed in range(seeds)]
        gap = max(float(full.psnr.max() - found.psnr.max()) for found, _ in runs)
        cost = max(found.attrs["cost"] for found, _ in runs) / full.psnr.size
        seconds = max(seconds for _, seconds in runs) / full_seconds
        print(
            f"{optimizer}, the worst of {seeds} seeds: {gap:.3f} dB below the grid's best, "
            f"for {cost:.1%} of its pixels and {seconds:.1%} of its CPU time"
        )


def larger():
    with dask.config.set(scheduler="threads"):
        optimisers(2048, seeds=2)


@contextmanager
def large_sweep(size):
    """A folder with two images, and the command that scores 1,000 candidates on them there."""
    with tempfile.TemporaryDirectory() as name:
        for file, sigma in (("clean.zarr", 0), ("noisy.zarr", 20)):
            bd.save(noisy_picture(size, sigma=sigma).astype(np.uint8), Path(name, file))
        command = [sys.executable, "-m", "bilatdask", "sweep", "noisy.zarr", "out", *THOUSAND]
        yield Path(name), [*command, "--radius", "3", "--reference", "clean.zarr", "--quiet"]


def memory():
    for size in (512, 2048, 4096):  # The first pays for any compiling.
        with large_sweep(size) as (folder, command):
            seconds, peak = whole_process(command, cwd=folder)
        print(f"1,000 candidates on {size} x {size}: {seconds:.0f} s, peak {peak / 1e6:.0f} MB")


def survival():
    with large_sweep(4096) as (folder, command):
        start = time.perf_counter()
        driver = psutil.Popen([*command, "--cluster", "local", "--workers", "2"], cwd=folder)

        def reach(fraction):
            while (done := (status(str(folder / "out")) or {}).get("fraction", 0)) < fraction:
                assert driver.poll() is None, "the sweep ended"
                time.sleep(0.2)
            return done

        first = reach(0.15)
        max(driver.children(recursive=True), key=lambda one: one.cpu_times().user).kill()
        second = reach(0.5)
        for process in [driver, *driver.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        driver.wait()
        before = time.perf_counter() - start
        after, _ = whole_process(command, cwd=folder)

        table = pd.read_csv(folder / "out/results.csv")
        clean, noisy = (bd.open(folder / name).values for name in ("clean.zarr", "noisy.zarr"))
    apart = 0
    for row in table[::111].itertuples():
        point = {"sigma_spatial": row.sigma_spatial, "sigma_range": row.sigma_range}
        result = bd.bilateral(noisy, radius=3, **point)
        apart = max(apart, abs(row.psnr - peak_signal_noise_ratio(clean, result)))
    assert table.psnr.count() == 1000 and apart < 1e-3, apart
    print(
        f"1,000 candidates on 4096 x 4096: a worker killed at {first:.0%}, the driver at "
        f"{second:.0%} after {before:.0f} s, the rest in {after:.0f} s; "
        f"ten cells within {apart:.1g} dB of denoise and PSNR"
    )


def grid():
    cv2.setNumThreads(1)
    for dtype in (np.uint8, np.float32):
        grid_speed(dtype)


def main():
    parts = {part.__name__: part for part in (grid, optimisers, larger, memory, survival)}
    for name in sys.argv[1:] or ("grid", "optimisers"):
        with dask.config.set(scheduler="synchronous"):
            parts[name]()


if __name__ == "__main__":
    main()
