"""A bilateral filter's window: which neighbours it has, and how far away each is."""

from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import TypeVar

import numpy as np

T = TypeVar("T")

WEAK_CENTER = 1e-3  # With a centre that weighs less, weights that were cut off could matter.
SWEPT = 128  # Pairs in one sweep along a row: their sums stay in the first-level cache.


@dataclass(frozen=True)
class Footprint:
    """A window's shape and spatial weights, for each filtered axis."""

    radii: tuple[int, ...]
    sigmas: tuple[float, ...]
    disc: bool


def in_three(values: tuple[T, ...], fill: T) -> tuple[T, ...]:
    """Values for (z, y, x), from those for the last axes."""
    return (fill,) * (3 - len(values)) + values


@lru_cache(maxsize=32)
def half_window(footprint: Footprint) -> tuple[np.ndarray, np.ndarray]:
    """The (dz, dy, dx) that follow the centre in raster order; their squared lengths in sigmas."""
    radii = in_three(footprint.radii, 0)
    sigmas = (1.0,) * (3 - len(footprint.radii)) + footprint.sigmas
    grid = np.ogrid[tuple(slice(-r, r + 1) for r in radii)]
    squares = sum((g / max(s, 1e-6)) ** 2 for g, s in zip(grid, sigmas, strict=True))
    inside = np.ones(np.shape(squares), bool)
    if footprint.disc:  # In integers, so that the pixels right on the ellipse are in.
        unit = prod(max(r, 1) for r in radii)
        reach = sum((g * (unit // max(r, 1))) ** 2 for g, r in zip(grid, radii, strict=True))
        inside &= reach <= unit**2
    inside.reshape(-1)[: inside.size // 2 + 1] = False
    return np.ascontiguousarray(np.argwhere(inside) - radii), np.asarray(squares)[inside]


@lru_cache(maxsize=32)
def in_sweeps(footprint: Footprint) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`half_window` from left to right in each sweep, and the (dz, dy) of the rows that it spans.

    The squared lengths end with one more, which is infinite.
    """
    offsets, squares = half_window(footprint)
    order = np.lexsort((offsets[:, 2], np.arange(len(offsets)) // SWEPT))
    rows = np.ascontiguousarray(np.unique(offsets[:, :2], axis=0))
    return offsets[order], np.append(squares[order], np.inf), rows
