"""A change of scale that makes a channel's noise even, and the way back without bias."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bilatdask.filters.noise.curve import Curve

_FEW_PHOTONS = 40  # With more, Poisson noise is as good as Gaussian.


class Stabilizer(NamedTuple):
    """A piecewise-linear map. For Poisson-Gaussian noise it is the generalised Anscombe's."""

    levels: np.ndarray
    mapped: np.ndarray
    expected: np.ndarray  # The mean of mapped noisy values. The map is curved, so it differs.

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.interp(values, self.levels, self.mapped)

    def inverse(self, means: np.ndarray) -> np.ndarray:
        """The levels whose mapped noisy values have these means (Makitalo and Foi, 2013)."""
        return np.interp(means, self.expected, self.levels)


@lru_cache(maxsize=64)
def stabilizer(curve: Curve) -> Stabilizer:
    """After it, the noise's deviation is `curve.sigma` at every level."""
    low, high = curve.span
    unit = curve.sigma / (high - low)
    inside = np.r_[np.linspace(0, 1, 257), np.geomspace(1e-6, 1, 200)]
    outside = np.geomspace(1e-3, 1e6, 120)
    t = np.unique(np.r_[-outside, inside, 1 + outside])
    variance = curve.shape(t)
    photon = curve.coefficients[1] * unit**2 if curve.kind == "poisson-gaussian" else 0.0
    slope = (variance + 3 / 8 * (photon / unit) ** 2) ** -0.5
    mapped = np.r_[0, np.cumsum(np.diff(t) * (slope[1:] + slope[:-1]) / 2)]
    mapped -= np.interp(0, t, mapped)

    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    noisy = t[:, None] + np.sqrt(variance)[:, None] * unit * nodes
    expected = np.interp(noisy, t, mapped) @ (weights / weights.sum())
    if photon:
        # The variance is that of so many photons, above a level at which there would be none.
        photons = np.maximum(np.polyval(curve.coefficients[::-1], t), 0) * (unit / photon) ** 2
        few, counts = photons < _FEW_PHOTONS, np.arange(3 * _FEW_PHOTONS)
        ratios = photons[few, None] / np.maximum(counts, 1)
        ratios[:, 0] = np.exp(-photons[few])
        noisy = t[few, None] + photon * (counts - photons[few, None])
        expected[few] = (np.interp(noisy, t, mapped) * np.cumprod(ratios, axis=1)).sum(axis=1)
    return Stabilizer(
        *(low + (high - low) * row for row in (t, mapped, np.maximum.accumulate(expected)))
    )
