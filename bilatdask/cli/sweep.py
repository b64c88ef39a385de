"""`bilatdask sweep`."""

from typing import Any

import click

from bilatdask.arrays.image import COMMON
from bilatdask.batch.clusters.cluster import Cluster
from bilatdask.batch.job_file import load_job
from bilatdask.batch.sweeps.job import SweepJob
from bilatdask.cli.jobs import (
    carry_out,
    cluster_options,
    dry_run_option,
    quiet_option,
    take_cluster,
)
from bilatdask.cli.options import (
    READING,
    common_options,
    flag,
    json_option,
    overwrite_option,
    parameter_names,
    reading_options,
    take,
)
from bilatdask.errors import InputError

_KEYS = ("reference", "guide", "metrics", "data_range", "optimizer", "budget", "seed", "overwrite")

_EXAMPLES = """\b
Examples:
  bilatdask sweep noisy.tif out --reference clean.tif --grid sigma_range=10,20,40 --radius 3
  bilatdask sweep clean/ out --noise gaussian:sigma=10,25 --method bilateral,median,wavelet
"""


def _fixed_options(command: Any) -> Any:
    for name in parameter_names():
        command = click.option(flag(name), metavar="X", hidden=True)(command)
    return command


@click.command(epilog=_EXAMPLES)
@click.argument("source", metavar="IN")
@click.argument("output", metavar="OUTDIR")
@click.option("--method", multiple=True, metavar="NAMES", help="One or more. Default: bilateral.")
@click.option(
    "--grid",
    multiple=True,
    metavar="NAME=VALUES",
    help="A parameter and its values: 10,20,40 or 1..5 or lin:10:50:5 or log:1:100:7. Repeat it.",
)
@click.option("--reference", metavar="PATH", help="The clean image, or a folder of them.")
@click.option(
    "--noise",
    multiple=True,
    metavar="SPEC",
    help="Add noise to a clean IN: gaussian:sigma=10,25 or salt-pepper:amount=0.1. Repeat it.",
)
@click.option(
    "--metrics",
    metavar="NAMES",
    help="Of psnr, ssim, mse, snr, iqi, sure, masked; the first ranks. "
    "Default: psnr,ssim, or with no clean image, sure.",
)
@click.option("--data-range", type=float, metavar="X", help="White minus black, for PSNR and SSIM.")
@click.option("--optimizer", metavar="NAME", help="Search a large grid: halving or pollination.")
@click.option("--budget", type=int, metavar="N", help="The optimizer's work, in candidates.")
@click.option("--seed", type=int, metavar="N", help="Of the noise and the optimizer. Default: 0.")
@click.option("--guide", metavar="PATH", help="The image whose edges guide the filter.")
@click.option("--job", metavar="FILE", help="Take all other settings from a sweep's job file.")
@_fixed_options
@reading_options
@common_options
@cluster_options
@overwrite_option
@dry_run_option
@json_option
@quiet_option
def command(source: str, output: str, job: str | None, **values: Any) -> int:
    """Score methods and parameters on an image or a folder, and find the best.

    OUTDIR gets results.csv, results.zarr, report.html, and best.toml for 'bilatdask run'. The same
    command resumes, and a wider grid computes only its new points. A parameter given as a flag of
    'bilatdask denoise', such as --radius 3, stays fixed.
    """
    shown = {name: values.pop(name) for name in ("dry_run", "as_json", "quiet")}
    keys = {"input": source, "output": output, **take(values, (*_KEYS, *READING, *COMMON))}
    methods = [name for word in values.pop("method") for name in word.split(",")]
    if methods:
        keys["method"] = methods if len(methods) > 1 else methods[0]
    if noise := values.pop("noise"):
        keys["noise"] = list(noise)
    grid, cluster = _read_grid(values.pop("grid")), take_cluster(values)
    fixed = take(values, parameter_names())
    if job is None:
        keys |= {"grid": grid, "fixed": fixed, "cluster": cluster}
        return carry_out(SweepJob(**keys), **shown)

    base = load_job(job)
    if not isinstance(base, SweepJob):
        raise InputError(f'{job} is a {base.job} job. --job takes one with job = "sweep".')
    grid, fixed = _over(base.grid, grid, fixed), _over(base.fixed, fixed, grid)
    moved = base.cluster.kind not in (None, cluster.get("kind", base.cluster.kind))
    place = (Cluster() if moved else base.cluster).replace(**cluster)  # Sizes are for one place.
    return carry_out(base.replace(**keys, grid=grid, fixed=fixed, cluster=place), **shown)


def _read_grid(words: tuple[str, ...]) -> dict[str, str]:
    grid: dict[str, str] = {}
    for word in words:
        key, equals, values = word.partition("=")
        name = key.strip().replace("-", "_")
        if not (name and equals):
            raise InputError(f"--grid takes NAME=VALUES, such as sigma_range=10,20; got {word!r}.")
        grid[name] = f"{grid[name]},{values}" if name in grid else values
    return grid


def _over(table: dict[str, Any], flags: dict[str, Any], moved: dict[str, Any]) -> dict[str, Any]:
    """A job file's table under the flags, less the parameters that they move to the other table."""
    return {**{key: value for key, value in table.items() if key not in moved}, **flags}
