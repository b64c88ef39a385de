"""`bilatdask denoise`."""

from typing import Any

import click

from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.cli import jobs, options
from bilatdask.filters.registry import make_filter

_EXAMPLES = """\b
Examples:
  bilatdask denoise noisy.tif clean.tif
  bilatdask denoise stack.zarr clean.ome.zarr --sigma-spatial 1.5 --sigma-range 40
  bilatdask denoise photos/ cleaned/ --share-tuning --report cleaned.html
  bilatdask denoise big.zarr clean.zarr --cluster slurm --workers 40 --dry-run"""


@click.command("denoise", epilog=_EXAMPLES)
@click.argument("input", metavar="IN", type=click.Path(readable=False))
@click.argument("output", metavar="OUT", type=click.Path(readable=False))
@options.method_options
@click.option("--guide", type=click.Path(), help="An image whose edges to keep, in place of IN's.")
@options.reading_options
@options.common_options
@click.option("--chunks", metavar="SIZES", help="The output's chunks, such as 2048,2048.")
@click.option("--compression", metavar="NAME", help="none, lz4, zstd or deflate.")
@click.option("--residual", type=click.Path(), help="Also write IN minus OUT, with its sign.")
@click.option("--report", type=click.Path(), help="Also write a before-and-after HTML page.")
@click.option("--format", metavar="ENDING", help="For a folder: write tif, say. Default: as IN.")
@click.option("--share-tuning", is_flag=True, help="For a folder: tune once, for all its images.")
@jobs.cluster_options
@jobs.part_option
@options.overwrite_option
@jobs.dry_run_option
@options.json_option
@jobs.quiet_option
def command(dry_run: bool, as_json: bool, quiet: bool, **values: Any) -> int:
    """Remove noise from an image, or from a folder or quoted glob of images.

    OUT's ending picks its format. It appears only when whole. If a run is stopped, the same
    command goes on from there.
    """
    method, parameters = values.pop("method"), options.take(values, options.parameter_names())
    if method is None and values["guide"]:
        method = "bilateral"
    cluster = Cluster(**jobs.take_cluster(values))
    keys = options.take(values, list(values))
    job = DenoiseJob(**keys, filter=make_filter(method, **parameters), cluster=cluster)
    return jobs.carry_out(job, dry_run=dry_run, as_json=as_json, quiet=quiet)
