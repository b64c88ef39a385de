"""Each file of jobs/papers runs as it is, and gives what docs/papers.md says of it."""

from pathlib import Path

import pytest
import xarray as xr

import bilatdask as bd
from tests.batch.jobs import cli, names
from tests.batch.sweeps import no_page  # noqa: F401
from tests.search.scenes import scene

ROOT = Path(__file__).resolve().parents[2]
JOBS = ROOT / "jobs" / "papers"


def rahman_comparison(found):
    psnr = found.psnr.sel(noise=["salt-pepper amount=0.1", "gaussian variance=0.1"])
    lead = psnr.sel(filter="bilateral 3, 70") - psnr.sel(filter="gaussian 3, 70")
    assert (lead.sel(image="chirp") > 1).all() and (lead.sel(image="camera") < -1).all()


def rahman_sigmas(found):
    his = found.psnr.sel(sigma_spatial=[30, 80, 130], sigma_range=[30, 80, 130])
    assert (his.max("sigma_spatial") - his.min("sigma_spatial") < 0.05).all()
    assert (found.psnr.max("sigma_range").idxmax("sigma_spatial") == 1).all()


def huang_fuh(found):
    total = found.snr.sum("noise").squeeze().to_series().sort_values(ascending=False)
    assert list(total.index[:3]) == ["median, then box", "median", "hybrid"]
    assert len(total) == 14 + 1 and total["hybrid"] > 2 * total["bilateral"]


def barmaimon_series(found):
    spatial, ranged = (found.psnr.sel(filter=f"{name} series") for name in ("spatial", "range"))
    assert spatial.max() - spatial.min() < 0.01 and ranged.max() - ranged.min() > 2


def barmaimon_nl_means(found):
    best = found.psnr.max(["sigma_range", "sigma_spatial"])
    order = ["nl-means", "bilateral, tuned", "gaussian", "bilateral"]
    assert (best.sel(filter=order).diff("filter") < 0).all()


def sirisha_noise(found):
    psnr = found.psnr.mean("image")
    assert (psnr.sel(filter="bilateral-wavelet") > psnr.sel(filter=["guided", "bilateral"])).all()
    assert (psnr.sel(filter="guided") > psnr.sel(filter="noisy") + 4).all()


def sirisha_wavelets(found):
    soft = found.psnr.sel(threshold="soft")
    assert (soft > found.psnr.sel(threshold="hard") - 0.02).all()
    assert (abs(soft - soft.sel(wavelet="db8")) < 0.5).all()


def review_iteration(found):
    once = found.psnr.sel(iterations=1)
    assert once.max() - once.sel(sigma_range=39).max() < 0.2
    best = found.psnr.sel(sigma_spatial=2).idxmax("sigma_range")
    assert (best.sel(iterations=4) < best.sel(iterations=1)).all()


def review_separation(found):
    bilateral = found.mse.sel(filter="bilateral")
    assert (bilateral < found.mse.sel(filter="gaussian")).all()
    assert (bilateral.diff("sigma_range") > 0).all()


@pytest.mark.usefixtures("no_page")
@pytest.mark.parametrize("job", sorted(JOBS.glob("*.toml")), ids=lambda job: job.stem)
def test_a_papers_job_gives_what_the_page_says(job, here):
    assert cli("run", job, "--output", "out") == 0
    globals()[job.stem.replace("-", "_")](xr.open_zarr("out/results.zarr").load())
    assert job.name in (ROOT / "docs/papers.md").read_text()
    assert bd.run("out/best.toml").details and names("out/denoised")


def test_a_papers_job_runs_on_any_folder(here):
    Path("mine").mkdir()
    bd.save(scene()[0], "mine/a.png")
    assert cli("run", JOBS / "barmaimon-nl-means.toml", "--input", "mine", "--output", "out") == 0
    assert list(xr.open_zarr("out/results.zarr").image.values) == ["a.png"]
    assert "bilateral, tuned" in Path("out/report.html").read_text()
