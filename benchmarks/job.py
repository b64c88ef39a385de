"""The main job as a whole process, Zarr to Zarr, beside what a user writes with Dask and OpenCV.

Also beside a plain Dask copy, and beside the same kernel under one `map_overlap` graph. Both
sides of each ratio write the same codec. Give a smaller size than 16384 as an argument.
"""

import resource
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

from benchmarks.stores import SIGMA_RANGE, denoise, noisy_store
from benchmarks.timing import whole_process

# Arguments: input, output, radius, and a store whose codec to write.
_PEER = """
import sys
import dask.array as da, zarr
source, target, radius, like = sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4]
image = da.from_zarr(source)
{work}
codec = zarr.open_array(like, mode="r").compressors
store = zarr.create_array(
    target, shape=image.shape, chunks=image.chunksize, dtype=image.dtype, compressors=codec
)
da.store(image, store, lock=False)
"""
_OPENCV = f"""
import cv2, numpy as np
cv2.setNumThreads(1)
def smooth(block):
    result = cv2.bilateralFilter(block.astype("f4"), 2 * radius + 1, {SIGMA_RANGE}, radius / 2.5)
    return np.rint(result).astype(block.dtype)
image = image.map_overlap(smooth, depth=radius, boundary="none", dtype=image.dtype)
"""
_ONE_GRAPH = f"""
import bilatdask as bd
image = bd.bilateral(image, sigma_spatial=radius / 2.5, sigma_range={SIGMA_RANGE}, radius=radius)
"""
_ROUNDS = 2


def _cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def race(commands):
    """The best wall time, CPU time and peak memory of each command, by its output."""
    runs = {target: [] for target in commands}
    for _ in range(_ROUNDS):
        for target, command in commands.items():
            shutil.rmtree(target, ignore_errors=True)
            before = _cpu_seconds()
            wall, peak = whole_process(command)
            runs[target].append((wall, _cpu_seconds() - before, peak))
    return [np.min(figures, axis=0) for figures in runs.values()]


def largest_difference(first, second):
    """Over a band that crosses every seam between columns of chunks, and one between rows."""
    one, other = (zarr.open_array(path, mode="r")[:2100].astype(int) for path in (first, second))
    return np.abs(one - other).max()


def show(name, figures):
    wall, cpu, peak = figures
    print(f"  {name:34}{wall:6.2f} s {cpu:6.2f} CPU-s {peak / 1e6:6.0f} MB")


def main(size=16384):
    with tempfile.TemporaryDirectory() as scratch:
        source, ours, theirs, graph = (Path(scratch, f"{name}.zarr") for name in "abcd")
        noisy_store(Path(scratch, "warm.zarr"), (256, 256), (128, 128))
        noisy_store(source, (size, size), (2048, 2048))
        for radius in (3, 5):
            whole_process(denoise(Path(scratch, "warm.zarr"), ours, radius, "--overwrite"))

        def peer(work, target, radius):
            return [sys.executable, "-c", _PEER.format(work=work), source, target, radius, ours]

        print(f"{size} x {size} uint16 in chunks of 2048 x 2048, radius 5")
        job, recipe, lazy = race(
            {
                ours: denoise(source, ours, 5),
                theirs: peer(_OPENCV, theirs, 5),
                graph: peer(_ONE_GRAPH, graph, 5),
            }
        )
        assert largest_difference(ours, theirs) <= 1, "OpenCV computes something else"
        assert largest_difference(ours, graph) == 0, "regions and one graph differ"
        show("bilatdask denoise", job)
        show("OpenCV under map_overlap", recipe)
        show("bd.bilateral under map_overlap", lazy)
        print(f"  speed against the OpenCV recipe: {recipe[0] / job[0]:.2f} x (aim: 1.8 or more)")

        print("Radius 3")
        job, copy = race({ours: denoise(source, ours, 3), theirs: peer("", theirs, 3)})
        assert largest_difference(source, theirs) == 0, "the copy is none"
        show("bilatdask denoise", job)
        show("Dask copy", copy)
        print(f"  time against a plain copy: {job[0] / copy[0]:.2f} x (aim: 1.5 or less)")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
