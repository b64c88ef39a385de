"""`bilatdask demo`."""

import click

from bilatdask.batch.demo import run_demo
from bilatdask.cli import jobs, options
from bilatdask.cli.progress import ConsoleProgress


@click.command("demo", epilog="\b\nExample:\n  bilatdask demo demo/")
@click.argument("folder", metavar="OUTDIR", type=click.Path(readable=False))
@options.overwrite_option
@options.json_option
def command(folder: str, overwrite: bool, as_json: bool) -> None:
    """Add noise to a picture that scikit-image ships, and remove it with no parameter given.

    OUTDIR gets the noisy and the denoised Zarr store, a before-and-after PNG and an HTML report.
    """
    jobs.show(run_demo(folder, ConsoleProgress(), overwrite=overwrite), as_json)
