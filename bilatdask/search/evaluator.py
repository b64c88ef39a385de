"""Scoring candidates on cases: what is left to do, cut into tasks, run, and added up."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, isqrt, prod
from typing import Any

from bilatdask.chunked.block import Slices
from bilatdask.chunked.threads import Mapper
from bilatdask.chunked.tiles import sample_boxes
from bilatdask.chunked.window import Window, boxes
from bilatdask.quality.blind import BlindScore
from bilatdask.quality.extent import EMPTY, Extent, block_extent
from bilatdask.search.case import Case, View, Visit, perform
from bilatdask.search.ledger import WHOLE, Entry, Ledger, Sheet
from bilatdask.search.scoring import Judge, Settled, score_views
from bilatdask.search.settling import Unsettled, settle
from bilatdask.search.sharing import kinship
from bilatdask.search.space import Candidate

# (name, total, unit, done) -> a context whose value is called with each amount that is finished.
Stage = Callable[[str, float | None, str, float], AbstractContextManager[Callable[[float], None]]]

_IN_A_TASK = 128  # Candidates: enough that reading costs little, few enough that a kill does too.
_LARGEST_SAMPLE = 2**24  # Pixels. More would rank no better.
_SAMPLE_IN_A_TASK = 2**20


def silent(*_: Any) -> AbstractContextManager[Callable[[float], None]]:
    return nullcontext(lambda amount: None)


@dataclass(frozen=True)
class Route:
    """The tasks that cover a case, or a sample of it, in their fixed order."""

    name: str  # Under which the ledger keeps its sums.
    judge: Judge
    count: int
    pixels: int
    stops: Callable[[], Iterable[Sequence[Slices]]]

    @classmethod
    def of(cls, case: Case, judge: Judge, box: Sequence[int], share: float) -> "Route":
        layout = case.layout
        if share >= 1:
            count = prod(ceil(size / step) for size, step in zip(layout.shape, box, strict=True))
            return cls(
                WHOLE,
                judge,
                count,
                case.pixels,
                lambda: ([one] for one in boxes(layout.shape, box)),
            )
        sample = max(min(round(share * case.pixels / layout.groups), _LARGEST_SAMPLE), 1)
        # A tile costs about as much as 20,000 pixels, so a small sample has few.
        tile = max(min(64 * isqrt(sample), sample // 4), 1)
        tiles, step = sample_boxes(layout, sample, tile), _SAMPLE_IN_A_TASK // tile
        stops = [tiles[start : start + step] for start in range(0, len(tiles), step)]
        samples = sum(prod(part.stop - part.start for part in one) for one in tiles)
        name, pixels = f"{judge.metrics[0]} {sample}", samples * case.pixels // prod(layout.shape)
        return cls(name, judge.only_ranking(), len(stops), pixels, lambda: stops)


class Evaluator:
    """Scores candidates on every case, and does only what the ledger lacks."""

    def __init__(
        self,
        cases: Sequence[Case],
        judge: Judge,
        mapper: Mapper,
        slots: int,
        ledger: Ledger,
        stage: Stage = silent,
    ) -> None:
        self.cases, self.judge, self.ledger = cases, judge, ledger
        self._mapper, self._slots, self._stage = mapper, slots, stage
        self._ready: dict[Case, tuple[Case, Judge]] = {}
        self.computed: Counter[str] = Counter()  # By key: the whole cases that needed work.

    def scores(self, candidates: Sequence[Candidate], share: float = 1) -> list[list[dict]]:
        """By case and candidate, the scores on the whole image or on a share of its pixels."""
        self._prepare()
        distinct = list({candidate.key: candidate for candidate in candidates}.values())
        self._settle(distinct)
        distinct.sort(key=lambda candidate: str(kinship(candidate.filter)))
        routes = {case: self._route(case, distinct, share) for case in self.cases}
        self._score(distinct, routes)
        return [
            [route.judge.finish(entries[one.key].sums) for one in candidates]
            for case, route in routes.items()
            for entries in [self.ledger.sheet(case).entries[route.name]]
        ]

    def ready(self, case: Case) -> tuple[Case, Judge]:
        """The case with its noise settled, and its judge."""
        return self._ready[case]

    def settled(self, case: Case, candidate: Candidate) -> Settled:
        known = self.ledger.sheet(case).settled.get(candidate.key)
        return known or (candidate.filter,) * case.layout.groups

    def _run(self, tagged: Iterable[tuple[Any, Visit]]) -> Iterator[tuple[Any, Any]]:
        tags: deque[Any] = deque()

        def visits() -> Iterator[Visit]:
            for tag, visit in tagged:
                tags.append(tag)
                yield visit

        return ((tags.popleft(), result) for result in self._mapper(perform, visits()))

    def _prepare(self) -> None:
        """Settle what no candidate changes: the scale of float data, and the noise model."""
        if self._ready:
            return
        self._find_extents()
        models = {}
        for case in self.cases:
            data, reference = self.ledger.sheet(case).extents or (EMPTY, EMPTY)
            noise, scorer = case.noise, self.judge.scorer
            if noise and noise.needs_extent(case.layout):
                noise = noise.within(data)
            if scorer and case.reference_layout:
                scorer = scorer.typed(case.reference_layout).within(reference)
            self._ready[case] = replace(case, noise=noise), replace(self.judge, scorer=scorer)
            if self.judge.blind:
                models[case] = Unsettled.of(self._ready[case][0], BlindScore())
        settle(list(models.values()), self._run)
        for case, model in models.items():
            self._ready[case] = model.case, replace(self._ready[case][1], models=model.states)

    def _find_extents(self) -> None:
        def needed(case: Case) -> bool:
            scorer, layout = self.judge.scorer, case.reference_layout
            ranged = scorer and layout and not scorer.typed(layout).data_range
            return bool(ranged or (case.noise and case.noise.needs_extent(case.layout)))

        def visits(case: Case) -> Iterator[tuple[str, Visit]]:
            clean, halo = replace(case, noise=None), (0,) * case.layout.frame.ndim
            for box in boxes(case.layout.shape, case.box_shape(halo)):
                yield case.name, Visit(clean, [box], halo, _extents, with_reference=True)

        unknown = [c for c in self.cases if needed(c) and not self.ledger.sheet(c).extents]
        images = {case.name: case for case in unknown}  # Noise settings share an image's.
        found = dict.fromkeys(images, (EMPTY, EMPTY))
        for name, more in self._run(visit for case in images.values() for visit in visits(case)):
            found[name] = _widest([found[name][0], more[0]]), _widest([found[name][1], more[1]])
        for case in unknown:
            self.ledger.sheet(case).extents = found[case.name]

    def _settle(self, candidates: Sequence[Candidate]) -> None:
        todo = {
            (case, one.key): unsettled
            for case in self.cases
            for one in candidates
            if one.key not in self.ledger.sheet(case).settled
            and (unsettled := Unsettled.of(self.ready(case)[0], one.filter)).passes
        }
        if not todo:
            return
        with self._stage("Measuring", None, "tasks", 0):
            settle(list(todo.values()), self._run)
        for (case, key), one in todo.items():
            self.ledger.sheet(case).settled[key] = one.states
        for case in dict.fromkeys(case for case, _ in todo):
            self.ledger.changed(case)

    def _route(self, case: Case, candidates: Sequence[Candidate], share: float) -> Route:
        sheet = self.ledger.sheet(case)
        if sheet.box is None:
            settled = [self.settled(case, one) for one in candidates]
            sheet.box = case.box_shape(self.ready(case)[1].halo(case.layout.frame, settled))
        route = Route.of(case, self.ready(case)[1], sheet.box, share)
        entries = sheet.entries.setdefault(route.name, {})
        for one in candidates:
            entries.setdefault(one.key, Entry())
        return route

    def _score(self, candidates: Sequence[Candidate], routes: dict[Case, Route]) -> None:
        total = left = 0.0
        unfinished: dict[Case, list[Candidate]] = {}
        for case, route in routes.items():
            entries = self.ledger.sheet(case).entries[route.name]
            total += route.pixels * len(candidates)
            if todo := [one for one in candidates if entries[one.key].done < route.count]:
                unfinished[case] = todo
                left += route.pixels * sum(1 - entries[one.key].done / route.count for one in todo)
                self.computed.update(one.key for one in todo if route.name == WHOLE)
        if not unfinished:
            return
        # With few boxes, candidates are split further, so that every worker has a task.
        splits = ceil(2 * self._slots / sum(routes[case].count for case in unfinished))
        visits = (
            visit
            for case, todo in unfinished.items()
            for visit in self._visits(case, todo, routes[case], splits if self._slots > 1 else 1)
        )
        with self._stage("Scoring", total, "pixels", total - left) as advance:
            for (case, keys), results in self._run(visits):
                route = routes[case]
                entries = self.ledger.sheet(case).entries[route.name]
                for key, sums in zip(keys, results, strict=True):
                    entries[key] = Entry(entries[key].done + 1, entries[key].sums + sums)
                self.ledger.changed(case)
                advance(route.pixels / route.count * len(keys))

    def _visits(
        self, case: Case, todo: Sequence[Candidate], route: Route, splits: int
    ) -> Iterator[tuple[Any, Visit]]:
        sheet: Sheet = self.ledger.sheet(case)
        ready, judge = self.ready(case)[0], route.judge
        by_start: dict[int, list[Candidate]] = {}
        for one in todo:
            by_start.setdefault(sheet.entries[route.name][one.key].done, []).append(one)
        tasks = []
        for start, candidates in by_start.items():
            for batch in _batches(candidates, splits):
                settled = [self.settled(case, one) for one in batch]
                halo = judge.halo(case.layout.frame, settled)
                work = partial(score_views, judge, settled)
                tasks.append((start, [one.key for one in batch], halo, work))
        for place, stop in enumerate(route.stops()):
            for start, keys, halo, task in tasks:
                if start <= place:
                    yield (case, keys), Visit(ready, stop, halo, task, judge.scorer is not None)


def _batches(candidates: Sequence[Candidate], splits: int) -> Iterator[list[Candidate]]:
    """About even runs of candidates, cut between families unless one is too large."""
    size = ceil(len(candidates) / max(splits, ceil(len(candidates) / _IN_A_TASK)))
    batch: list[Candidate] = []
    for one in candidates:
        full = len(batch) >= size and kinship(one.filter) != kinship(batch[-1].filter)
        if full or len(batch) >= 2 * _IN_A_TASK:
            yield batch
            batch = []
        batch.append(one)
    yield batch


def _extents(views: list[View]) -> tuple[Extent, Extent]:
    def extent(window: Window | None) -> Extent:
        return _widest([block_extent(b) for _, _, b in window.blocks()]) if window else EMPTY

    return extent(views[0].image), extent(views[0].reference)


def _widest(extents: Sequence[Extent]) -> Extent:
    return min(low for low, _ in extents), max(high for _, high in extents)
