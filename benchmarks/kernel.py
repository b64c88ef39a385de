"""The exact bilateral filter against OpenCV and SimpleITK: one thread against one thread."""

import argparse
import os
import subprocess
import sys
from functools import partial
from statistics import geometric_mean

import cv2
import numpy as np

import bilatdask as bd
from benchmarks.samples import noisy_picture
from benchmarks.timing import race
from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import cpu_features, kernel

SIZE = 2048
HEADLINE_RADII = (2, 3, 5, 9, 15)
# Name -> dtype, colour, and the factor on values and sigmas.
CASES = {
    "float32": ("f4", False, 1),
    "uint8": ("u1", False, 1),
    "uint16": ("u2", False, 257),
    "float32-rgb": ("f4", True, 1),
    "uint8-rgb": ("u1", True, 1),
}
# For a pair of grey pixels, a multiply-add counting two: 1 for the difference, 4 for the exponent,
# 7 for its power, and 3 for the sums of each pixel.
OPERATIONS_PER_PAIR = 18


def _opencv(image, radius, sigma_range, sigma_spatial):
    if image.dtype != np.uint16:
        return cv2.bilateralFilter(image, 2 * radius + 1, sigma_range, sigma_spatial)
    result = _opencv(image.astype(np.float32), radius, sigma_range, sigma_spatial)
    return np.rint(result, out=result).astype(np.uint16)


def _times(image, radius, sigma_range, unit, rounds):
    """Our time and OpenCV's, once their results are seen to agree."""
    sigmas = {"sigma_range": sigma_range * unit, "sigma_spatial": radius / 2}
    color = {"channel_axis": -1, "color_distance": "l1"} if image.ndim == 3 else {}
    ours = partial(bd.bilateral, image, radius=radius, **sigmas, **color)
    theirs = partial(_opencv, image, radius, **sigmas)
    difference = np.abs(ours().astype(np.float32) - theirs()).max()
    assert difference <= max(0.05 * unit, image.dtype.kind == "u"), difference
    return race(ours, theirs, rounds=rounds if radius > 5 else 4 * rounds)


def against_opencv(cases, radii, sigma_range, rounds):
    """Print a table of ratios. Returns our times, by case and radius."""
    print(f"\nSpeed as a multiple of OpenCV's, {SIZE} x {SIZE}, sigma_range {sigma_range:g}")
    headline = set(HEADLINE_RADII) <= set(radii)
    print(f"{'radius':<12}", *(f"{r:5}" for r in radii), f" mean of {HEADLINE_RADII}" * headline)
    times = {}
    for case in cases:
        dtype, color, unit = CASES[case]
        image = (noisy_picture(SIZE, color=color) * unit).astype(dtype)
        ratios = {}
        for radius in radii:
            times[case, radius], theirs = _times(image, radius, sigma_range, unit, rounds)
            ratios[radius] = theirs / times[case, radius]
        mean = [geometric_mean(ratios[r] for r in HEADLINE_RADII)] if headline else []
        print(f"{case:<12}", *(f"{x:5.2f}" for x in [*ratios.values(), *mean]), flush=True)
    return times


def against_simpleitk():
    import SimpleITK as sitk

    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    volume = noisy_picture(1024).reshape(8, 128, 8, 128).swapaxes(1, 2).reshape(64, 128, 128)
    # SimpleITK's window is a cube of radius ceil(2.5 sigma). It drops weights past 4 sigma_range.
    ours = partial(
        bd.bilateral, volume, sigma_spatial=1.2, sigma_range=80, window="square", mode="nearest"
    )
    theirs = partial(sitk.Bilateral, sitk.GetImageFromArray(volume), 1.2, 80, 10_000)
    assert np.abs(ours() - sitk.GetArrayFromImage(theirs())).max() < 0.05
    mine, other = race(ours, theirs, rounds=2)
    print(f"\n64 x 128 x 128 float32, 7 x 7 x 7 window: {other / mine:.0f} x SimpleITK")


def peak_operations():
    """Float32 operations a second in a loop of nothing but independent multiply-adds."""
    n, registers, turns = v.lanes(np.float32), 12, 20_000_000

    @kernel
    def spin(values, factor):
        x = v.load_planes(values, 0, n, registers, n)
        for _ in range(turns):
            x = v.fma(x, factor, factor)
        v.store_planes(values, 0, n, x)

    run = partial(spin, np.ones(n * registers, np.float32), np.float32(0.75))
    run()
    return 2 * n * registers * turns / race(run)[0]


def print_rates(times):
    peak = peak_operations()
    print(f"\nfloat32: million pixels a second, and share of the peak of {peak / 1e9:.0f} GFLOP/s")
    for (case, radius), seconds in times.items():
        if case == "float32" and radius in HEADLINE_RADII:
            y, x = np.ogrid[-radius : radius + 1, -radius : radius + 1]
            pairs = np.count_nonzero(y**2 + x**2 <= radius**2) // 2
            rate = SIZE**2 / seconds
            share = rate * pairs * OPERATIONS_PER_PAIR / peak
            print(f"radius {radius:2}: {rate / 1e6:6.1f} {share:5.0%}")


def held_to_avx2():
    """Both libraries choose their instructions as they load, so this takes a new process."""
    features = [f"-{one[1:]}" if "512" in one else one for one in cpu_features().split(",")]
    held = {
        "NUMBA_CPU_FEATURES": ",".join(features),
        "OPENCV_CPU_DISABLE": "AVX512F,AVX512-COMMON,AVX512-SKX,AVX512-CLX,AVX512-ICL",
        "OPENCV_IPP": "avx2",
    }
    print("\nBoth sides held to AVX2", flush=True)
    command = [sys.executable, "-m", "benchmarks.kernel", "headline"]
    subprocess.run(command, env=os.environ | held, check=True)


def main(arguments=()):
    parts = ["radii", "small-sigma", "3d", "avx2"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["headline", *parts], help="default: all")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rounds", type=int, default=2)
    asked = parser.parse_args(arguments)
    cv2.setNumThreads(1)
    print(f"OpenCV {cv2.__version__}, IPP {cv2.ipp.useIPP() and cv2.ipp.getIppVersion()}")
    table = partial(against_opencv, asked.cases, rounds=asked.rounds)
    run = {
        "headline": lambda: print_rates(table((1, *HEADLINE_RADII), 30)),
        "radii": lambda: print_rates(table(range(1, 16), 30)),
        "small-sigma": lambda: table(range(1, 16), 0.015),
        "3d": against_simpleitk,
        "avx2": lambda: "+avx512f" in cpu_features() and held_to_avx2(),
    }
    for part in [asked.part] if asked.part else parts:
        run[part]()


if __name__ == "__main__":
    main(sys.argv[1:])
