"""`bilatdask noise`."""

from typing import Any

import click

from bilatdask.batch.noise_job import NoiseJob
from bilatdask.cli import jobs, options
from bilatdask.quality.noise_model import KINDS

_EXAMPLES = """\b
Examples:
  bilatdask noise clean.png noisy.png --kind gaussian --sigma 25 --seed 0
  bilatdask noise clean.zarr noisy.zarr --kind poisson --gain 4 --kind salt --amount 0.01"""


@click.command("noise", epilog=_EXAMPLES)
@click.argument("input", metavar="IN", type=click.Path(readable=False))
@click.argument("output", metavar="OUT", type=click.Path(readable=False))
@click.option(
    "--kind",
    multiple=True,
    metavar="NAME",
    shell_complete=lambda _, __, start: [kind for kind in KINDS if kind.startswith(start)],
    help=f"{', '.join(KINDS)}. Repeat it for a chain. Default: gaussian.",
)
@click.option("--sigma", metavar="X", help="Gaussian deviation, in the image's units.")
@click.option(
    "--variance", metavar="X", help="Gaussian or speckle, on a 0..1 scale. Default: 0.01."
)
@click.option("--amount", metavar="X", help="Share of samples that impulses hit. Default: 0.05.")
@click.option("--gain", metavar="X", help="Poisson: the value of one photon. Default: 1.")
@click.option("--peak", metavar="N", help="Poisson: the photons at white.")
@click.option("--seed", metavar="N", help="One seed gives one image. Default: 0.")
@click.option("--data-range", metavar="R", help="White, or black,white. Default: the type's range.")
@click.option("--clip", is_flag=True, help="Keep values between black and white.")
@options.reading_options
@options.axes_options
@click.option("--dtype", metavar="TYPE", help="The output's type. Default: the input's.")
@click.option("--chunks", metavar="SIZES", help="The output's chunks, such as 2048,2048.")
@click.option("--compression", metavar="NAME", help="none, lz4, zstd or deflate.")
@click.option("--format", metavar="ENDING", help="For a folder: write tif, say. Default: as IN.")
@jobs.cluster_options
@options.overwrite_option
@jobs.dry_run_option
@options.json_option
@jobs.quiet_option
def command(dry_run: bool, as_json: bool, quiet: bool, **values: Any) -> int:
    """Add seeded noise to an image, or to a folder or quoted glob of images."""
    kinds = "+".join(values.pop("kind"))
    cluster = jobs.take_cluster(values)
    keys = options.take(values, list(values))
    job = NoiseJob.from_dict({**keys, "kind": kinds or "gaussian", "cluster": cluster})
    return jobs.carry_out(job, dry_run=dry_run, as_json=as_json, quiet=quiet)
