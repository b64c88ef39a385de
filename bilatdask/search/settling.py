"""Whole-image statistics for many candidates at once: each reading serves them all."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from bilatdask.chunked.passes import Partials, Pass
from bilatdask.chunked.tiles import sample_boxes
from bilatdask.chunked.window import boxes
from bilatdask.search.case import Case, View, Visit

# Performs visits, and yields the result of each with the tag that came with it, in order.
Runner = Callable[[Iterable[tuple[Any, Visit]]], Iterator[tuple[Any, Any]]]

_SAMPLED_IN_A_TASK = 16  # Passes that share nothing may each be a whole tuning.


@dataclass(eq=False)
class Unsettled:
    """Anything that has `passes`, on its way to being settled for one case."""

    case: Case
    passes: list[Pass]
    states: tuple[Any, ...]  # One for each group.

    @classmethod
    def of(cls, case: Case, state: Any) -> "Unsettled":
        return cls(case, list(state.passes(case.layout.frame)), (state,) * case.layout.groups)


@dataclass(eq=False)
class _Reading:
    """One pass over a case. Those who wait for it all want the same total."""

    waiting: list[Unsettled] = field(default_factory=list)
    total: Partials = field(default_factory=dict)

    @property
    def step(self) -> Pass:
        return self.waiting[0].passes[0]

    def steps(self) -> list[tuple[Pass, tuple[Any, ...]]]:
        return [(one.passes[0], one.states) for one in self.waiting]

    def advance(self, states: Sequence[tuple[Any, ...]]) -> None:
        for one, settled in zip(self.waiting, states, strict=True):
            one.states, one.passes = settled, one.passes[1:]


def settle(todo: Sequence[Unsettled], run: Runner) -> None:
    """Run every pass: all the first ones together, then all the second ones, and so on."""
    while todo := [one for one in todo if one.passes]:
        trips: dict[Hashable, dict[Hashable, _Reading]] = {}
        for one in todo:
            step = one.passes[0]
            readings = trips.setdefault((one.case, step.sample, step.sample and step.halo), {})
            readings.setdefault(step.key or one, _Reading()).waiting.append(one)
        visits = (visit for trip in trips.values() for visit in _visits(list(trip.values())))
        for receive, result in run(visits):
            receive(result)


def _visits(readings: list[_Reading]) -> Iterator[tuple[Callable[[Any], None], Visit]]:
    case, step = readings[0].waiting[0].case, readings[0].step
    if step.sample:
        tiles = sample_boxes(case.layout, *step.sample)
        for start in range(0, len(readings), _SAMPLED_IN_A_TASK):
            some = readings[start : start + _SAMPLED_IN_A_TASK]
            work = partial(_settle_on_sample, [reading.steps() for reading in some])
            yield partial(_advance, some), Visit(case, tiles, step.halo, work)
        return
    halo = tuple(map(max, zip(*(reading.step.halo for reading in readings), strict=True)))
    work = partial(_measure, [reading.steps()[0] for reading in readings])
    for box in boxes(case.layout.shape, case.box_shape(halo)):
        last = all(part.stop == size for part, size in zip(box, case.layout.shape, strict=True))
        yield partial(_merge, readings, last), Visit(case, [box], halo, work)


def _measure(steps: list[tuple[Pass, Any]], views: list[View]) -> list[Partials]:
    return [step.merge(step.of_window(states, v.image) for v in views) for step, states in steps]


def _settled(steps: list[tuple[Pass, Any]], total: Partials) -> list[tuple[Any, ...]]:
    return [step.settled(states, total) for step, states in steps]


def _settle_on_sample(groups: list[list[tuple[Pass, Any]]], views: list[View]) -> list[Any]:
    return [_settled(steps, _measure(steps[:1], views)[0]) for steps in groups]


def _advance(readings: list[_Reading], results: list[Any]) -> None:
    for reading, states in zip(readings, results, strict=True):
        reading.advance(states)


def _merge(readings: list[_Reading], last: bool, results: list[Partials]) -> None:
    for reading, more in zip(readings, results, strict=True):
        reading.total = reading.step.merge([reading.total, more])
        if last:
            reading.advance(_settled(reading.steps(), reading.total))
            reading.total = {}
