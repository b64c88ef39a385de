"""A sweep's rows as ranked candidates, and the charts that show each parameter's effect."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from bilatdask.report import charts
from bilatdask.report.crops import spread
from bilatdask.report.table import Row, is_missing
from bilatdask.report.wording import heading, shown

Chart = tuple[str, str, bytes]  # A name for its file, a description, and the PNG.

_MOST_METHODS = 40


@dataclass(frozen=True)
class Candidates:
    """For each noise setting, a row for each candidate, with its mean scores over the images."""

    by_noise: dict[str, list[dict[str, Any]]]  # In the grid's order.
    parameters: Sequence[str]
    metric: str
    sign: int  # -1 if lower is better.

    @classmethod
    def of(
        cls, rows: Sequence[Row], parameters: Sequence[str], metrics: Sequence[str], sign: int
    ) -> "Candidates":
        """Rows with no score, which an optimiser did not visit, are left out."""
        keys = ("method", *parameters)
        cells: dict[str, dict[tuple, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in rows:
            if not is_missing(row.get(metrics[0])):
                noise = "" if is_missing(row.get("noise")) else shown(row["noise"])
                cells[noise][tuple(_hashable(row.get(key)) for key in keys)].append(row)
        by_noise = {
            noise: [
                dict(zip(keys, values, strict=True))
                | {name: _mean(alike, name) for name in (*metrics, "seconds")}
                for values, alike in found.items()
            ]
            for noise, found in cells.items()
        }
        return cls(by_noise, parameters, metrics[0], sign)

    def ranked(self, noise: str) -> list[dict[str, Any]]:
        return sorted(self.by_noise[noise], key=lambda row: -self.sign * row[self.metric])

    def method_charts(self) -> Iterator[Chart]:
        """For each noise setting with several methods, the best score of each."""
        for noise in self.by_noise:
            best: dict[Any, float] = {}
            for row in self.ranked(noise):
                if math.isfinite(row[self.metric]):
                    best.setdefault(row["method"], row[self.metric])
            if len(best) > 1:
                title, scores = noise or "The best of each method", list(best.items())
                content = charts.ranking(title, self.metric, scores[:_MOST_METHODS])
                yield f"methods {noise}", f"{heading(self.metric)} by method. {noise}", content

    def curves(self) -> Iterator[Chart]:
        """For each method and each parameter that it varies, a line for each noise setting."""
        for method, by_noise in self._by_method().items():
            for name in self._varied([row for rows in by_noise.values() for row in rows]):
                lines = {
                    noise: points
                    for noise, rows in spread(list(by_noise.items()), charts.MAX_LINES)
                    if (points := [(r[name], r[self.metric]) for r in rows if r[name] is not None])
                }
                if lines:
                    content = charts.curve(method, name, self.metric, lines, self.sign)
                    yield f"curve {method} {name}", f"{heading(self.metric)} by {name}", content

    def heat_maps(self) -> Iterator[Chart]:
        """For each noise setting and method, each pair of the parameters that it varies."""
        by_method = self._by_method()
        for noise in self.by_noise:
            for method, by_noise in by_method.items():
                rows = by_noise.get(noise, [])
                for a, b in combinations(self._varied(rows), 2):
                    points = [((row[a], row[b]), row[self.metric]) for row in rows]
                    if points := [point for point in points if None not in point[0]]:
                        title = ", ".join(filter(None, (method, noise)))
                        content = charts.heat_map(title, (a, b), self.metric, points, self.sign)
                        description = f"{heading(self.metric)} by {a} and {b}"
                        yield f"heat-map {method} {a} {b}", description, content

    def _by_method(self) -> dict[str, dict[str, list[Row]]]:
        """The rows that can be drawn: a perfect score is infinite."""
        found: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for noise, rows in self.by_noise.items():
            for row in rows:
                if math.isfinite(row[self.metric]):
                    found[row["method"] or ""][noise].append(row)
        return found

    def _varied(self, rows: Sequence[Row]) -> list[str]:
        return [name for name in self.parameters if len({row[name] for row in rows} - {None}) > 1]


def _hashable(value: Any) -> Any:
    return None if is_missing(value) else tuple(value) if isinstance(value, list) else value


def _mean(rows: Sequence[Row], name: str) -> float:
    scores = [float(row[name]) for row in rows if not is_missing(row.get(name))]
    return sum(scores) / len(scores) if scores else math.nan
