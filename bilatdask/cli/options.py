"""Flags that several commands share. Values stay text: the layers below read and check them."""

from collections.abc import Callable, Iterable
from typing import Any

import click

from bilatdask.chunked.frame import MODES
from bilatdask.filters.registry import METHODS, filter_class

Decorator = Callable[[Any], Any]

READING = ("dims", "variable", "series", "level", "stack")

_SHOWN = {
    "effort": "For auto: fast keeps to the plain bilateral filter. Default: normal.",
    "sigma_spatial": "Reach of the blur, in pixels or with a unit (0.5um). One value, or z,y,x.",
    "sigma_range": "Size of the differences to blur, in the image's units. Default: estimated.",
    "radius": "Reach of the window in pixels. Default: 2.5 x sigma-spatial.",
}


def _all(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parameter_names() -> list[str]:
    """The parameters of all methods."""
    names = dict.fromkeys(key for m in METHODS for key in filter_class(m).parameter_fields())
    return [*names, "stabilize"]


def take(values: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove these flags from a command's arguments, and return those that the user gave."""
    taken = {name: values.pop(name, None) for name in names}
    return {key: value for key, value in taken.items() if value is not None and value is not False}


def complete_method(context: Any, parameter: Any, start: str) -> list[str]:
    return [method for method in METHODS if method.startswith(start)]


def method_options(command: Any) -> Any:
    """--method, and a flag for every parameter of every method. Collect with `parameter_names`."""
    return _all(
        click.option(
            "--method",
            metavar="NAME",
            shell_complete=complete_method,
            help="Default: auto, or bilateral if parameters are given. "
            "'bilatdask methods NAME' lists the flags of each.",
        ),
        *(
            click.option(flag(name), metavar="X", hidden=name not in _SHOWN, help=_SHOWN.get(name))
            for name in parameter_names()
            if name != "stabilize"
        ),
        click.option(
            "--stabilize", is_flag=True, help="Even out noise that grows with brightness first."
        ),
    )(command)


# Collect with READING.
reading_options = _all(
    click.option("--dims", metavar="NAMES", help="Name the input's axes: zyxc; s is colour."),
    click.option("--variable", metavar="NAME", help="The array to read, in a file of several."),
    click.option(
        "--series", type=int, metavar="N", help="The image to read, in a file of several."
    ),
    click.option("--level", type=int, metavar="N", help="The pyramid level to read. Default: 0."),
    click.option("--stack", is_flag=True, help="Read a folder of slices as one volume."),
)

axes_options = _all(
    click.option("--axes", metavar="NAMES", help="The axes to filter: y,x goes plane by plane."),
    click.option("--channel-axis", metavar="AXIS", help="The axis of colours that share a weight."),
    click.option("--nodata", type=float, metavar="X", help="The value of missing pixels."),
)

# Collect with bilatdask.arrays.image.COMMON.
common_options = _all(
    axes_options,
    click.option(
        "--mode", type=click.Choice(MODES), metavar="MODE", help=f"Border: {', '.join(MODES)}."
    ),
    click.option("--dtype", metavar="TYPE", help="The output's type. Default: the input's."),
)

json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
overwrite_option = click.option("--overwrite", is_flag=True, help="Replace an existing output.")
