"""`bilatdask status`."""

import click

from bilatdask.cli import jobs, options


@click.command("status", epilog="\b\nExample:\n  bilatdask status clean.zarr")
@click.argument("output", metavar="OUT", type=click.Path(readable=False))
@options.json_option
def command(output: str, as_json: bool) -> None:
    """Show how far the job that writes OUT has come: running, stopped or finished."""
    from bilatdask.batch.status import status

    jobs.show(status(output), as_json)
