"""`bilatdask methods`."""

import json
from typing import Any

import click

from bilatdask.cli import options
from bilatdask.filters.registry import METHODS, describe_method


@click.command(
    "methods", epilog="\b\nExamples:\n  bilatdask methods\n  bilatdask methods bilateral"
)
@click.argument("name", required=False, shell_complete=options.complete_method)
@options.json_option
def command(name: str | None, as_json: bool) -> None:
    """List the methods, or the parameters of the one that is named."""
    found: Any = describe_method(name) if name else [describe_method(one) for one in METHODS]
    if as_json:
        click.echo(json.dumps(found, indent=2))
        return
    page = click.get_current_context().make_formatter()
    if name:
        page.write_text(f"{found['name']}: {found['summary']}")
        with page.section("Parameters"):
            page.write_dl([_row(key, entry) for key, entry in found["parameters"].items()])
    else:
        page.write_dl([(method["name"], method["summary"]) for method in found])
        page.write_paragraph()
        page.write_text("'bilatdask methods NAME' lists a method's parameters.")
    click.echo(page.getvalue(), nl=False)


def _row(key: str, entry: dict[str, Any]) -> tuple[str, str]:
    values = "|".join(map(str, entry["choices"])) or "X"
    default = "" if entry["default"] is None else f" Default: {entry['default']}."
    return f"{options.flag(key)} {values}", entry["description"] + default
