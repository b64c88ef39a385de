"""The values that a parameter is swept over: lists, and linear or logarithmic ranges."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice
from math import isfinite
from typing import Any

import numpy as np

from bilatdask import limits
from bilatdask.errors import InputError

_FORMS = "Give a list such as 10,20,40, whole numbers as 1..5, or lin:10:50:5 or log:1:100:7."
_WORDS = {"none": None, "true": True, "false": False}


def read_values(name: str, given: Any) -> tuple[Any, ...]:
    """The distinct values in a list, a range or the text of a command line, in their order.

    >>> read_values("sigma_range", "log:10:80:4,200")
    (10, 20, 40, 80, 200)
    >>> read_values("radius", "1..2,1/3/3")
    (1, 2, (1, 3, 3))
    """
    if isinstance(given, Mapping):
        raise InputError(f"The values of {name} are a table, {dict(given)}. {_FORMS}")
    if hasattr(given, "__array__"):
        given = np.asarray(given).tolist()
    if isinstance(given, str):
        given = [word for word in given.split(",") if word.strip()]
    elif isinstance(given, set | frozenset):
        given = sorted(given, key=lambda value: (isinstance(value, str), value))
    elif not isinstance(given, Iterable):
        given = [given]
    values = (value for item in given for value in _expand(name, item))
    found = list(islice(values, limits.MAX_SWEEP_VALUES + 1))
    _check_count(name, len(found))
    if not found:
        raise InputError(f"The grid is empty: {name} has no values. {_FORMS}")
    return tuple(dict.fromkeys(found))


def as_text(value: Any) -> str:
    """A value as the command line spells it."""
    if isinstance(value, tuple | list):
        return "/".join(map(as_text, value))
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)


def _expand(name: str, item: Any) -> Iterable[Any]:
    if not isinstance(item, str):
        return [_single(name, item)]
    text = item.strip()
    if ends := re.fullmatch(r"(-?\d{1,18})\.\.(-?\d{1,18})", text):
        return range(int(ends[1]), int(ends[2]) + 1)
    if ":" in text or ".." in text:
        return _spaced(name, text)
    return [_single(name, text.split("/") if "/" in text else text)]


def _single(name: str, item: Any) -> Any:
    if isinstance(item, np.generic | np.ndarray):
        item = item.tolist()
    if isinstance(item, list | tuple):
        return tuple(_single(name, part) for part in item)
    if isinstance(item, str):
        for number in (int, float):
            with suppress(ValueError):
                return number(item)
        return _WORDS.get(item.strip().lower(), item.strip())
    if item is None or isinstance(item, int | float):
        return item
    raise InputError(f"{name} cannot be swept over a {type(item).__name__}. {_FORMS}")


def _spaced(name: str, text: str) -> list[float]:
    try:
        kind, first, last, many = text.split(":")
        start, stop, count = float(first), float(last), int(many)
        spaced = {"lin": np.linspace, "log": np.geomspace}[kind.strip().lower()]
    except (KeyError, ValueError):
        raise InputError(f"{name} has {text!r}, which is no range. {_FORMS}") from None
    _check_count(name, count)
    if count < 1:
        raise InputError(f"The grid is empty: {name}={text} has no values. Its count comes last.")
    if not (isfinite(start) and isfinite(stop)):
        raise InputError(f"{name}={text} has no end. Give finite numbers.")
    if spaced is np.geomspace and min(start, stop) <= 0:
        raise InputError(f"{name}={text} is logarithmic, so both ends must be positive.")
    # Rounded, so that a finer or wider range lands on the same numbers again.
    digits = 4 if spaced is np.geomspace and count <= 100 else 10
    values = [float(f"{value:.{digits}g}") for value in spaced(start, stop, count)]  # type: ignore[operator]
    values[0], values[-1] = (start, stop) if count > 1 else (start, start)
    return [int(value) if value.is_integer() and abs(value) < 2**53 else value for value in values]


def _check_count(name: str, count: int) -> None:
    if count > limits.MAX_SWEEP_VALUES:
        raise InputError(
            f"{name} has more than the limit of {limits.MAX_SWEEP_VALUES:,} values. "
            "Use fewer, on a logarithmic range if they span decades."
        )
