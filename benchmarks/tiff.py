"""A 4 GB TIFF, tiled or in one-row strips, filtered to TIFF, beside the same job between Zarrs."""

import argparse
import itertools
import resource
import shutil
import sys
import tempfile
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
import zarr

import bilatdask as bd
from benchmarks.samples import noisy_picture
from benchmarks.timing import whole_process

PERIOD, TILE = 1024, 512
FILTER = ("--sigma-spatial", 1.8, "--radius", 5, "--sigma-range", 3000)
TIFF_JOBS = {"tiled": "tiled TIFF to TIFF", "strips": "one-row strips to TIFF"}
ZARR_CODECS = {
    "none": None,
    "zstd": zarr.codecs.ZstdCodec(level=1),
    "deflate": zarr.codecs.GzipCodec(level=1),
}


def write_zarr(path, picture, side, codec):
    """The picture repeats, so one chunk is encoded and the others are copies of its file."""
    chunks, compressors = picture.shape, ZARR_CODECS[codec]
    array = zarr.create_array(
        path, shape=(side, side), dtype=picture.dtype, chunks=chunks, compressors=compressors
    )
    array[:PERIOD, :PERIOD] = picture
    for row, column in itertools.product(range(side // PERIOD), repeat=2):
        if row or column:
            (path / f"c/{row}").mkdir(exist_ok=True)
            shutil.copyfile(path / "c/0/0", path / f"c/{row}/{column}")


def write_tiff(path, picture, side, codec, tiled):
    def encoded(values):
        data = values.tobytes()
        return data if codec == "none" else getattr(imagecodecs, f"{codec}_encode")(data, 1)

    repeats = side // PERIOD
    if tiled:
        starts = range(0, PERIOD, TILE)
        rows = [[encoded(picture[y : y + TILE, x : x + TILE]) for x in starts] for y in starts]
        segments = [tile for row in rows for tile in row * repeats]
    else:
        # Each stretch of a row is another row of the picture: a repeat would compress too well.
        segments = [encoded(row) for row in wide_band(picture, repeats)]
    tifffile.imwrite(
        path,
        iter(segments * repeats),
        shape=(side, side),
        dtype=picture.dtype,
        bigtiff=True,
        compression={"deflate": "zlib"}.get(codec, codec),
        **({"tile": (TILE, TILE)} if tiled else {"rowsperstrip": 1}),
    )


def wide_band(picture, repeats):
    """The first stretch is the picture itself, so all three inputs agree there."""
    return np.hstack([np.roll(picture, -17 * step, axis=0) for step in range(repeats)])


def run(source, target, codec):
    """Wall time, CPU time, peak memory, and a corner of the result. Both files are removed."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "bilatdask", "denoise", source, target, *FILTER]
    seconds, peak = whole_process([*command, "--compression", codec, "--quiet"])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    corner = bd.open(target)[-1100:, :1000].values
    for path in (source, target):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    cpu = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return seconds, cpu, peak, corner


def main(arguments=()):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--codec", choices=list(ZARR_CODECS), default="zstd")
    parser.add_argument("--only", choices=list(TIFF_JOBS), help="time one kind of TIFF")
    options = parser.parse_args(arguments)
    side = PERIOD * max(2, int(np.ceil((options.gigabytes * 1e9 / 2) ** 0.5 / PERIOD)))
    picture = (noisy_picture(PERIOD) * 200).astype(np.uint16)
    bd.bilateral(picture, sigma_spatial=1.8, radius=5, sigma_range=3000)  # Compiles the kernel.
    print(f"{side} x {side} uint16 ({2 * side**2 / 1e9:.1f} GB), radius 5, codec {options.codec}")
    print(f"{'job':<24}{'seconds':>8}{'x Zarr':>8}{'CPU x':>8}{'peak GB':>9}")
    jobs = [label for kind, label in TIFF_JOBS.items() if options.only in (None, kind)]
    with tempfile.TemporaryDirectory() as name:
        folder, first = Path(name), None
        for label in ("Zarr to Zarr", *jobs):
            ending = "tif" if "TIFF" in label else "zarr"
            source = folder / f"in.{ending}"
            if ending == "zarr":
                write_zarr(source, picture, side, options.codec)
            else:
                write_tiff(source, picture, side, options.codec, "tiled" in label)
            seconds, cpu, peak, corner = result = run(
                source, folder / f"out.{ending}", options.codec
            )
            first = first or result
            np.testing.assert_array_equal(corner, first[3])
            ratios = f"{seconds / first[0]:>8.2f}{cpu / first[1]:>8.2f}"
            print(f"{label:<24}{seconds:>8.1f}{ratios}{peak / 1e9:>9.2f}")


if __name__ == "__main__":
    main(sys.argv[1:])
