"""The demonstration: a real picture with noise, through the chunked path, with no parameter."""

import os

from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.batch.job import Outcome, located
from bilatdask.batch.progress import Progress
from bilatdask.errors import InputError

_FILES = {
    "picture": "before-and-after.png",
    "report": "report.html",
    "noisy": "noisy.zarr",
    "denoised": "denoised.zarr",
}
_SIGMA = 25
_CHUNKS = (200, 200, 3)


def run_demo(folder: str, progress: Progress, *, overwrite: bool = False) -> Outcome:
    """Add noise to scikit-image's coffee picture, denoise it from Zarr to Zarr, and show both."""
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder} is a file. Name a folder for the demo to write in.")
    paths = {role: located(name, folder) for role, name in _FILES.items()}
    for path in paths.values():
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Give --overwrite, or another folder.")

    import xarray as xr
    from skimage import data

    import bilatdask as bd
    from bilatdask.report.crops import Pair
    from bilatdask.report.figures import before_after_png

    clean = xr.DataArray(data.coffee(), dims=("y", "x", "s"))
    noisy = bd.add_noise(clean, "gaussian", sigma=_SIGMA, seed=0)
    bd.save(noisy, paths["noisy"], chunks=_CHUNKS, overwrite=overwrite)
    job = DenoiseJob(
        input=paths["noisy"],
        output=paths["denoised"],
        report=paths["report"],
        chunks=_CHUNKS,
        overwrite=overwrite,
    )
    outcome = job.run(progress)
    denoised = bd.open(paths["denoised"]).compute()

    before, after = (float(bd.metrics.psnr(clean, image)) for image in (noisy, denoised))
    pair = Pair(f"PSNR (dB) {before:.2f}", noisy.values, denoised.values, facts={"psnr": after})
    before_after_png(paths["picture"], pair, residual=False)
    summary = (
        f"{outcome.summary}\n"
        f"Against the clean picture, PSNR rose from {before:.1f} to {after:.1f} dB.\n"
        f"Look at {paths['picture']}\n    and {paths['report']}"
    )
    return Outcome(summary, {**outcome.details, **paths, "psnr_before": before, "psnr": after})
