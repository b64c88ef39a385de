"""`bilatdask info`."""

import json
from typing import Any

import click

from bilatdask.cli import options


@click.command(epilog="\b\nExample:\n  bilatdask info cells.ome.tif --axes y,x")
@click.argument("path", metavar="IN")
@options.reading_options
@options.axes_options
@options.json_option
def command(path: str, as_json: bool, **flags: Any) -> None:
    """Show what is understood of a file, and what would be filtered. No pixel is read."""
    from bilatdask.formats.registry import open_source
    from bilatdask.formats.summary import as_text, summarise

    common = options.take(flags, ("axes", "channel_axis", "nodata"))
    reading = options.take(flags, options.READING)
    if common.get("channel_axis", "").removeprefix("-").isdecimal() and "dims" not in reading:
        reading["channel_axis"] = int(common["channel_axis"])
    facts = summarise(open_source(path, **reading), **common)
    click.echo(json.dumps(facts, indent=2) if as_json else as_text(facts))
