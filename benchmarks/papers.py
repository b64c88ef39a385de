"""The tables of docs/papers.md: the job files of jobs/papers, run as they are.

Where the sample images are at hand, the papers' own chirp and Barbara are scored too.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

import bilatdask as bd
from benchmarks.samples import FOLDER

JOBS = Path(__file__).resolve().parents[1] / "jobs" / "papers"
CHIRP, BARBARA = FOLDER / "clean/qcirchirp.bmp", FOLDER / "clean/set12/09_barbara.png"

# Job, another input, rows, columns, and the scores to show. All else is averaged.
TABLES = [
    ("rahman-comparison", CHIRP, "method", "noise", ["psnr", "ssim"]),
    ("rahman-comparison", None, ["image", "method"], "noise", ["psnr", "ssim"]),
    ("rahman-sigmas", CHIRP, ["noise", "sigma_spatial"], "sigma_range", ["psnr"]),
    ("rahman-sigmas", None, ["noise", "sigma_spatial"], "sigma_range", ["psnr"]),
    ("huang-fuh", None, "method", "noise", ["snr", "seconds"]),
    ("barmaimon-series", None, "candidate", "noise", ["psnr", "ssim", "seconds"]),
    ("barmaimon-nl-means", None, "candidate", "noise", ["psnr", "ssim"]),
    ("sirisha-noise", BARBARA, "method", "noise", ["psnr", "iqi"]),
    ("sirisha-noise", None, "method", "noise", ["psnr", "seconds"]),
    ("sirisha-wavelets", None, ["threshold", "wavelet"], "noise", ["psnr"]),
    ("review-iteration", None, ["iterations", "sigma_spatial"], "sigma_range", ["psnr"]),
    ("review-separation", None, "candidate", "image", ["mse", "ssim"]),
]
_NOT_SETTINGS = ["image", "noise", "psnr", "ssim", "snr", "iqi", "mse", "seconds", "data_range"]


def scores_of(job, image):
    with tempfile.TemporaryDirectory() as folder:
        bd.run(JOBS / f"{job}.toml", output=folder, **({"input": image} if image else {}))
        table = pd.read_csv(Path(folder, "results.csv"))
    settings = table.drop(columns=_NOT_SETTINGS, errors="ignore")
    table["candidate"] = [" ".join(map(str, row.dropna())) for _, row in settings.iterrows()]
    return table


def main():
    for job, image, rows, columns, names in TABLES:
        if (image and not image.exists()) or (sys.argv[1:] and job not in sys.argv[1:]):
            continue
        table = scores_of(job, image)
        for name in names:
            print(f"\n{job} on {image.name if image else 'its own pictures'}: {name}")
            shown = table.pivot_table(name, rows, columns, sort=False)
            if job == "huang-fuh":
                shown["sum"] = shown.sum(axis=1)
            digits = 2 if name in ("psnr", "snr", "mse") else 4
            print(shown.to_string(float_format=f"%.{digits}f", na_rep=""))


if __name__ == "__main__":
    main()
