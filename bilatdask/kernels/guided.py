"""The guided filter: in each window, the image as a linear function of the guide."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from bilatdask.kernels import boxes
from bilatdask.kernels.separable import skipping_holes
from bilatdask.kernels.windows import flat, in_pieces, interior, roomy

_PIECE_PIXELS = 2**17

Moments = Callable[[np.ndarray, np.ndarray, Sequence[int]], tuple[np.ndarray, ...]]


def guided(
    image: np.ndarray, guide: np.ndarray | None, radii: Sequence[int], sigma_range: float
) -> np.ndarray:
    """Filter arrays of shape (channels, *axes) that are padded by twice the radii.

    Holes are NaN, in the same places of both. With no guide, the image is its own.
    """
    info = np.finfo(image.dtype)
    eps = min(max(sigma_range, float(info.tiny) ** 0.5), float(info.max) ** 0.5 / 2) ** 2
    arrays = [image] if guide is None else [image, guide]
    with np.errstate(all="ignore"):
        piece = partial(_piece, radii, eps)
        return in_pieces(piece, arrays, [2 * r for r in radii], _PIECE_PIXELS)


def _piece(
    radii: Sequence[int], eps: float, image: np.ndarray, guide: np.ndarray | None = None
) -> np.ndarray:
    halo, average = [2 * r for r in radii], partial(boxes.box_mean, radii=radii)
    image = flat(image).reshape(image.shape)
    guide = None if guide is None else flat(guide).reshape(guide.shape)
    keys = image if guide is None else guide
    models = _fit(image, guide, radii, eps, boxes.moments)
    if not np.isfinite(models[-1].min() + models[-1].max()):
        # Only windows that hold a hole change method, so chunking changes no bit.
        careful = _fit(image, guide, radii, eps, _valid_moments)
        np.copyto(models, careful, where=~np.isfinite(models))
        np.copyto(models, np.nan, where=np.isnan(interior(keys[0], radii)))
        *slopes, out = skipping_holes(average, models)
    else:
        *slopes, out = average(models)
    for slope, key in zip(slopes, interior(keys, halo), strict=True):
        slope *= key
        out += slope
    return out


def _valid_moments(a: np.ndarray, b: np.ndarray, radii: Sequence[int]) -> tuple[np.ndarray, ...]:
    """`boxes.moments` of the pixels that are not NaN, in float64."""
    a, b, average = a.astype(np.float64), b.astype(np.float64), partial(boxes.box_mean, radii=radii)
    mean_a, mean_b, mean_ab = (skipping_holes(average, x) for x in (a, b, a * b))
    return mean_a, mean_b, mean_ab - mean_a * mean_b


def _fit(
    image: np.ndarray, guide: np.ndarray | None, radii: Sequence[int], eps: float, moments: Moments
) -> np.ndarray:
    """For each window, (a slope for each channel of the guide, then the intercept, channels)."""
    keys = list(image if guide is None else guide)
    count = len(keys)
    key_means, spread = [], {}
    for i in range(count):
        for j in range(i + 1):
            mean, _, spread[i, j] = moments(keys[i], keys[j], radii)
            spread[j, i] = spread[i, j]
        key_means.append(mean)

    models = roomy((count + 1, len(image), *mean.shape), image.dtype)
    solve = _solver(spread, count, eps)
    for channel, plane in enumerate(image):
        if guide is None:
            mean, links = key_means[channel], [spread[channel, i] for i in range(count)]
        else:
            found = [moments(plane, key, radii) for key in keys]
            mean, links = found[0][0], [covariance for _, _, covariance in found]
        *slopes, intercept = models[:, channel]
        solve(links, slopes)
        for slope, key_mean in zip(slopes, key_means, strict=True):
            mean = np.subtract(mean, slope * key_mean, out=intercept)
    return models


def _solver(
    spread: dict[tuple[int, int], np.ndarray], count: int, eps: float
) -> Callable[[list[np.ndarray], list[np.ndarray]], None]:
    """Solves (spread + eps I) x = links at every pixel, by L D L^T on whole planes."""
    lower: dict[tuple[int, int], np.ndarray] = {}
    pivots: list[np.ndarray] = []
    for i in range(count):
        pivot = spread[i, i]
        for j in range(i):
            entry = spread[i, j]
            for k in range(j):
                entry = entry - lower[i, k] * lower[j, k] * pivots[k]
            lower[i, j] = entry / pivots[j]
            pivot = pivot - entry * lower[i, j]
        # Channels that copy one another leave a pivot of nothing but rounding.
        least = 4 * np.finfo(pivot.dtype).eps * spread[i, i] if i else 0
        pivots.append(np.maximum(pivot, least) + eps)

    def solve(links: list[np.ndarray], out: list[np.ndarray]) -> None:
        x = list(links)
        for i in range(count):
            for j in range(i):
                x[i] = x[i] - lower[i, j] * x[j]
        for i in reversed(range(count)):
            x[i] = np.divide(x[i], pivots[i], out=out[i])
            for j in range(i + 1, count):
                x[i] -= lower[j, i] * x[j]

    return solve
