"""Flower pollination (after Xin-She Yang, 2012), on a grid and for a fixed budget.

Each flower is a point. In each generation it sheds pollen, which either flies by a Levy flight
between it and the best flower, or drifts by the difference of two others. The flower moves to
where one grain lands, if that place is better.

The original scores every grain, and needs thousands of scores. Here a score means filtering an
image, so only each flower's most promising grain is scored, and never a point twice. In a large
image they are scored on a sample of tiles, and only the last few on the whole.
"""

from collections import deque
from collections.abc import Callable, Container, Sequence
from math import gamma, pi, prod, sin

import numpy as np
from threadpoolctl import ThreadpoolController

from bilatdask.search.halving import Merit
from bilatdask.search.space import Point
from bilatdask.search.surrogate import Surrogate

_SAMPLE, _LEAST_SHARE = 2**16, 1 / 64  # Pixels that the flowers are scored on, in a larger image.
_FINALISTS = 12
_FLYING = 0.8  # The share of pollen that flies: Yang's switch probability.
_GRAINS = 48  # From each flower, in each generation.
_DARING = 2.5  # How much doubt counts in a grain's favour at first. At the end, none does.
_TAIL = 1.5  # The exponent of the Levy distribution.
_SPREAD = (
    gamma(1 + _TAIL)
    * sin(pi * _TAIL / 2)
    / (gamma((1 + _TAIL) / 2) * _TAIL * 2 ** ((_TAIL - 1) / 2))
) ** (1 / _TAIL)


def flower_pollination(
    shape: Sequence[int], merit: Merit, budget: int, pixels: int, rng: np.random.Generator
) -> None:
    """Search a grid for at most the cost of `budget` candidates on all `pixels`."""
    share = max(_SAMPLE / pixels, _LEAST_SHARE)
    if share > 1 / 4 or budget < 4:
        _pollinate(shape, lambda points: merit(points, 1.0), budget, rng)
        return
    finalists = min(budget // 2, _FINALISTS)
    trials = min(int((budget - finalists) / share), 3 * budget)
    scored = _pollinate(shape, lambda points: merit(points, share), trials, rng)
    merit(sorted(scored, key=scored.__getitem__, reverse=True)[:finalists], 1.0)


def _pollinate(
    shape: Sequence[int],
    merit: Callable[[list[Point]], Sequence[float]],
    budget: int,
    rng: np.random.Generator,
) -> dict[Point, float]:
    """The merits of `budget` points, chosen generation by generation."""
    budget = min(budget, prod(shape))
    count = min(max(budget // 16, 4), 16, budget)
    scored: dict[Point, float] = {}

    def score(choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Score the first new point among each flower's choices, all at once."""
        points = []
        for own in choices[: budget - len(scored)].tolist():
            first = next((p for p in map(tuple, own) if p not in scored), tuple(own[0]))
            points.append(_nearest_new(first, shape, scored, rng))
            scored[points[-1]] = -np.inf
        merits = np.array(merit(points))
        scored.update(zip(points, merits, strict=True))
        return np.array(points), merits

    # A Latin hypercube: the first flowers cover the range of every parameter evenly.
    strata = rng.permuted(np.tile(np.arange(count), (len(shape), 1)), axis=1).T
    flowers, merits = score(
        ((strata + rng.random(strata.shape)) / count * shape).astype(int)[:, None]
    )
    libraries = ThreadpoolController()
    while len(scored) < budget:
        pollen = _shed(flowers, flowers[merits.argmax()], shape, rng)
        daring = _DARING * max(1 - (len(scored) + 2 * count) / budget, 0)
        with libraries.limit(limits=1, user_api="blas"):  # Its idle threads would go on spinning.
            promise = Surrogate(scored, shape).promise(pollen.reshape(-1, len(shape)), daring)
        order = np.argsort(-promise.reshape(count, _GRAINS), kind="stable")
        places, found = score(np.take_along_axis(pollen, order[..., None], axis=1))
        better = np.flatnonzero(found > merits[: len(found)])
        flowers[better], merits[better] = places[better], found[better]
    return scored


def _shed(
    flowers: np.ndarray, best: np.ndarray, shape: Sequence[int], rng: np.random.Generator
) -> np.ndarray:
    """The points where each flower's grains land, as (flower, grain, parameter)."""
    grains, here = (len(flowers), _GRAINS), flowers[:, None]
    # A flight is at least a step long, or flowers that share a value could never leave it.
    way = np.where(here == best, 1, best - here)
    flown = here + _levy((*grains, len(shape)), rng) * way
    first, second = flowers[rng.integers(len(flowers), size=(2, *grains))]
    drifted = here + rng.random((*grains, 1)) * (first - second)
    landed = np.where(rng.random((*grains, 1)) < _FLYING, flown, drifted)
    return np.rint(landed).clip(0, np.array(shape) - 1).astype(int)


def _levy(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Steps with a heavy tail, by Mantegna's method."""
    return rng.normal(0, _SPREAD, shape) / np.abs(rng.normal(size=shape)) ** (1 / _TAIL)


def _nearest_new(
    start: Point, shape: Sequence[int], scored: Container[Point], rng: np.random.Generator
) -> Point:
    """The point not yet scored that is the fewest grid steps from `start`."""
    queue, seen = deque([start]), {start}
    while (point := queue.popleft()) in scored:
        for move in rng.permutation(2 * len(shape)).tolist():
            axis, index = move // 2, point[move // 2] + move % 2 * 2 - 1
            beside = (*point[:axis], index, *point[axis + 1 :])
            if 0 <= index < shape[axis] and beside not in seen:
                seen.add(beside)
                queue.append(beside)
    return point
