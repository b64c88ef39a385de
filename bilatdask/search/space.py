"""What a sweep tries: methods, each with a grid of parameters."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

from bilatdask.chunked.frame import Frame
from bilatdask.errors import InputError
from bilatdask.filters.base import Filter
from bilatdask.filters.registry import filter_class, make_filter
from bilatdask.search.values import as_text, read_values

Point = tuple[int, ...]  # An index into the values of each swept parameter.


@dataclass(frozen=True, eq=False)
class Candidate:
    """One point of a space."""

    space: "Space"
    point: Point
    filter: Filter

    @cached_property
    def key(self) -> str:
        """The same for the same filter, in any grid and any run."""
        return json.dumps(self.filter.to_dict(), sort_keys=True, separators=(",", ":"))

    @property
    def label(self) -> str:
        return describe(self.space.label, self.space.values(self.point))

    def check(self, frame: Frame) -> None:
        try:
            self.filter.check(frame)
        except InputError as error:
            raise self.space.invalid(self.point, error) from None


@dataclass(frozen=True, eq=False)
class Space:
    """One method, the parameters that stay fixed, and the values of those that are swept."""

    label: str
    method: str
    fixed: dict[str, Any]
    axes: dict[str, tuple[Any, ...]]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return prod(self.shape)

    def points(self) -> Iterator[Point]:
        return product(*map(range, self.shape))

    def edges(self) -> Iterator[Point]:
        """Few points, which between them take every value of every parameter."""
        for axis, count in enumerate(self.shape):
            for index in range(count):
                yield tuple(index if other == axis else 0 for other in range(len(self.shape)))
        yield tuple(count - 1 for count in self.shape)

    def values(self, point: Point) -> dict[str, Any]:
        return {name: axis[i] for (name, axis), i in zip(self.axes.items(), point, strict=True)}

    def candidate(self, point: Point) -> Candidate:
        try:
            method = make_filter(self.method, **{**self.fixed, **self.values(point)})
        except InputError as error:
            raise self.invalid(point, error) from None
        return Candidate(self, point, method)

    def invalid(self, point: Point, error: Exception) -> InputError:
        return InputError(f"Cannot sweep {describe(self.label, self.values(point))}: {error}")


def describe(label: str, values: Mapping[str, Any]) -> str:
    """A candidate in words: `bilateral sigma_spatial=2 sigma_range=40`."""
    return " ".join([label, *(f"{name}={as_text(value)}" for name, value in values.items())])


def read_spaces(method: Any, grid: Any, fixed: Mapping[str, Any]) -> list[Space]:
    """The spaces of one method or of a list of them.

    An entry is a name, or a mapping with `method`, its fixed parameters, and perhaps a `grid` and
    a `label` of its own. The shared `grid` and `fixed` apply to each method that has the parameter.
    """
    axes = _read_grid(grid)
    _check_apart(axes, fixed)
    entries = method if isinstance(method, list | tuple) else [method]
    if not entries:
        raise InputError("The list of methods is empty. Name one, such as 'bilateral'.")
    entries = [_read_entry(entry) for entry in entries]
    names = [set(filter_class(entry.method).parameter_fields()) for entry in entries]
    # What no method lists goes to all: they accept it, or say what was meant.
    unlisted = {*axes, *fixed}.difference(*names)
    spaces = []
    for entry, known in zip(entries, names, strict=True):
        wanted = (known | unlisted) - {*entry.fixed, *entry.axes}
        if len(entries) == 1:  # Nothing else could be meant, so it overrides a Filter's own.
            wanted = {*axes, *fixed}
        swept = {**_only(axes, wanted), **entry.axes}
        held = {**entry.fixed, **_only(fixed, wanted)}
        spaces.append(Space(entry.label, entry.method, _only(held, held.keys() - swept), swept))
    if not isinstance(method, list | tuple) and not spaces[0].axes:
        raise InputError(
            "The grid is empty. Give the values of at least one parameter, such as "
            "sigma_range=10,20,40, or a list of methods to compare."
        )
    return _told_apart(spaces)


def _only(values: Mapping[str, Any], names: set[str]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name in names}


def _read_grid(grid: Any) -> dict[str, tuple[Any, ...]]:
    if grid is not None and not isinstance(grid, Mapping):
        raise InputError(
            f"grid must map each parameter to its values, got {grid!r}. "
            "For example: {'sigma_range': [10, 20, 40]}."
        )
    axes = {}
    for key, values in (grid or {}).items():
        name = str(key).replace("-", "_")
        if name in ("method", "noise", "image"):
            raise InputError(f"{name} is no parameter. Give the list as {name}, not in the grid.")
        if name in axes:
            raise InputError(f"The grid has {name} twice. Give all its values in one list.")
        axes[name] = read_values(name, values)
    return axes


def _check_apart(axes: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
    for name in axes.keys() & fixed.keys():
        raise InputError(f"{name} is both swept and fixed at {fixed[name]!r}. Give it once.")


def _read_entry(entry: Any) -> Space:
    if isinstance(entry, Filter):
        entry = {"method": entry.name, **entry.parameters()}
    fixed = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    method = filter_class(fixed.pop("method", None) or "bilateral").name
    label, axes = str(fixed.pop("label", method)), _read_grid(fixed.pop("grid", None))
    _check_apart(axes, fixed)
    return Space(label, method, fixed, axes)


def _told_apart(spaces: Sequence[Space]) -> list[Space]:
    """The spaces, with their fixed parameters in any label that would otherwise repeat."""
    labels = [space.label for space in spaces]
    named = [
        Space(describe(s.label, s.fixed), s.method, s.fixed, s.axes)
        if labels.count(s.label) > 1
        else s
        for s in spaces
    ]
    labels = [space.label for space in named]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"Two methods are both {label!r}. Drop one, or give each a label.")
    return named
