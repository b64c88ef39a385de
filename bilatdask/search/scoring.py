"""The task of a sweep: filter a box with many candidates, and keep only sums of their errors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import nan
from typing import Any, NamedTuple

import numpy as np

from bilatdask.arrays.filtering import widest_halo
from bilatdask.chunked.block import Block, Slices
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.rounding import finish
from bilatdask.chunked.window import boxes
from bilatdask.errors import InputError, suggest
from bilatdask.filters.base import Filter
from bilatdask.quality.blind import BlindScore
from bilatdask.quality.metrics_tally import METRICS, Scorer, Tally
from bilatdask.search.case import View
from bilatdask.search.sharing import Family, families

BLIND = ("sure", "masked")
LOWER_IS_BETTER = ("mse", *BLIND)
DEFAULT_METRICS = ("psnr", "ssim")

# The edge of a tile, by its number of axes: a family's results stay in cache until they are scored.
_TILE_EDGE = {1: 2**18, 2: 512, 3: 96}

Settled = tuple[Filter, ...]  # One for each group of the image.


class Sums(NamedTuple):
    """All that is kept of one candidate on some part of a case. `+` merges two."""

    tally: Tally = Tally()
    blind: tuple[float, ...] = (0.0,) * 2 * len(BLIND)  # The sum and count of each blind score.
    seconds: float = 0.0

    def __add__(self, other: "Sums") -> "Sums":  # type: ignore[override]
        blind = tuple(a + b for a, b in zip(self.blind, other.blind, strict=True))
        return Sums(self.tally + other.tally, blind, self.seconds + other.seconds)


@dataclass(frozen=True)
class Judge:
    """The scores that a sweep gives. The first one ranks. It is settled for each case."""

    metrics: tuple[str, ...]
    scorer: Scorer | None  # For the metrics that need a reference.
    models: tuple[BlindScore, ...] = ()  # For the others: one for each group.

    @classmethod
    def of(cls, metrics: Any, data_range: Any, has_reference: bool) -> "Judge":
        if metrics is None or (metrics is DEFAULT_METRICS and not has_reference):
            metrics = DEFAULT_METRICS if has_reference else BLIND[:1]
        words = metrics.split(",") if isinstance(metrics, str) else np.ravel(list(metrics))
        names = tuple(dict.fromkeys(str(word).strip().lower() for word in words))
        for name in names or ("",):
            if name not in (*METRICS, *BLIND):
                raise InputError(
                    f"The metric {name!r} is unknown. {suggest(name, (*METRICS, *BLIND))}"
                )
            if name in METRICS and not has_reference:
                raise InputError(
                    f"{name} needs a clean image. Give a reference, or noise to add to a clean "
                    f"input; or use {' or '.join(BLIND)}, which estimate the error without one."
                )
        compared = [name for name in names if name in METRICS]
        return cls(names, Scorer(compared, data_range) if compared else None)

    @property
    def blind(self) -> tuple[str, ...]:
        return tuple(name for name in BLIND if name in self.metrics)

    def only_ranking(self) -> "Judge":
        """The judge that gives the first score alone."""
        first = self.metrics[:1]
        if self.scorer is None or first[0] in BLIND:
            return Judge(first, None, self.models)
        return Judge(first, replace(self.scorer, metrics=first))

    def merit(self, scores: dict[str, float]) -> float:
        """The ranking score, turned so that higher is better."""
        return scores[self.metrics[0]] * (-1 if self.metrics[0] in LOWER_IS_BETTER else 1)

    def halo(self, frame: Frame, settled: Sequence[Settled]) -> tuple[int, ...]:
        """How far around a box the image must be read."""
        halo = widest_halo([method for group in settled for method in group], frame)
        halos = [halo, *(model.halo(frame, halo) for model in self.models)]
        if self.scorer:
            halos.append(tuple(a + b for a, b in zip(halo, self.scorer.halo(frame), strict=True)))
        return tuple(map(max, zip(*halos, strict=True)))

    def finish(self, sums: Sums) -> dict[str, float]:
        scores = self.scorer.finish(sums.tally) if self.scorer else {}
        for name, total, count in zip(BLIND, sums.blind[::2], sums.blind[1::2], strict=True):
            scores[name] = total / (count or nan)
        return {**{name: scores[name] for name in self.metrics}, "seconds": sums.seconds}


def score_views(judge: Judge, settled: Sequence[Settled], views: list[View]) -> list[Sums]:
    """The sums of each candidate over these boxes."""
    layout = views[0].image.layout
    halo, totals = judge.halo(layout.frame, settled), [Sums()] * len(settled)
    grouped: dict[int, list[Family]] = {}
    for view in views:
        references = view.reference.blocks() if view.reference else None
        for _, group, block in view.image.blocks():
            if group not in grouped:
                grouped[group] = families([each[group] for each in settled], layout.frame)
            reference = next(references)[2] if references else None
            for box in boxes(block.shape, _tile_shape(block.shape, halo)):
                tile = _cut(block, box, halo)
                found = []
                if judge.scorer and reference:
                    clean = _cut(reference, box, judge.scorer.halo(layout.frame))
                    found.append(_compared(judge.scorer, grouped[group], tile, clean, layout))
                for loss in judge.blind:
                    model = judge.models[group].model_copy(update={"loss": loss})
                    found.append(_estimated(model, grouped[group], tile, timed=not found))
                for index, sums in (pair for pairs in found for pair in pairs):
                    totals[index] += sums
    return totals


def _compared(
    scorer: Scorer, kin: list[Family], tile: Block, reference: Block, layout: Any
) -> Iterator[tuple[int, Sums]]:
    prepared, wide = scorer.prepare(reference), tile.grown(scorer.halo(tile.frame))
    rounded, nodata = np.empty(wide.values.shape, layout.out_dtype), tile.frame.nodata
    whole = wide.holes is None and nodata is None and rounded.dtype.kind == "f"
    for family in kin:
        for index, result, seconds in family.results(wide):
            if not (whole and result.dtype == rounded.dtype):
                finish(wide, result, rounded)
                result = rounded
            yield index, Sums(prepared.tally(result, nodata), seconds=seconds)


def _estimated(
    model: BlindScore, kin: list[Family], tile: Block, *, timed: bool
) -> Iterator[tuple[int, Sums]]:
    trial, place = model.prepare(tile), 2 * BLIND.index(model.loss)
    for family in kin:
        for runs in zip(*map(family.results, trial.inputs), strict=True):
            total, blind = trial.score([result for _, result, _ in runs]), list(Sums().blind)
            blind[place : place + 2] = float(model.value(total) * total[1]), float(total[1])
            yield runs[0][0], Sums(blind=tuple(blind), seconds=runs[0][2] if timed else 0.0)


def _tile_shape(shape: tuple[int, ...], halo: tuple[int, ...]) -> list[int]:
    edges = [max(_TILE_EDGE[len(shape)], 16 * width) for width in halo]
    return [-(-size // max(round(size / edge), 1)) for size, edge in zip(shape, edges, strict=True)]


def _cut(block: Block, box: Slices, halo: Sequence[int]) -> Block:
    """A box of a block's core, holding no more data than `halo` around it."""
    inner = tuple(
        slice(core.start + part.start, core.start + part.stop)
        for core, part in zip(block.core, box, strict=True)
    )
    wide = replace(block, core=inner).grown(halo)
    core = tuple(
        slice(part.start - outer.start, part.stop - outer.start)
        for part, outer in zip(inner, wide.core, strict=True)
    )
    guide = None if block.guide is None else block.guide[:, *wide.core]
    return Block(wide.values, wide.start, core, block.frame, guide)
