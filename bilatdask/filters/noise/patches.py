"""Small patches of a sample, as DCT coefficients: what the noise is measured on."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import ceil, prod

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bilatdask.filters.noise.model import dct_matrix

_EDGES = {1: 16, 2: 8, 3: 4}
_MOST = 24_000  # Patches, for one to three channels.
_FEWEST = 12
_FAR = 30  # In ranges of the other pixels.


@dataclass(frozen=True)
class Patches:
    """Values are scaled so that each channel's span runs from 0 to 1."""

    shape: tuple[int, ...]
    means: np.ndarray  # (channels, patches)
    details: np.ndarray  # (channels, patches, coefficients); the first coefficient is 0.
    spans: np.ndarray  # (channels, 2): the least and greatest value.
    piled: np.ndarray  # (channels, 2): the share of pixels that lie right on those.
    quanta: np.ndarray  # (channels,): the step between values, or 0 if they are continuous.
    overlap: float  # How many patches cover a pixel.
    drawn: bool  # Whether much of what is not flat lies right beside something that is.

    def frequencies(self) -> np.ndarray:
        """Of each coefficient, on each transformed axis, as a share of the highest possible."""
        grid = np.indices(self.shape).reshape(len(self.shape), -1)
        return np.array([row / n for row, n in zip(grid, self.shape, strict=True) if n > 1])

    def fineness(self) -> np.ndarray:
        """Each coefficient's distance from frequency zero, in eighths of the highest on an axis."""
        return 8 * np.linalg.norm(self.frequencies(), axis=0)

    def grain(self) -> float:
        """The deviation that neither a cubic nor rounding explains, in a typical patch."""
        grid = np.indices(self.shape).reshape(len(self.shape), -1)
        powers = grid.T[grid.sum(axis=0) <= 3]
        cubics = _transform(self.shape) @ (grid.T[:, None] ** powers).prod(axis=2)
        rest = np.linalg.svd(cubics)[0][:, len(powers) :]
        some = self.details[:, :: self.details.shape[1] // 2000 + 1]
        width = np.diff(self.spans)[:, 0]
        left = (
            np.median(np.mean((some @ rest) ** 2, axis=2), axis=1) - (self.quanta / width) ** 2 / 10
        )
        return float(np.max(np.sqrt(left.clip(0)) * width))


def _transform(shape: tuple[int, ...]) -> np.ndarray:
    return reduce(np.kron, map(dct_matrix, shape))


def take_patches(tiles: Sequence[np.ndarray]) -> Patches | None:
    """The patches of float tiles (channels first, NaN in holes) that can show noise, if any do."""
    channels, *sizes = max(tiles, key=np.size).shape
    wide = [size >= 4 for size in sizes]
    if prod(size for size, ok in zip(sizes, wide, strict=True) if ok) < 16:
        return None
    edge = _EDGES[sum(wide)]
    shape = tuple(min(edge, size) if ok else 1 for size, ok in zip(sizes, wide, strict=True))
    tiles = [tile for tile in tiles if all(np.greater_equal(tile.shape[1:], shape))]
    places = sum(prod(n - e + 1 for n, e in zip(t.shape[1:], shape, strict=True)) for t in tiles)
    wanted = max(_MOST * 3 // max(channels, 3), 256)
    # An odd step meets every phase of a JPEG's blocks and of a sensor's mosaic.
    step = ceil((places / wanted) ** (1 / sum(wide)) - 0.2) | 1
    every = (slice(None), *(slice(None, None, step if ok else 1) for ok in wide))
    cut = [sliding_window_view(t, shape, tuple(range(1, t.ndim)))[every] for t in tiles]
    values = np.concatenate([c.reshape(channels, -1, prod(shape)) for c in cut], axis=1)
    whole = np.isfinite(values).all(axis=(0, 2))
    if whole.sum() < min(len(whole), 200):
        values, whole = _with_few_holes_filled(values)
    if whole.sum() < _FEWEST:
        return None
    values = values if whole.all() else values[:, whole]
    noisy, drawn = _may_be_noisy(values, shape)
    if noisy.sum() < _FEWEST:
        return None
    overlap = max(prod(shape) / step ** sum(wide), 1)
    values = _without_far(values[:, noisy], overlap)

    spans = np.stack([values.min(axis=(1, 2)), values.max(axis=(1, 2))], axis=1).astype(float)
    piled = np.stack([(values == end[:, None, None]).mean(axis=(1, 2)) for end in spans.T], axis=1)
    spans[:, 1] += spans[:, 0] == spans[:, 1]
    spans[:, 1] = np.maximum(spans[:, 1], np.nextafter(spans[:, 0], np.inf))
    low, width = spans[:, :1], spans[:, 1:] - spans[:, :1]
    means = values.mean(axis=2, dtype=float)
    centred = ((values - means[..., None]) / width[..., None]).astype(np.float32)
    details = centred @ _transform(shape).T.astype(np.float32)
    details[..., 0] = 0
    quanta = np.array([_quantum(plane) for plane in values])
    return Patches(shape, (means - low) / width, details, spans, piled, quanta, overlap, drawn)


def _without_far(values: np.ndarray, overlap: float) -> np.ndarray:
    """A few pixels far from all others would stretch the span that everything is measured in."""
    lows, highs = values.min(axis=2).astype(float), values.max(axis=2).astype(float)
    few = min(0.005 + 2 * overlap / values.shape[1], 0.2)
    low, high = np.quantile(lows, few, axis=1), np.quantile(highs, 1 - few, axis=1)
    room = np.where(high > low, _FAR * (high - low), np.inf)
    near = ((low - room <= lows.T) & (high + room >= highs.T)).all(axis=1)
    return values if near.all() or near.sum() < _FEWEST else values[:, near]


def _quantum(values: np.ndarray) -> float:
    """The dtype does not tell: 8-bit pictures are often scaled, or stored as floats."""
    some = values[:: len(values) // 1000 + 1]
    levels = np.unique(some).astype(float)
    return float(np.diff(levels).min()) if 1 < len(levels) < some.size / 4 else 0.0


def _with_few_holes_filled(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For holes so scattered that few patches have none: each repeats an earlier pixel."""
    valid = np.isfinite(values).all(axis=0)
    size = valid.shape[1]
    # Half a patch back, so that the repeat does not pass for correlation between neighbours.
    for back in (size // 2 + 2, size // 4 + 1, 3, 2, 1):
        values = np.where(np.isfinite(values), values, np.roll(values, back, axis=2))
    return values, np.isfinite(values).all(axis=(0, 2)) & (valid.mean(axis=1) >= 0.5)


def _may_be_noisy(values: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """Which patches have no perfectly flat part, as padding and saturation do; and `drawn`."""
    cubes = values.reshape(*values.shape[:2], *shape)
    axes = [axis for axis, size in enumerate(shape, 2) if size > 1]
    reach = {1: 6, 2: 3, 3: 2}[len(axes)]
    flat = np.ones(1, bool)
    for along in axes:
        same = (_part(cubes, along, 1, None) == _part(cubes, along, 0, -1)).all(0, keepdims=True)
        for axis in axes:
            for _ in range(min(reach, shape[axis - 2]) - 1 - (axis == along)):
                same = _part(same, axis, 1, None) & _part(same, axis, 0, -1)
        flat = flat & same
    touching = np.asarray(flat.reshape(values.shape[1], -1).any(axis=1))
    if not touching.any():
        return ~touching, False
    edges = touching & (values != values[..., :1]).any(axis=(0, 2))
    if edges.any() and _white(cubes[:, edges], axes):
        return edges | ~touching, False  # So few photons or levels that noise has flat parts too.
    # In a drawing, nearly all that is not flat lies beside something that is.
    apart, beside = (~touching).sum(), edges.sum()
    return ~touching & (apart > 0.5 * beside), bool(apart < 2 * beside)


def _white(cubes: np.ndarray, axes: list[int]) -> bool:
    """Whether in most of these patches a pixel says little about its neighbour."""
    cubes = cubes[:, :: len(cubes[0]) // 1000 + 1].astype(float)
    inner = (0, *range(2, cubes.ndim))
    cubes -= cubes.mean(axis=inner[1:], keepdims=True)
    cubes /= np.abs(cubes).max(axis=inner, keepdims=True)
    steps = np.min([(np.diff(cubes, axis=axis) ** 2).mean(axis=inner) for axis in axes], axis=0)
    return bool(np.median(steps / (2 * (cubes**2).mean(axis=inner))) > 0.75)


def _part(array: np.ndarray, axis: int, start: int, stop: int | None) -> np.ndarray:
    return array[(slice(None),) * axis + (slice(start, stop),)]
