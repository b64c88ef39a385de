"""A cheap guess at the merit of points not yet scored: a Gaussian process on those that are."""

from collections.abc import Mapping, Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np

from bilatdask.search.space import Point

_MOST_POINTS = 100  # The best ones. The cost grows with the cube of their number.
_REACHES = (0.25, 1.0, 2.0)  # How far a score tells of others, in a parameter's whole range.
_JITTER = 1e-6


class _Fit(NamedTuple):
    misfit: float
    reach: np.ndarray
    variance: float
    inverse: np.ndarray


class Surrogate:
    """Fitted to the merits of some points of a grid."""

    def __init__(self, merits: Mapping[Point, float], shape: Sequence[int]) -> None:
        points = sorted(merits, key=merits.__getitem__, reverse=True)[:_MOST_POINTS]
        self._known = np.array(points, float)
        self._levels = _levels(np.array([merits[point] for point in points]))
        # Each parameter in turn gets the reach that makes the scores most likely.
        steps = np.maximum(np.array(shape) - 1.0, 1)
        fit = self._fit(steps / 2)
        for axis in range(len(shape)):
            own = np.arange(len(shape)) == axis
            reaches = (np.where(own, share * steps, fit.reach) for share in _REACHES)
            fit = min((fit, *map(self._fit, reaches)), key=lambda one: one.misfit)
        self._best = fit

    def promise(self, points: np.ndarray, daring: float) -> np.ndarray:
        """Each point's likely merit plus `daring` deviations of doubt. Only the order counts."""
        _, reach, variance, inverse = self._best
        alike = self._likeness(points, reach)
        doubt = (1 - ((alike @ inverse) * alike).sum(axis=1)).clip(0) * variance
        return alike @ (inverse @ self._levels) + daring * np.sqrt(doubt)

    def _fit(self, reach: np.ndarray) -> _Fit:
        count = len(self._known)
        covariance = self._likeness(self._known, reach) + _JITTER * np.eye(count)
        inverse = np.linalg.inv(covariance)
        variance = max(float(self._levels @ inverse @ self._levels) / count, 1e-12)
        misfit = count * np.log(variance) + np.linalg.slogdet(covariance)[1]
        return _Fit(misfit, reach, variance, inverse)

    def _likeness(self, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The Matern 5/2 correlation of each point with each known one."""
        scaled = sqrt(5) * np.linalg.norm((points[:, None] - self._known) / reach, axis=-1)
        return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def _levels(merits: np.ndarray) -> np.ndarray:
    """Merits on a scale that any metric suits, and on which the worst points do not dominate."""
    finite = merits[np.isfinite(merits)]
    if not len(finite):
        return np.zeros(len(merits))
    gaps = finite.max() - merits.clip(finite.min(), finite.max())
    levels = -np.log1p(gaps / (np.median(gaps) or gaps.max() or 1))
    return levels - levels.mean()
