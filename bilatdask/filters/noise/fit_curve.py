"""Fitting a curve to one channel's variance at several brightnesses.

Texture can only add to a measured variance, so every fit here hugs the measurements from below.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bilatdask.filters.noise.curve import Curve, Kind, clipping

# What a richer kind must gain, in units of `_loss`, to be believed.
_PRICE = {"gaussian": 0.0, "poisson-gaussian": 5.0, "speckle": 6.0, "curve": 16.0}
_TONED_PRICE = 7.0  # Of a curve, where one is expected.
_PILE = 1e-3  # The share of pixels right on an end of the span that shows clipping.
_KNOTS = 17


@dataclass(frozen=True)
class Bins:
    """Measurements, in units in which the channel's span runs from 0 to 1."""

    level: np.ndarray
    variance: np.ndarray
    error: np.ndarray  # Of the variance's logarithm.
    share: np.ndarray  # Of the image.


def fit_curve(bins: Bins, span: tuple[float, float], piled: np.ndarray, *, toned: bool) -> Curve:
    """The simplest kind of curve that explains the bins. `toned` if a tone curve is likely."""
    width = span[1] - span[0]
    low, high = (bool(share > _PILE) for share in piled)
    fits: list[tuple[float, Kind, np.ndarray, tuple[bool, bool]]] = []
    for kind, terms in _families(span[0] / width, len(bins.level)):
        # Photon counts pile up at zero without being clipped.
        for clipped in {(False, False), (low and kind == "gaussian", high)}:
            if found := _fit_clipped(bins, terms, clipped):
                fits.append((found[0] + _PRICE[kind] - any(clipped), kind, found[1], clipped))
    if len(bins.level) >= 8:
        loss, knots = _fit_smooth(bins)
        fits.append(
            (loss + (_TONED_PRICE if toned else _PRICE["curve"]), "curve", knots, (False, False))
        )
    _, kind, coefficients, clipped = min(fits, key=lambda fit: (fit[0], fit[3]))

    floor = 0.3 * float(bins.variance.min())
    raw = Curve(kind=kind, coefficients=tuple(coefficients), floor=floor)
    typical = float(raw.shape(bins.level) @ bins.share)
    return Curve(
        kind=kind,
        sigma=rounded(typical**0.5 * width),
        span=span,
        coefficients=tuple(rounded(value / typical) for value in coefficients),
        floor=rounded(floor / typical),
        clipped=clipped,
    )


def rounded(value: float) -> float:
    """Five digits: more than a sample can tell, and short enough to read in a job's record."""
    return float(f"{value:.5g}")


def _families(offset: float, count: int) -> Iterator[tuple[Kind, np.ndarray]]:
    """Each kind's terms, as polynomials in the place along the span."""
    yield "gaussian", np.array([[1.0]])
    if count >= 3:
        yield "poisson-gaussian", np.eye(2)
        if abs(offset) < 10:
            yield "speckle", np.array([[1, 0, 0], [offset**2, 2 * offset, 1]])


def _fit_clipped(
    bins: Bins, terms: np.ndarray, clipped: tuple[bool, bool]
) -> tuple[float, np.ndarray] | None:
    """Fit, work out from the fit what the bins were before clipping, and fit again."""
    found, before = _fit_terms(bins, terms), bins
    for _ in range(4 if any(clipped) else 0):
        if found is None:
            break
        deviation = np.sqrt(np.maximum(np.polyval(found[1][::-1], before.level), 0))
        shift, share = clipping(before.level, deviation, clipped)
        level = np.clip(bins.level - shift, -deviation, 1 + deviation)
        # The less that clipping leaves, the less the rest can be inferred from it.
        error = bins.error + 0.1 * (1 - share)
        before = replace(bins, level=level, variance=bins.variance / share, error=error)
        found = _fit_terms(before, terms)
    return found


def _fit_terms(bins: Bins, terms: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Start from the best curve through any bins, and refine it. Its last term must rise."""
    design = np.stack([np.polyval(term[::-1], bins.level) for term in terms], axis=1)
    if len(terms) == 1:
        starts = bins.variance[:, None]
    else:
        i, j = np.triu_indices(len(design), 1)
        run = design[j, 1] - design[i, 1]
        slope = (bins.variance[j] - bins.variance[i]) / np.where(run == 0, np.inf, run)
        starts = np.stack([bins.variance[i] - slope * design[i, 1], slope], axis=1)[slope > 0]
    if not len(starts):
        return None
    best = starts[_loss(bins, starts @ design.T).argmin()]
    for _ in range(4):
        fitted = np.maximum(design @ best, 0.3 * bins.variance.min())
        root = np.sqrt(_weights(bins, fitted)) / fitted
        better = np.linalg.lstsq(design * root[:, None], bins.variance * root, rcond=None)[0]
        if better[-1] <= 0:
            break
        best = better
    return float(_loss(bins, design @ best)), best @ terms


def _fit_smooth(bins: Bins) -> tuple[float, np.ndarray]:
    """Any smooth curve, as a camera's tone curve makes of a sensor's noise."""
    knots = np.linspace(0, 1, _KNOTS)
    design = np.stack([np.interp(bins.level, knots, row) for row in np.eye(_KNOTS)], axis=1)
    slopes, bends = np.diff(np.eye(_KNOTS), axis=0), np.diff(np.eye(_KNOTS), 2, axis=0)
    stiffness = 60 * bends.T @ bends + 2 * slopes.T @ slopes
    weights = bins.error**-2
    for _ in range(8):
        normal = design.T * weights
        logs = np.linalg.solve(normal @ design + stiffness, normal @ np.log(bins.variance))
        weights = _weights(bins, np.exp(design @ logs))
    # Where nothing was measured, the noise is taken to be no stronger than anywhere else.
    logs = np.minimum(logs, (design @ logs).max())
    return float(_loss(bins, np.exp(design @ logs)) + logs @ stiffness @ logs), np.exp(logs)


def _misfit(bins: Bins, fitted: np.ndarray) -> np.ndarray:
    return np.log(bins.variance / np.maximum(fitted, 0.3 * bins.variance.min())) / bins.error


def _loss(bins: Bins, fitted: np.ndarray) -> np.ndarray:
    misfit = _misfit(bins, fitted)
    below = 2 * (np.sqrt(1 + misfit**2) - 1)
    return np.where(misfit < 0, 1.5 * below, np.log1p(misfit**2)).sum(axis=-1)


def _weights(bins: Bins, fitted: np.ndarray) -> np.ndarray:
    """Those under which least squares descends `_loss`."""
    misfit = _misfit(bins, fitted)
    return np.where(misfit < 0, 1.5 / np.sqrt(1 + misfit**2), 1 / (1 + misfit**2)) / bins.error**2
