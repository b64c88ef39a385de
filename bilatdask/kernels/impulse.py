"""Finding and repairing impulses in one padded plane or volume, with values from 0 to 1.

Each pixel is predicted from its neighbours, along the directions in which they are smooth. By
Bayes' rule, the miss then says how likely it is an impulse, and it moves that far towards the
prediction. Rounds of this let repaired neighbours take part.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from math import log
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import kernel

SLACK = 64  # Elements that the kernel may touch beyond the end of its arrays.
CERTAIN = 1e9  # The odds of a pixel that is known to be an impulse.
_SUPPORT, _FILL, _PREDICT = 2, 3, 2  # How far each step reaches.


@dataclass(frozen=True)
class Repair:
    """Least-squares fits on scikit-image's pictures, at shares from 5% to 40%."""

    similar: float = 0.075  # Values so near support each other, at the start.
    support: float = 0.156  # With this share of like neighbours, a pixel is trusted by half.
    curvature: float = 0.063  # The weight of the second neighbours in a prediction.
    calm: float = 0.048  # Roughness below this does not favour a direction.
    slant: float = 0.6  # A diagonal's roughness counts as its length to this power.
    across: float = 0.61  # The weight of the step across the pixel, in a direction's roughness.
    least: float = 0.002  # A clean pixel misses its prediction by about the roughness plus this.
    caution: float = 1.7  # Scales the odds.


AMONG_RANDOM = Repair()
# Where every impulse is known, the neighbours can be relied on for a bolder prediction.
AMONG_STUCK = Repair(curvature=0.137, calm=0.016, across=0.31, least=0.01, caution=0.6)


def reach(rounds: int) -> int:
    """How far a repaired pixel depends on the input."""
    return _SUPPORT + _FILL + _PREDICT * rounds


def repair(
    values: np.ndarray,
    odds: np.ndarray,
    trust: np.ndarray,
    wide: tuple[bool, ...],
    rounds: int,
    constants: Repair,
) -> tuple[np.ndarray, np.ndarray]:
    """The prediction of each pixel, and the chance that it is an impulse.

    The `wide` axes are padded by `reach(rounds)`, and the results' padding holds garbage. `odds`
    is the density of impulses at each pixel's value over the share of clean pixels. `trust` is a
    first guess that a pixel is clean, or negative to have one made.
    """
    steps = np.array(values.strides) // values.itemsize
    near, fill, lines, sides, lengths = _stencils(wide)
    noisy, chances, first, *work = flats = np.zeros((7, values.size + SLACK), np.float32)
    for flat, array in ((noisy, values), (chances, odds), (first, trust)):
        flat[: values.size] = array.reshape(-1)
    c = constants
    levels = [-1 / (2 * log(2) * c.similar**2), c.support**4, c.curvature, c.calm, c.across]
    _kernel(2 * v.lanes(np.float32))(
        *flats,
        (values.size, int(steps @ wide), rounds, bool((trust < 0).any())),
        near @ steps,
        fill @ steps,
        ((fill**2).sum(axis=1) ** -3.0).astype(np.float32),
        lines @ steps,
        sides @ steps,
        (lengths**c.slant).astype(np.float32),
        np.array([*levels, c.least, c.caution], np.float32),
    )
    predicted, chance = (flat[: values.size].reshape(values.shape) for flat in work[2:])
    return predicted, chance


@lru_cache(maxsize=8)
def _stencils(wide: tuple[bool, ...]) -> tuple[np.ndarray, ...]:
    radii = np.array(wide) * _FILL
    grid = np.indices(2 * radii + 1).reshape(len(wide), -1).T - radii
    squares, solid = (grid**2).sum(axis=1), sum(wide) == 3
    near = grid[(squares > 0) & (squares <= (3 if solid else 5))]
    fill = grid[(squares > 0) & (squares <= (5 if solid else 13))]
    lines = grid[len(grid) // 2 :][np.isin(squares[len(grid) // 2 :], (1, 2))]
    # Beside each line: the places where the same line shows how rough the image is along it.
    ring = grid[(squares > 0) & (squares <= 2)]
    sides = [[q for q in ring if (q != line).any() and (q != -line).any()] for line in lines]
    nearest = [sorted(side, key=lambda place: place @ place)[:6] for side in sides]
    beside = np.array(nearest, np.int64).reshape(len(lines), len(nearest[0]), len(wide))
    return near, fill, lines, beside, np.linalg.norm(lines, axis=1)


@cache
def _kernel(n: int) -> Any:
    support_reach, fill_reach, predict_reach = _SUPPORT, _FILL, _PREDICT

    @kernel
    def repair(  # type: ignore[no-untyped-def]
        noisy, odds, trust, old, new, predicted, chance, sizes, near, fill, fill_weights, lines,
        sides, lengths, levels,
    ):  # fmt: skip
        size, diagonal, rounds, guess = sizes
        per_square, half, curvature, calm = levels[0], levels[1], levels[2], levels[3]
        across, least, caution = levels[4], levels[5], levels[6]
        zero = v.full_like(v.load(noisy, 0, n), 0)

        margin = support_reach * diagonal
        for p in range(margin, size - margin if guess else 0, n):
            y, like, count = v.load(noisy, p, n), zero, zero + 1e-3
            for o in range(len(near)):
                usable = v.where(v.load(odds, p + near[o], n) < CERTAIN, zero + 1, 0)
                d = v.load(noisy, p + near[o], n) - y
                like = v.fma(usable, v.exp2(v.maximum(d * d * per_square, -20), 1), like)
                count += usable
            like = like * like / (count * count)
            like *= like
            given = v.load(trust, p, n)
            v.store(trust, p, v.where(given < 0, like / (like + half), given))

        margin += fill_reach * diagonal
        for p in range(margin, size - margin, n):
            y, shift, total = v.load(noisy, p, n), zero, zero + 1e-20
            for o in range(len(fill)):
                w = v.load(trust, p + fill[o], n) * fill_weights[o]
                shift, total = v.fma(w, v.load(noisy, p + fill[o], n) - y, shift), total + w
            v.store(old, p, v.fma(1 - v.load(trust, p, n), shift / total, y))

        for _ in range(rounds):
            margin += predict_reach * diagonal
            for p in range(margin, size - margin, n):
                y, shift, total, roughness = v.load(noisy, p, n), zero, zero, zero
                for line in range(len(lines)):
                    step, rough = lines[line], zero
                    for side in range(sides.shape[1]):
                        q = p + sides[line, side]
                        ends = v.load(old, q - step, n) + v.load(old, q + step, n)
                        rough += abs(v.fma(ends, 0.5, -v.load(old, q, n)))
                    a, b = v.load(old, p - step, n) - y, v.load(old, p + step, n) - y
                    outer = (v.load(old, p - 2 * step, n) - y) + (v.load(old, p + 2 * step, n) - y)
                    rough = v.fma(abs(a - b), across, rough * 6 / max(sides.shape[1], 1)) / 6
                    w = 1 / ((rough + calm) * lengths[line])
                    w *= w
                    w *= w
                    guessed = v.fma(a + b - outer, curvature, (a + b) * 0.5)
                    shift, total = v.fma(w, guessed, shift), total + w
                    roughness = v.fma(w, rough, roughness)
                miss, scale = shift / total, roughness / total + least
                # Student's t with five degrees of freedom, for how far clean pixels miss.
                tail = v.fma(miss * miss / (scale * scale), 0.2, 1)
                prior = v.load(odds, p, n)
                ratio = v.minimum(prior * caution * scale * tail * tail * tail / 0.38, CERTAIN)
                impulse = v.where(prior < CERTAIN, ratio / (ratio + 1), 1)
                v.store(new, p, v.fma(impulse, miss, y))
                v.store(predicted, p, y + miss)
                v.store(chance, p, impulse)
            old, new = new, old

    return repair
