"""`bilatdask tune`."""

import json
import shlex
from tempfile import TemporaryDirectory
from typing import Any

import click

from bilatdask.batch.denoising.inputs import open_inputs
from bilatdask.batch.denoising.job import DenoiseJob
from bilatdask.chunked.passes import run_passes
from bilatdask.cli import options
from bilatdask.search.tune import Request

_EXAMPLES = """\b
Examples:
  bilatdask tune noisy.tif
  bilatdask tune stack.zarr --method bilateral --axes y,x
  bilatdask tune noisy.tif --method nl-means --radius 5 --json"""


@click.command("tune", epilog=_EXAMPLES)
@click.argument("input", metavar="IN", type=click.Path(readable=False))
@options.method_options
@options.reading_options
@options.axes_options
@options.json_option
def command(input: str, as_json: bool, **values: Any) -> None:
    """Find the best method and parameters from the noisy image alone.

    It reads a fixed sample of the image, says what noise it found, and prints the command that
    applies its choice. With --method, it tunes only that method, and holds fixed any parameters
    that are given. --effort fast keeps to the plain bilateral filter.
    """
    request = Request.of(values.pop("method"), options.take(values, options.parameter_names()))
    keys = options.take(values, list(values))
    inputs = open_inputs(DenoiseJob(input=input, output="OUT", **keys))
    passes = request.passes(inputs.layout.frame)
    with TemporaryDirectory(prefix="bilatdask-") as folder:
        read = inputs.staged(folder).pixels().read
        tuning = request.result(run_passes(passes, request.method, inputs.layout, read))
        del read  # Windows cannot remove a staged copy that is still mapped.

    words = ["bilatdask", "denoise", input, "OUT", *tuning.flags]
    for key, value in keys.items():
        words += [options.flag(key)] if value is True else [options.flag(key), str(value)]
    if as_json:
        click.echo(json.dumps({**tuning.to_dict(), "command": shlex.join(words)}, indent=2))
    else:
        click.echo(f"{tuning}\n{shlex.join(words)}")
