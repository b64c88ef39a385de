"""Curves, heat maps and rankings of scores, each as a PNG file."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from bilatdask.report.figures import INK, MUTED, encoded, styled
from bilatdask.report.wording import heading, is_number, shortened, shown

Points = Sequence[tuple[Any, float]]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLORS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
MAX_LINES = len(_COLORS)
_SIZE, _DPI = (5.2, 3.6), 130
_MOST_TICKS = 10
_MOST_NUMBERED_CELLS = 100


def curve(title: str, name: str, metric: str, lines: Mapping[str, Points], sign: int) -> bytes:
    """For each line, the best score at each value. `sign` is -1 if lower is better."""
    with styled():
        figure, axes = _canvas(title, name, heading(metric))
        place = _scale(axes, "x", [x for points in lines.values() for x, _ in points])
        for (label, points), color in zip(lines.items(), _COLORS, strict=False):
            best = _best_of(((place(x), y) for x, y in points), sign)
            if len(lines) == 1 and len(points) > len(best):
                others = [(place(x), y) for x, y in points]
                axes.scatter(*zip(*others, strict=True), s=9, color=MUTED, alpha=0.35, linewidths=0)
            marker = "o" if len(best) <= 40 else ""
            style = "-" if is_number(points[0][0]) else ":"
            xs, ys = zip(*sorted(best.items()), strict=True)
            axes.plot(xs, ys, marker + style, color=color, ms=4, label=shortened(f" {label}", 44))
            top = max(best, key=lambda x: sign * best[x])
            axes.plot(top, best[top], "o", ms=11, mfc="none", mec=color, mew=1.5)
        axes.grid(True)
        if len(lines) > 1:
            figure.legend(loc="outside lower center", ncols=2 if max(map(len, lines)) < 32 else 1)
        return encoded(figure)


def heat_map(title: str, names: Sequence[str], metric: str, points: Points, sign: int) -> bytes:
    """The best score at each pair of values; as dots, if they are too scattered for a grid."""
    best = _best_of(points, sign)
    xs, ys = (_ordered(pair[axis] for pair in best) for axis in (0, 1))
    top = max(best, key=lambda pair: sign * best[pair])
    colors = "viridis" if sign > 0 else "viridis_r"
    with styled():
        figure, axes = _canvas(title, *names)
        if len(xs) * len(ys) > max(6 * len(best), _MOST_NUMBERED_CELLS):
            across, up = _scale(axes, "x", xs), _scale(axes, "y", ys)
            places = zip(*((across(x), up(y)) for x, y in best), strict=True)
            drawn = axes.scatter(*places, c=list(best.values()), cmap=colors, s=24)
            axes.plot(across(top[0]), up(top[1]), "o", ms=12, mfc="none", mec=_COLORS[1], mew=2)
        else:
            cells = np.array([[best.get((x, y), np.nan) for x in xs] for y in ys])
            drawn = axes.imshow(
                cells, colors, origin="lower", aspect="auto", interpolation="nearest"
            )
            _ticks(axes, "x", range(len(xs)), xs)
            _ticks(axes, "y", range(len(ys)), ys)
            _mark_cells(axes, drawn, cells, metric, (xs.index(top[0]), ys.index(top[1])))
        figure.colorbar(drawn, label=heading(metric)).outline.set_visible(False)
        return encoded(figure)


def ranking(title: str, metric: str, scores: Points) -> bytes:
    """A dot for each name, the first on top."""
    with styled():
        figure, axes = _canvas(title, heading(metric), "")
        figure.set_figheight(max(2.0, 0.9 + 0.22 * len(scores)))
        names, values = zip(*scores, strict=True)
        axes.plot(values, range(len(scores)), "o", color=_COLORS[0])
        for row, value in enumerate(values):
            place = {"xytext": (7, 0), "textcoords": "offset points", "va": "center"}
            axes.annotate(shown(value, metric), (value, row), size=8, **place)
        axes.set_yticks(
            range(len(names)), [shortened(shown(name), 28) for name in names], color=INK
        )
        axes.margins(x=0.18)
        axes.set_ylim(len(scores) - 0.5, -0.5)
        axes.grid(True, axis="y")
        return encoded(figure)


def series(title: str, name: str, metric: str, scores: np.ndarray) -> bytes:
    """A score along an axis of planes."""
    with styled():
        figure, axes = _canvas(title, name, heading(metric))
        axes.plot(scores, "o-" if len(scores) <= 60 else "-", color=_COLORS[0], ms=3)
        axes.locator_params("x", integer=True)
        axes.grid(True)
        return encoded(figure)


def _canvas(title: str, across: str, up: str) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(_SIZE, _DPI, layout="constrained")
    axes = figure.add_subplot()
    axes.set(title=shortened(shown(title), 58), xlabel=shown(across), ylabel=shown(up))
    return figure, axes


def _best_of(points: Iterable[tuple[Any, float]], sign: int) -> dict[Any, float]:
    best: dict[Any, float] = {}
    for key, score in points:
        if key not in best or sign * score > sign * best[key]:
            best[key] = score
    return best


def _ordered(values: Iterable[Any]) -> list[Any]:
    distinct = list(dict.fromkeys(values))
    return sorted(distinct) if all(map(is_number, distinct)) else distinct


def _scale(axes: Any, which: str, values: Iterable[Any]) -> Any:
    """Set an axis up as linear, logarithmic or named, and return how to place a value on it."""
    distinct = _ordered(values)
    if not all(map(is_number, distinct)):
        _ticks(axes, which, range(len(distinct)), distinct)
        return {value: place for place, value in enumerate(distinct)}.get
    low, median, high = distinct[0], float(np.median(distinct)), distinct[-1]
    geometric = (
        low > 0 and high >= 6 * low and median < ((low * high) ** 0.5 + (low + high) / 2) / 2
    )
    if geometric:
        axes.set(**{f"{which}scale": "log"})
        axes.minorticks_off()
    if len(distinct) <= _MOST_TICKS:
        _ticks(axes, which, distinct, distinct)
    elif geometric:
        marks = [float(f"{mark:.2g}") for mark in np.geomspace(low, high, 6)]
        _ticks(axes, which, marks, marks)
    return float


def _ticks(axes: Any, which: str, places: Sequence[float], values: Sequence[Any]) -> None:
    step = -(-len(values) // _MOST_TICKS)
    labels = [shortened(shown(value), 18) for value in values[::step]]
    crowded = which == "x" and len(labels) * max(map(len, labels)) > 48
    slant = {"rotation": 35, "ha": "right"} if crowded else {}
    getattr(axes, f"set_{which}ticks")(places[::step], labels, **slant)


def _mark_cells(
    axes: Any, drawn: Any, cells: np.ndarray, metric: str, top: tuple[int, int]
) -> None:
    """Frame the best cell, and write each cell's score if there is room."""
    from matplotlib.patches import Rectangle

    corner = (top[0] - 0.5, top[1] - 0.5)
    axes.add_patch(
        Rectangle(corner, 1, 1, fill=False, ec=_COLORS[1], lw=2, clip_on=False, zorder=3)
    )
    if cells.size > _MOST_NUMBERED_CELLS or cells.shape[1] > 8 or len(cells) > 14:
        return
    for (row, column), score in np.ndenumerate(cells):
        if not np.isnan(score):
            bright = np.dot(drawn.to_rgba(score)[:3], (0.3, 0.59, 0.11)) > 0.5
            style = {"size": 7, "ha": "center", "va": "center", "color": INK if bright else "white"}
            axes.text(column, row, shown(score, metric), **style)
