"""Successive halving: many candidates on a few tiles, then ever fewer on ever more."""

from collections.abc import Callable, Sequence
from itertools import product
from math import ceil, prod

import numpy as np

from bilatdask.search.space import Point

# The merit of each point, higher being better, on a share of the pixels.
Merit = Callable[[Sequence[Point], float], Sequence[float]]

_STEP = 4  # Each round keeps a quarter, and looks at four times the pixels.
_FINALISTS = 3
_MOST_STARTERS = 10_000
_GOOD_SAMPLE = 2**14  # Pixels. The first round has fewer only if the budget demands it,
_LEAST_SAMPLE = 2**12  # and never fewer than this.


def successive_halving(
    shape: Sequence[int], merit: Merit, budget: int, pixels: int, rng: np.random.Generator
) -> None:
    """Search a grid for at most the cost of `budget` candidates on all `pixels`."""
    counts = schedule(prod(shape), budget, pixels)
    points = _draw(shape, counts[0], rng)
    for done, count in enumerate(counts):
        points = sorted(points[:count])
        merits = merit(points, _STEP ** float(done + 1 - len(counts)))
        points = [points[index] for index in np.argsort(np.negative(merits), kind="stable")]


def schedule(size: int, budget: int, pixels: int) -> list[int]:
    """How many candidates each round scores. The last sees the whole image.

    >>> schedule(1000, 166, 2048 * 2048)
    [1000, 250, 63, 16, 4]
    """

    def counts(starters: int, rounds: int) -> list[int]:
        fewest = min(_FINALISTS, starters)
        return [max(ceil(starters / _STEP**done), fewest) for done in range(rounds)]

    def cost(starters: int, rounds: int) -> float:
        return sum(n / _STEP**back for back, n in enumerate(reversed(counts(starters, rounds))))

    starters, rounds = min(size, _MOST_STARTERS), 1
    while starters / _STEP ** (rounds - 1) > _FINALISTS:
        sample = pixels / _STEP**rounds
        ample = sample >= _GOOD_SAMPLE and starters / _STEP**rounds >= _FINALISTS
        if not (ample or (cost(starters, rounds) > budget and sample >= _LEAST_SAMPLE)):
            break
        rounds += 1
    while starters > 1 and cost(starters, rounds) > budget:
        starters -= 1
    return counts(starters, rounds) if starters > 1 else [1]


def _draw(shape: Sequence[int], count: int, rng: np.random.Generator) -> list[Point]:
    """Distinct points at random: the grid may be too large to list."""
    if prod(shape) <= 2 * count:
        grid = list(product(*map(range, shape)))
        return [grid[index] for index in rng.permutation(len(grid))[:count]]
    points: dict[Point, None] = {}
    while len(points) < count:
        points[tuple(rng.integers(shape).tolist())] = None
    return list(points)
