"""A sweep that has been checked from end to end, and how it is searched."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from bilatdask import limits
from bilatdask.errors import InputError, suggest
from bilatdask.quality.noise_model import checked_seed
from bilatdask.search.case import Case
from bilatdask.search.evaluator import Evaluator
from bilatdask.search.findings import Findings
from bilatdask.search.halving import successive_halving
from bilatdask.search.noises import read_noises
from bilatdask.search.pollination import flower_pollination
from bilatdask.search.scoring import Judge
from bilatdask.search.space import Candidate, Point, Space, read_spaces

log = logging.getLogger("bilatdask")

OPTIMIZERS = {"halving": successive_halving, "pollination": flower_pollination}

_CHECKED_IN_FULL = 20_000  # Points times kinds of image. An optimiser's larger space is sampled.


@dataclass(frozen=True, eq=False)
class Plan:
    """Build it with `Plan.of`, which refuses whatever could not run."""

    cases: list[Case]
    spaces: list[Space]
    judge: Judge
    optimizer: str | None
    budgets: list[int]  # For each space, how many candidates' worth of work it gets.
    seed: int
    dims: tuple[str, ...]  # Those of image, noise and filter that the result has.
    candidates: list[Candidate]  # Of the full grid; none for an optimiser.

    @classmethod
    def of(
        cls,
        images: Sequence[Case],
        method: Any,
        grid: Any,
        fixed: Mapping[str, Any],
        *,
        several: bool,
        metrics: Any = None,
        data_range: Any = None,
        noise: Any = None,
        optimizer: str | None = None,
        budget: Any = None,
        seed: Any = 0,
    ) -> "Plan":
        seed, spaces, cases = checked_seed(seed), read_spaces(method, grid, fixed), list(images)
        noises = {} if noise is None else read_noises(noise, seed)
        budgets = _budgets(spaces, optimizer, budget)
        _check_size(sum(budgets), len(images) * max(len(noises), 1))
        if noises:
            cases = [image.with_noise(*setting) for image in images for setting in noises.items()]
        judge = Judge.of(metrics, data_range, cases[0].reference is not None)

        frames = {image.layout.frame for image in images}
        candidates = []
        for space in spaces:
            in_full = not optimizer or space.size * len(frames) <= _CHECKED_IN_FULL
            for point in space.points() if in_full else space.edges():
                candidates.append(space.candidate(point))
                for frame in frames:
                    candidates[-1].check(frame)
        # Not `method`, which xarray's `sel` would take for its own argument.
        listed = {"image": several, "noise": noises, "filter": isinstance(method, list | tuple)}
        dims = tuple(dim for dim, wanted in listed.items() if wanted)
        grid = [] if optimizer else candidates
        return cls(cases, spaces, judge, optimizer, budgets, seed, dims, grid)

    def run(self, evaluator: Evaluator, *, baseline: bool = False) -> Findings:
        """Search. With `baseline`, the unfiltered images are scored too, in the same reading."""
        candidates, cost = self.candidates, float(len(self.candidates))
        if self.optimizer:
            searches = [_Search(space, evaluator) for space in self.spaces]
            pixels = min(case.pixels // case.layout.groups for case in self.cases)
            for search, budget in zip(searches, self.budgets, strict=True):
                if budget >= search.space.size:
                    search.merit(list(search.space.points()), 1)
                else:
                    rng = np.random.default_rng(self.seed)
                    OPTIMIZERS[self.optimizer](
                        search.space.shape, search.merit, budget, pixels, rng
                    )
            candidates = [s.finished[point] for s in searches for point in sorted(s.finished)]
            cost = sum(search.cost for search in searches)
        if not candidates:
            raise InputError("Every point that the optimiser tried is invalid. Narrow the grid.")
        unfiltered = [Space("unfiltered", "mean", {"radius": 0}, {}).candidate(())] * baseline
        scores = evaluator.scores(candidates + unfiltered)
        before = [case.pop() for case in scores if baseline]
        judges = [evaluator.ready(case)[1] for case in self.cases]
        ranges = [judge.scorer.data_range if judge.scorer else None for judge in judges]
        return Findings(self, candidates, scores, ranges, cost, before)


class _Search:
    """One space as an optimiser sees it."""

    def __init__(self, space: Space, evaluator: Evaluator) -> None:
        self.space, self.evaluator, self.cost = space, evaluator, 0.0
        self.frames = {case.layout.frame for case in evaluator.cases}
        self.finished: dict[Point, Candidate] = {}  # Those scored on the whole image.

    def merit(self, points: Sequence[Point], share: float) -> list[float]:
        valid = {point: one for point in points if (one := self._candidate(point))}
        merits = dict.fromkeys(points, -np.inf)
        if valid:
            scores = self.evaluator.scores(list(valid.values()), share)
            for index, point in enumerate(valid):
                found = [self.evaluator.judge.merit(case[index]) for case in scores]
                merits[point] = Findings.mean_merit(found)
        self.cost += share * len(valid)
        if share >= 1:
            self.finished.update(valid)
        return list(merits.values())

    def _candidate(self, point: Point) -> Candidate | None:
        try:
            candidate = self.space.candidate(point)
            for frame in self.frames:
                candidate.check(frame)
        except InputError as error:  # Only a combination, in a space too large to check in full.
            log.info("Skipped. %s", error)
            return None
        return candidate


def default_budget(size: int) -> int:
    """A twelfth of a large grid, and up to a fifth of a small one.

    >>> [default_budget(size) for size in (8, 30, 200, 1200, 10**9)]
    [8, 12, 40, 100, 300]
    """
    share = min(size // 5, max(size // 12, 80))
    return min(max(share, 12), 300, size)


def _budgets(spaces: Sequence[Space], optimizer: Any, budget: Any) -> list[int]:
    sizes = [space.size for space in spaces]
    if optimizer is None:
        if budget is not None:
            raise InputError("budget is for an optimizer. Choose halving or pollination as well.")
        return sizes
    if not isinstance(optimizer, str) or optimizer not in OPTIMIZERS:
        raise InputError(f"optimizer {optimizer!r} is unknown. {suggest(optimizer, OPTIMIZERS)}")
    if budget is None:
        return list(map(default_budget, sizes))
    if isinstance(budget, bool) or not isinstance(budget, Integral) or int(budget) < 1:
        raise InputError(
            f"budget must be a whole number from 1 up, got {budget!r}. It is the work allowed for "
            "each method, counted in candidates scored on the whole image."
        )
    return [min(int(budget), size) for size in sizes]


def _check_size(candidates: int, cases: int) -> None:
    if candidates > limits.MAX_SWEEP_CANDIDATES:
        raise InputError(
            f"The sweep has {candidates:,} candidates, past the limit of "
            f"{limits.MAX_SWEEP_CANDIDATES:,}. Use fewer values, or search the grid with an "
            "optimizer (halving or pollination) on a smaller budget."
        )
    if candidates * cases > limits.MAX_SWEEP_CELLS:
        raise InputError(
            f"{candidates:,} candidates on {cases:,} noisy images are past the limit of "
            f"{limits.MAX_SWEEP_CELLS:,} cells. Use fewer images, noise settings or values."
        )
