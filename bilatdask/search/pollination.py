"""Flower pollination (after Xin-She Yang, 2012), on a grid and for a fixed budget.

Each flower is a point. In each generation its pollen either flies towards the best flower by a
Levy flight, or drifts by the difference of two other flowers; it moves if the new place is better.
Pollen that lands on a point already scored goes to the nearest one that is not, since a score is
too dear to be spent twice.
"""

from collections import deque
from collections.abc import Container, Sequence
from math import gamma, pi, prod, sin

import numpy as np

from bilatdask.search.halving import Merit
from bilatdask.search.space import Point

_FLYING = 0.8  # The share of pollen that flies: Yang's switch probability.
_TAIL = 1.5  # The exponent of the Levy distribution.
_SPREAD = (
    gamma(1 + _TAIL)
    * sin(pi * _TAIL / 2)
    / (gamma((1 + _TAIL) / 2) * _TAIL * 2 ** ((_TAIL - 1) / 2))
) ** (1 / _TAIL)


def flower_pollination(
    shape: Sequence[int], merit: Merit, budget: int, pixels: int, rng: np.random.Generator
) -> None:
    """Search a grid by scoring `budget` of its points on the whole image."""
    budget, last = min(budget, prod(shape)), np.array(shape) - 1
    count = min(max(budget // 10, 4), 16, budget)
    scored: dict[Point, float] = {}

    def score(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = []
        for place in places[: budget - len(scored)]:
            point = tuple(np.rint(place).clip(0, last).astype(int).tolist())
            points.append(_nearest_new(point, shape, scored, rng))
            scored[points[-1]] = -np.inf
        merits = np.array(merit(points, 1.0))
        scored.update(zip(points, merits, strict=True))
        return np.array(points, float), merits

    # A Latin hypercube: the first flowers cover the range of every parameter evenly.
    strata = rng.permuted(np.tile(np.arange(count), (len(shape), 1)), axis=1).T
    flowers, merits = score((strata + rng.random(strata.shape)) / count * shape - 0.5)
    while len(scored) < budget:
        best = flowers[merits.argmax()]
        # Flights centre on the best flower: Yang's short steps need thousands of scores.
        flown = best + _levy(flowers.shape, rng) * (flowers - best) / 2
        pairs = flowers[rng.permutation(count)] - flowers[rng.permutation(count)]
        drifted = flowers + rng.random((count, 1)) * pairs
        places, found = score(np.where(rng.random((count, 1)) < _FLYING, flown, drifted))
        better = np.flatnonzero(found > merits[: len(found)])
        flowers[better], merits[better] = places[better], found[better]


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
