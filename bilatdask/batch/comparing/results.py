"""A comparison's scores as text, JSON, CSV and a report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilatdask.batch.comparing.pairs import Match, crops
from bilatdask.batch.progress import format_shape
from bilatdask.formats.records import jsonable
from bilatdask.quality.metrics_pass import Scores
from bilatdask.report.crops import spread
from bilatdask.report.table import Row, columns_of, printable, write_csv
from bilatdask.report.wording import heading, is_number, shown


@dataclass(frozen=True)
class Comparison:
    """The scores of each match. `many` is for a folder, even one of a single image."""

    matches: Sequence[Match]
    scores: Sequence[Scores]
    many: bool

    def rows(self) -> list[dict[str, Any]]:
        """One for each image."""
        return [
            {
                "name": match.name,
                **found.whole,
                "data_range": found.data_range,
                "pixels": found.pixels,
            }
            for match, found in zip(self.matches, self.scores, strict=True)
        ]

    def planes(self, index: int) -> list[dict[str, Any]]:
        """One row for each plane of an image, if those were scored."""
        planes, dims = self.scores[index].planes, self.matches[index].plane_dims
        return [
            dict(zip(dims, place, strict=True)) | {key: planes[key][place].item() for key in planes}
            for place in (np.ndindex(next(iter(planes.values())).shape) if planes else ())
        ]

    def means(self) -> dict[str, float]:
        """Each metric's mean over the images that have a valid pixel."""
        scored = [found.whole for found in self.scores if found.pixels]
        return {key: sum(whole[key] for whole in scored) / len(scored) for key in scored[0]}

    def details(self) -> dict[str, Any]:
        """For one image its row; for a folder the means, and the rows as `files`."""
        rows = self.rows()
        for index, row in enumerate(rows):
            row |= {"planes": planes} if (planes := self.planes(index)) else {}
        if not self.many:
            return jsonable(rows[0])
        ranges = {row["data_range"] for row in rows}
        shared = ranges.pop() if len(ranges) == 1 else None
        return jsonable({**self.means(), "data_range": shared, "files": rows})

    def text(self) -> str:
        rows = []
        for index, row in enumerate(self.rows()):
            del row["pixels"]
            rows += [
                {"name": row["name"], **plane} for plane in self.planes(index) if self._deep(index)
            ]
            rows.append(row)
        return _aligned([*rows, {"name": "mean", **self.means()}] if self.many else rows)

    def write_csv(self, path: str) -> None:
        """A row for each image, or for each plane."""
        rows = []
        for index, row in enumerate(self.rows()):
            named, last = {"name": row["name"]}, {"data_range": row["data_range"]}
            rows += [named | plane | last for plane in self.planes(index)] or [row]
        write_csv(path, rows)

    def write_report(self, path: str, facts: dict[str, Any]) -> None:
        """It shows crops of the worst and the best image, and some between."""
        from bilatdask.report.pages import comparison_report

        means = self.means()
        key = "psnr" if "psnr" in means else next(iter(means))
        scored = [i for i, found in enumerate(self.scores) if not math.isnan(found.whole[key])]
        scored.sort(key=lambda index: self.scores[index].whole[key], reverse=key == "mse")
        pairs = [
            crops(self.matches[i], self.scores[i].whole if self.many else {})
            for i in spread(scored)
        ]
        match, first = self.matches[0], self.scores[0]
        if single := len(self.matches) == 1:
            info = match.sources[0].info
            facts |= {"Shape": f"{format_shape(info.shape)} {info.dtype} ({', '.join(info.dims)})"}
            facts |= {"pixels": first.pixels, "data_range": first.data_range}
        comparison_report(
            path,
            self.rows(),
            scores=means,
            pairs=pairs,
            planes=first.planes if single else None,
            plane_dims=match.plane_dims,
            facts=facts,
        )

    def _deep(self, index: int) -> bool:
        return bool(self.matches[index].plane_dims)


def _aligned(rows: Sequence[Row]) -> str:
    """A table for a terminal, in ASCII but for the names."""
    columns = []
    for key in columns_of(rows):
        values = [row.get(key, "") for row in rows]
        cells = [heading(key), *(_cell(value, key) for value in values)]
        pad = str.rjust if any(map(is_number, values)) else str.ljust
        width = max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _cell(value: Any, key: str) -> str:
    if is_number(value):
        return shown(value, key) if math.isfinite(value) else str(value)
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in printable(value))
