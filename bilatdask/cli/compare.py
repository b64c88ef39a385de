"""`bilatdask compare`."""

from typing import Any

import click

from bilatdask.batch.comparing.job import CompareJob
from bilatdask.cli import jobs, options

_EXAMPLES = """\b
Examples:
  bilatdask compare clean.png denoised.png --json
  bilatdask compare clean.zarr denoised.zarr --axes y,x --per-plane
  bilatdask compare clean/ denoised/ --csv scores.csv --report scores.html"""


@click.command("compare", epilog=_EXAMPLES)
@click.argument("reference", type=click.Path(readable=False))
@click.argument("image", type=click.Path(readable=False))
@click.option("--metrics", metavar="NAMES", help="Some of mse,psnr,snr,ssim,iqi. Default: all.")
@click.option(
    "--data-range",
    metavar="R",
    help="White minus black. Default: the range of the reference's type; for floats, its values'.",
)
@click.option("--win-size", type=int, metavar="N", help="The width of SSIM's box. Default: 7.")
@click.option("--gaussian-weights", is_flag=True, help="Give SSIM a Gaussian window, of sigma 1.5.")
@click.option("--iqi-win-size", type=int, metavar="N", help="Average IQI over boxes, such as 8.")
@click.option("--per-plane", is_flag=True, help="Also score each plane that --axes leaves.")
@click.option("--csv", type=click.Path(), help="Also write the scores as a table.")
@click.option("--report", type=click.Path(), help="Also write an HTML page.")
@options.reading_options
@options.axes_options
@jobs.cluster_options
@options.overwrite_option
@jobs.dry_run_option
@options.json_option
@jobs.quiet_option
def command(dry_run: bool, as_json: bool, quiet: bool, **values: Any) -> int:
    """Score IMAGE against a clean REFERENCE by MSE, PSNR, SNR, SSIM and IQI.

    IMAGE may be a folder or quoted glob. Its files are scored against those of the same name in
    a REFERENCE folder, or all against one image. Missing pixels are left out.
    """
    cluster = jobs.take_cluster(values)
    job = CompareJob.from_dict({**options.take(values, list(values)), "cluster": cluster})
    return jobs.carry_out(job, dry_run=dry_run, as_json=as_json, quiet=quiet)
