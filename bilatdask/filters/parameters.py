"""The kinds of parameter that filters share. Each also reads the text of a command line."""

from collections.abc import Callable
from math import ceil, isfinite, prod
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from bilatdask import limits
from bilatdask.chunked.frame import Frame, metres, split_length
from bilatdask.errors import InputError


def measured() -> Any:
    """Declare a field that a pass fills in. It is stored with a job, and is no parameter."""
    return Field(default=None, repr=False)


def _number(value: Any) -> float:
    try:
        if isinstance(value, bool):
            raise TypeError
        return float(value)
    except (TypeError, ValueError):
        raise ValueError("must be a number") from None


def _positive(value: Any) -> float:
    number = _number(value)
    if not number > 0:
        raise ValueError("must be positive")
    if not isfinite(number):
        raise ValueError("must be finite")
    return number


def _length(value: Any) -> float | str:
    if not isinstance(value, str):
        return _positive(value)
    try:
        number, unit = split_length(value)
    except ValueError:
        return _positive(value)
    if unit in ("", "px"):
        return _positive(number)
    if metres(unit) is None:
        raise ValueError("must be in pixels or a unit of length such as nm, um, mm or m")
    return f"{_positive(number)!r}{unit}"


def _radius(value: Any) -> int:
    number = _number(value)
    if not (number.is_integer() and 0 <= number <= limits.MAX_RADIUS):
        raise ValueError(f"must be a whole number from 0 to {limits.MAX_RADIUS}")
    return int(number)


def _one_or_each(convert: Callable[[Any], Any]) -> BeforeValidator:
    def read(value: Any) -> Any:
        if isinstance(value, str) and "," in value:
            value = value.split(",")
        if isinstance(value, list | tuple):
            return tuple(map(convert, value))
        return convert(value)

    return BeforeValidator(read)


Positive = Annotated[float, BeforeValidator(_positive)]
Lengths = Annotated[float | str | tuple[float | str, ...], _one_or_each(_length)]
Radii = Annotated[int | tuple[int, ...], _one_or_each(_radius)]

SigmaSpatial = Annotated[
    Lengths,
    Field(description="It is in pixels, or has a unit (0.5um); one value, or one for each axis."),
]
SigmaRange = Annotated[
    Positive | None,
    Field(description="It is in the image's own units; leave it out to estimate it."),
]
Radius = Annotated[
    Radii | None,
    Field(description="It is the window's reach in pixels; one value, or one for each axis."),
]
Iterations = Annotated[
    int,
    Field(ge=1, le=limits.MAX_ITERATIONS, description="It repeats the filter, without rounding."),
]


def window_radii(frame: Frame, radius: Any, sigmas: tuple[float, ...] = ()) -> tuple[int, ...]:
    """The radius for each axis, `ceil(2.5 * sigma)` unless given, checked against the limits."""
    if radius is None:
        radii = tuple(ceil(min(2.5 * sigma, 1e9)) for sigma in sigmas)
    else:
        radii = frame.per_axis("radius", radius)
    pixels = prod(2 * r + 1 for r in radii)
    if max(radii) > limits.MAX_RADIUS or pixels > limits.MAX_WINDOW_PIXELS:
        raise InputError(
            f"A window of radius {radii} is past the limit of {limits.MAX_RADIUS} for a radius "
            f"and {limits.MAX_WINDOW_PIXELS:,} pixels for a window. Lower sigma_spatial or radius."
        )
    return radii
