"""The repair of impulses in one plane with values from 0 to 1, in float64."""

from itertools import product

import numpy as np

_STEPS = [np.array(step) for step in product(range(-3, 4), repeat=2) if any(step)]
_LINES = [np.array(line) for line in ((0, 1), (1, 0), (1, 1), (1, -1))]


def _at(plane, step):
    """Each pixel's neighbour, with the border mirrored."""
    padded, (height, width) = np.pad(plane, 3, "reflect"), plane.shape
    return padded[3 + step[0] : 3 + step[0] + height, 3 + step[1] : 3 + step[1] + width]


def _within(square):
    return [step for step in _STEPS if step @ step <= square]


def _prediction(plane, c):
    """The mean of each direction's guess, by its smoothness; and the roughness."""
    guesses, roughs, weights = [], [], []
    for line in _LINES:
        before, after = _at(plane, -line), _at(plane, line)
        sides = [step for step in _within(2) if np.abs(step @ line) != line @ line]
        if line @ line == 1:  # The corners are beside an axis too.
            sides += [step for step in _within(2) if step @ step == 2]
        bends = [(_at(plane, s - line) + _at(plane, s + line)) / 2 - _at(plane, s) for s in sides]
        roughs.append(np.abs(bends).mean(axis=0) + c.across * np.abs(after - before) / 6)
        outer = _at(plane, -2 * line) + _at(plane, 2 * line)
        guesses.append((before + after) / 2 + c.curvature * (before + after - outer))
        weights.append(((roughs[-1] + c.calm) * np.linalg.norm(line) ** c.slant) ** -4)
    return (np.average(values, axis=0, weights=weights) for values in (guesses, roughs))


def repaired(noisy, c, *, known=None, share=0.0, rounds=5):
    """Either the impulses are `known`, or a `share` of pixels hold uniform random values."""
    if known is None:
        like = [np.exp(-((_at(noisy, s) - noisy) ** 2) / (2 * c.similar**2)) for s in _within(5)]
        trust = 1 - 1 / (1 + (np.mean(like, axis=0) / c.support) ** 4)
    else:
        trust = 1.0 - known
    weights = [_at(trust, step) / (step @ step) ** 3 for step in _within(13)]
    around = np.average([_at(noisy, step) for step in _within(13)], axis=0, weights=weights)
    plane = trust * noisy + (1 - trust) * around
    for _ in range(rounds):
        predicted, roughness = _prediction(plane, c)
        scale = roughness + c.least
        clean = 0.38 / scale * (1 + ((noisy - predicted) / scale) ** 2 / 5) ** -3
        odds = c.caution * share / (1 - share) / clean
        chance = odds / (1 + odds) if known is None else known
        plane = noisy + chance * (predicted - noisy)
    return noisy + ((chance - 0.05) / 0.9).clip(0, 1) * (predicted.clip(0, 1) - noisy)
