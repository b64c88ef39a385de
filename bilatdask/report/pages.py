"""The reports: of a denoising job, a comparison and a sweep.

Each takes plain results and crops, and writes one HTML file that needs no other, with its figures
as PNG in a folder beside it. Call `check_report` before the work: these replace what is there.
"""

import os
from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from bilatdask.quality.metrics_tally import LOWER_IS_BETTER, METRICS
from bilatdask.report import charts
from bilatdask.report.candidates import Candidates
from bilatdask.report.crops import MAX_PAIRS, Crop, Pair, spread
from bilatdask.report.document import MAX_ROWS, Document
from bilatdask.report.table import Row, is_missing
from bilatdask.report.targets import check_report
from bilatdask.report.wording import counted, heading, shown

__all__ = [
    "MAX_PAIRS",
    "check_report",
    "comparison_report",
    "denoise_report",
    "spread",
    "sweep_report",
]

Facts = Mapping[str, Any] | None

_MOST_CHARTS = 12  # Of each kind.
_MOST_NOISES = 12
_RANKED_ROWS = 50
_RESIDUAL = (
    "Drag the divider to compare, at full resolution. The residual is what was removed: "
    "it should look like noise, and show no edges."
)


def denoise_report(
    path: str | os.PathLike,
    pairs: Sequence[Pair],
    *,
    facts: Facts = None,
    rows: Sequence[Row] = (),
    highlights: Facts = None,
    notes: Sequence[str] = (),
) -> None:
    """A job's page: crops before and after, a row for each file, and `facts` about the run.

    `highlights` are the few figures to head the page with, and `notes` are sentences for its top.
    """
    subject = pairs[0].name if len(pairs) == 1 and len(rows) <= 1 else None
    subject = subject or counted(max(len(rows), len(pairs)), "image")
    page = Document(f"Denoising of {subject}", "\n".join(notes))
    page.highlight(highlights or {})
    page.section("Before and after", _RESIDUAL)
    page.pairs(spread(pairs))
    page.section("Files")
    page.table(rows)
    page.section("Settings")
    page.facts(facts)
    page.write(path)


def comparison_report(
    path: str | os.PathLike,
    rows: Sequence[Row],
    *,
    scores: Mapping[str, float],
    pairs: Sequence[Pair] = (),
    planes: Mapping[str, np.ndarray] | None = None,
    plane_dims: Sequence[str] = (),
    facts: Facts = None,
) -> None:
    """A comparison's page. Each row has a `name` and metrics; `scores` sum them all up.

    `planes` holds each metric over the `plane_dims` of a single image.
    """
    metric = "psnr" if "psnr" in scores else next(iter(scores))
    sign = -1 if metric in LOWER_IS_BETTER else 1
    several = len(rows) > 1
    subject = counted(len(rows), "image") if several else rows[0]["name"]
    page = Document(f"Comparison of {subject}", "Means over the images." if several else "")
    page.highlight({name: scores[name] for name in METRICS if name in scores})
    if several:
        ranked = sorted(rows, key=lambda r: np.inf if is_missing(r[metric]) else -sign * r[metric])
        page.section("Ranking", f"By {heading(metric)}, best first.")
        page.table(ranked, bar=(metric, sign), ranked=True)
        if len(ranked) > MAX_ROWS:
            page.table(ranked[: -_RANKED_ROWS - 1 : -1], title="The worst, from the last up")
        finite = [(row["name"], row[metric]) for row in ranked if np.isfinite(row[metric])]
        if len(finite) > 1:
            title = "Each image" if len(finite) <= 30 else "A sample, from the best to the worst"
            page.chart("images", title, charts.ranking(title, metric, spread(finite, 30)))
    page.section("Each plane")
    along = ", ".join(plane_dims) + (" (in order)" if len(plane_dims) > 1 else "")
    for name, values in (planes or {}).items():
        if values.size > 1 and np.isfinite(values).any():
            content = charts.series("", along, name, values.ravel())
            page.chart(f"planes {name}", f"{heading(name)} of each plane", content)
    page.section(
        "Side by side",
        "Drag the divider to compare, at full resolution. "
        "The residual is the reference minus the image.",
    )
    page.pairs(pairs)
    page.section("Settings")
    page.facts(facts)
    page.write(path)


def sweep_report(
    path: str | os.PathLike,
    rows: Sequence[Row],
    *,
    parameters: Sequence[str],
    metrics: Sequence[str],
    lower_is_better: bool | Collection[str] = (*LOWER_IS_BETTER, "sure", "masked"),
    facts: Facts = None,
    sheet: Sequence[Crop] = (),
    pairs: Sequence[Pair] = (),
    job: str = "",
) -> None:
    """A sweep's page, ranked by the first metric.

    A row is one cell: its `parameters` and `metrics`, and any of `image`, `noise`, `method` and
    `seconds`. Scores are averaged over images, and each noise setting is ranked apart.
    """
    metric = metrics[0]
    lower = lower_is_better if isinstance(lower_is_better, bool) else metric in lower_is_better
    found = Candidates.of(rows, parameters, metrics, -1 if lower else 1)
    noises, images = list(found.by_noise), len({shown(row.get("image")) for row in rows})
    summary = counted(max(map(len, found.by_noise.values()), default=0), "candidate")
    summary += f" on {counted(images, 'image')}"
    summary += f" at {len(noises)} noise settings" if len(noises) > 1 else ""
    summary += f", ranked by {heading(metric)}: {'lower' if lower else 'higher'} is better."
    summary += " Scores are means over the images." if images > 1 else ""
    page = Document("Parameter sweep", summary)

    if len(noises) == 1:
        best = found.ranked(noises[0])[0]
        named = ("method", *parameters, *metrics)
        page.highlight({key: best[key] for key in named if not is_missing(best[key])})
    else:
        page.section("The best for each noise")
        page.table([{"noise": noise, **found.ranked(noise)[0]} for noise in noises])
    page.section("Ranking", "Click a heading to sort.")
    for noise in noises[:_MOST_NOISES]:
        page.table(
            found.ranked(noise),
            title=noise,
            bar=(metric, found.sign),
            ranked=True,
            folded=noise != noises[0],
            most=_RANKED_ROWS,
        )
    if len(noises) > _MOST_NOISES:
        page.note(f"The first {_MOST_NOISES} of {len(noises)} noise settings.")
    hidden = "the best over all other parameters"
    for title, note, drawn in (
        ("Methods", "Each at its best setting.", found.method_charts()),
        ("Each parameter", f"A line follows {hidden}, and the ring marks its top.", found.curves()),
        ("Pairs of parameters", f"Each cell is {hidden}; the top is framed.", found.heat_maps()),
    ):
        page.section(title, note)
        for chart in islice(drawn, _MOST_CHARTS):
            page.chart(*chart)
        if next(drawn, None):
            page.note(f"The first {_MOST_CHARTS} charts. The stored results hold every score.")
    page.section("Contact sheet", "The same place in each, at the same contrast.")
    page.sheet(sheet)
    page.section("Before and after", _RESIDUAL)
    page.pairs(pairs)
    page.section("Settings")
    page.facts(facts)
    page.code("The best candidate, as a job file for bilatdask run", job)
    page.write(path)
