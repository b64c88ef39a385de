"""2,000 PNGs of 512 x 512, beside a script that runs OpenCV in one process for each core.

Give a smaller count as an argument.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import cv2
import numpy as np

from benchmarks.job import race, show
from benchmarks.samples import noisy_picture
from benchmarks.stores import program
from benchmarks.timing import whole_process

_RADIUS, _SIGMA_SPATIAL, _SIGMA_RANGE = 3, 1.8, 30
_DISTINCT = 50
_SCRIPT = f"""
import multiprocessing, os, sys
import cv2

def smooth(name):
    cv2.setNumThreads(1)
    image = cv2.imread(os.path.join(sys.argv[1], name), cv2.IMREAD_UNCHANGED)
    result = cv2.bilateralFilter(image, {2 * _RADIUS + 1}, {_SIGMA_RANGE}, {_SIGMA_SPATIAL})
    cv2.imwrite(os.path.join(sys.argv[2], name), result)

if __name__ == "__main__":
    os.makedirs(sys.argv[2])
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    with multiprocessing.Pool(cores) as pool:
        pool.map(smooth, os.listdir(sys.argv[1]), chunksize=16)
"""


def _png_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob("*.png"))


def main(count=2000):
    with tempfile.TemporaryDirectory() as scratch:
        source, ours, theirs, script = (Path(scratch, name) for name in ("in", "a", "b", "cv.py"))
        source.mkdir()
        script.write_text(_SCRIPT)
        for index in range(count):
            if index < _DISTINCT:
                cv2.imwrite(source / f"{index}.png", noisy_picture(512, seed=index).astype("u1"))
            else:
                shutil.copy(source / f"{index % _DISTINCT}.png", source / f"{index}.png")
        flags = ["--radius", _RADIUS, "--sigma-spatial", _SIGMA_SPATIAL]
        flags += ["--sigma-range", _SIGMA_RANGE, "--quiet"]
        command = [*program(), "denoise"]
        whole_process([*command, source / "0.png", Path(scratch, "warm.png"), *flags])
        job, peer = race(
            {
                ours: [*command, source, ours, *flags],
                theirs: [sys.executable, script, source, theirs],
            }
        )
        for index in (0, count - 1):
            one, other = (cv2.imread(folder / f"{index}.png") for folder in (ours, theirs))
            assert np.abs(one.astype(int) - other).max() <= 1, "OpenCV computes something else"
        print(f"{count:,} grey PNGs of 512 x 512, radius {_RADIUS}")
        show("bilatdask denoise", job)
        show("OpenCV script", peer)
        print(f"  size of our files: {_png_bytes(ours) / _png_bytes(theirs):.2f} x theirs")
        print(f"  speed against the script: {peer[0] / job[0]:.2f} x (aim: 1 or more)")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
