"""The scores of a sweep: as a ranking, as rows and as a Dataset."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, isnan, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from bilatdask import limits
from bilatdask.search.space import Candidate, Space
from bilatdask.search.values import as_text, read_values
from bilatdask.version import __version__

if TYPE_CHECKING:
    import xarray as xr

    from bilatdask.search.plan import Plan

VERSION = 1  # Of the Dataset's layout, which is stored.

_UNITS = {"psnr": "dB", "snr": "dB", "seconds": "s"}


@dataclass(frozen=True, eq=False)
class Findings:
    """Every candidate that was scored on the whole of every case."""

    plan: "Plan"
    candidates: list[Candidate]
    scores: list[list[dict[str, float]]]  # By case and candidate: the metrics, and seconds.
    data_ranges: list[float | None]  # By case.
    cost: float  # The pixels that the search scored, in whole candidates.
    unfiltered: list[dict[str, float]]  # By case, the input's own scores, if they were asked for.

    @staticmethod
    def mean_merit(merits: Sequence[float]) -> float:
        """A case with no valid pixel does not count, and a candidate with no score is last."""
        mean = _mean(merits)
        return -inf if isnan(mean) else mean

    @cached_property
    def parameters(self) -> list[str]:
        """The names of the swept parameters."""
        return list(dict.fromkeys(name for space in self.plan.spaces for name in space.axes))

    @cached_property
    def settings(self) -> list[dict[str, Any]]:
        """For each candidate, its value of each swept parameter that it has, even as a constant."""
        constants: dict[Space, dict[str, Any]] = {}
        for one in self.candidates:
            if one.space not in constants:
                own = one.filter.parameters()
                constants[one.space] = {
                    name: read_values(name, [own[name]])[0]
                    for name in self.parameters
                    if name in own and name not in one.space.axes
                }
        return [{**constants[one.space], **one.space.values(one.point)} for one in self.candidates]

    @cached_property
    def ranking(self) -> list[int]:
        """The candidates' places, best first, by the first metric's mean over the cases."""
        return self.ranked(range(len(self.scores)))

    def ranked(self, cases: Sequence[int]) -> list[int]:
        def merit(index: int) -> float:
            return self.mean_merit([self.plan.judge.merit(self.scores[c][index]) for c in cases])

        return sorted(range(len(self.candidates)), key=merit, reverse=True)

    @property
    def best(self) -> Candidate:
        return self.candidates[self.ranking[0]]

    def means(self, index: int) -> dict[str, float]:
        """A candidate's scores, averaged over the cases."""
        return _means([case[index] for case in self.scores])

    def unfiltered_means(self) -> dict[str, float]:
        return {name: _means(self.unfiltered)[name] for name in self.plan.judge.metrics}

    def rows(self) -> list[dict[str, Any]]:
        """One flat record for each case and candidate."""
        settings = [
            {"method": one.space.label, **dict.fromkeys(self.parameters)}
            | {name: v if _is_number(v) else as_text(v) for name, v in values.items()}
            for one, values in zip(self.candidates, self.settings, strict=True)
        ]
        rows = []
        for case, scores, peak in zip(self.plan.cases, self.scores, self.data_ranges, strict=True):
            where = {"image": case.name, **({"noise": case.noise_label} if case.noise else {})}
            scale = {} if peak is None else {"data_range": peak}
            rows += [{**where, **a, **b, **scale} for a, b in zip(settings, scores, strict=True)]
        return rows

    def dataset(self) -> "xr.Dataset":
        """See `sweep`."""
        import xarray as xr

        plan = self.plan
        images = list(dict.fromkeys(case.name for case in plan.cases))
        noises = list(dict.fromkeys(case.noise_label for case in plan.cases))
        outer: dict[str, list[Any]] = {"image": images, "noise": noises}
        coords: dict[str, Any] = {dim: _labels(outer[dim]) for dim in outer if dim in plan.dims}
        dims, shape = list(coords), [len(labels) for labels in coords.values()]
        inner, spread = self._grid() or self._list()
        dims += dict.fromkeys(dim for dim, _ in inner.values())

        variables = {}
        for name in self.scores[0][0]:
            # The last column is for the places of the grid that have no candidate.
            table = np.array([[one[name] for one in case] + [np.nan] for case in self.scores])
            attrs = {"units": _UNITS[name]} if name in _UNITS else {}
            variables[name] = dims, table[:, spread].reshape(*shape, *spread.shape), attrs
        best = {"method": self.best.filter.name, **self.best.filter.parameters()}
        facts: dict[str, Any] = {
            "sweep_version": VERSION,
            "bilatdask_version": __version__,
            "objective": plan.judge.metrics[0],
            "best": json.dumps(best),
            "methods": json.dumps(
                {s.label: {"method": s.method, **s.fixed} for s in plan.spaces}, default=_plain
            ),
            "seed": plan.seed,
        }
        if plan.optimizer:
            facts.update(optimizer=plan.optimizer, cost=self.cost)
        if len(set(self.data_ranges)) > 1:
            coords["data_range"] = "image", self.data_ranges[:: len(noises)]
        elif self.data_ranges[0] is not None:
            facts["data_range"] = self.data_ranges[0]
        return xr.Dataset(variables, {**coords, **inner}, facts)

    def _grid(self) -> tuple[dict[str, Any], np.ndarray] | None:
        """A coordinate for each parameter, and the candidate at each place; None if too large."""
        spaces = self.plan.spaces
        axes: dict[str, dict[Any, int]] = {}
        for name in self.parameters:
            lists = [space.axes[name] for space in spaces if name in space.axes]
            used = [setting[name] for setting in self.settings if name in setting]
            values = list(dict.fromkeys(value for some in (*lists, used) for value in some))
            if len(values) > len(lists[0]) and all(map(_is_number, values)):
                values.sort()
            axes[name] = {value: index for index, value in enumerate(values)}
        shape = (len(spaces), *map(len, axes.values()))
        if prod(shape) * len(self.scores) > limits.MAX_SWEEP_CELLS or len(shape) > 30:
            return None
        spread = np.full(shape, -1)
        for index, (one, own) in enumerate(zip(self.candidates, self.settings, strict=True)):
            place = (axes[name][own[name]] if name in own else slice(None) for name in axes)
            spread[spaces.index(one.space), *place] = index
        coords = {name: (name, _labels(list(values))) for name, values in axes.items()}
        if "filter" not in self.plan.dims:
            return coords, spread[0]
        return {"filter": ("filter", _labels([s.label for s in spaces])), **coords}, spread

    def _list(self) -> tuple[dict[str, Any], np.ndarray]:
        """One dimension of candidates, with the method and the parameters as its coordinates."""
        pairs = zip(self.candidates, self.settings, strict=True)
        points = [{"filter": one.space.label, **values} for one, values in pairs]
        coords = {
            name: ("candidate", _labels([point.get(name, np.nan) for point in points]))
            for name in ("filter", *self.parameters)
        }
        return coords, np.arange(len(points))


def _mean(values: Sequence[float]) -> float:
    known = [value for value in values if not isnan(value)]
    return sum(known) / len(known) if known else np.nan


def _means(scores: Sequence[dict[str, float]]) -> dict[str, float]:
    return {name: _mean([one[name] for one in scores]) for name in scores[0]}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _labels(values: Sequence[Any]) -> np.ndarray:
    """A coordinate: numbers if they all are, else text."""
    if all(map(_is_number, values)):
        numbers = np.array(values)
        return numbers.astype(float) if numbers.dtype == object else numbers
    # A file's name may have bytes that are no characters.
    return np.array([as_text(v).encode(errors="backslashreplace").decode() for v in values], object)


def _plain(value: Any) -> Any:
    return value.to_dict() if hasattr(value, "to_dict") else np.asarray(value).tolist()
