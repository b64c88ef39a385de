"""A bilateral filter's parameters as the numbers that its loops take."""

from dataclasses import dataclass
from functools import lru_cache
from math import log2

import numpy as np

from bilatdask.kernels import falloff
from bilatdask.kernels.footprint import WEAK_CENTER, Footprint, in_sweeps, in_three


def far_value(dtype: np.dtype) -> float:
    """The value that marks a hole. Its square overflows, and no pixel may lie beyond it."""
    return 2.0**100 if dtype == np.float32 else 2.0**600


@dataclass(frozen=True, eq=False)
class Weighing:
    radii: tuple[int, ...]  # As (z, y, x).
    offsets: np.ndarray  # Of half the window: see `in_sweeps`.
    rows: np.ndarray  # That they lie in.
    parts: np.ndarray  # Each offset's part of the exponent, and then one that gives no weight.
    curve: np.ndarray  # For `falloff.read_curve`. Its type is the one to compute in.
    center: np.floating  # The centre's weight; or its u, if it is weak.
    zoom: np.floating  # Unless it is 1: the factor on values, and `parts` are in fixed point.
    l1: bool

    @property
    def zoomed(self) -> bool:
        return bool(self.zoom != 1)


@lru_cache(maxsize=8)
def weighing(
    footprint: Footprint,
    sigma_range: float,
    center_weight: float,
    keys: np.dtype,
    planes: int,
    l1: bool,
) -> Weighing:
    """For differences between `planes` values of the type `keys`."""
    dtype, sigma = np.result_type(keys, np.float32), min(max(sigma_range, 1e-100), 1e100)
    center = center_weight * falloff.gain(dtype)
    if center_weight < WEAK_CENTER:
        center = log2(center_weight) / falloff.scale_of(sigma) if center_weight else np.inf
    zoom = dtype.type(falloff.fixed_zoom(sigma) if planes == 1 and _zooms(keys, sigma) else 1)
    offsets, squares, rows = in_sweeps(footprint)
    parts = np.minimum(squares * (sigma * float(zoom)) ** 2, float(np.finfo(dtype).max) / 4)
    if zoom != 1:
        parts = falloff.FIXED_BIAS - parts
    return Weighing(
        in_three(footprint.radii, 0),
        offsets,
        rows,
        parts.astype(dtype),
        falloff.curve_of(sigma, dtype),
        dtype.type(center),
        zoom,
        l1 and planes > 1,
    )


def _zooms(keys: np.dtype, sigma_range: float) -> bool:
    """Whether values may be scaled beforehand, which rounds them, to save a step for each pair.

    The rounding must be small beside sigma_range, unless even a difference of 1 weighs nothing.
    That has to hold for every block, so only the range of an integer type can vouch for it.
    """
    if keys.kind == "f" or not falloff.fixed_point(np.float32):
        return False
    return not 0.15 < sigma_range < np.iinfo(keys).max / 64
