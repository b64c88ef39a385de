"""The exact bilateral filter on vectors: 1 to 3 axes, any channels, guided or not.

A weight is 2 ** (scale * u), where u is the squared difference of values plus the squared distance
in the same units. Past a cut-off it is exactly zero, which lets one huge value stand for holes.
Sums hold weighted differences from the centre, so flat areas are exact.
"""

import numpy as np

from bilatdask.kernels import bilateral_pairs, bilateral_weak
from bilatdask.kernels.footprint import Footprint
from bilatdask.kernels.weighing import WEAK_CENTER, weighing
from bilatdask.kernels.windows import interior_shape


def precision(working: np.dtype, sigma_range: float, center_weight: float) -> np.dtype:
    """The float type to compute in: float64 where float32 would overflow or lose the exponent."""
    ordinary = 1e-12 <= sigma_range <= 1e12 and center_weight >= WEAK_CENTER
    return working if ordinary else np.dtype(np.float64)


def far_value(dtype: np.dtype) -> float:
    """The value that marks a hole. Its square overflows, and no pixel may lie beyond it."""
    return 2.0**100 if dtype == np.float32 else 2.0**600


def slack(radii: tuple[int, ...]) -> int:
    """How many elements the kernels may read beyond either end of a padded array."""
    return 2 * radii[-1] + 256


def bilateral(
    image: np.ndarray,
    guide: np.ndarray | None,
    footprint: Footprint,
    sigma_range: float,
    center_weight: float = 1.0,
    *,
    l1: bool = False,
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Filter the interior of a padded array of shape (channels, *axes).

    The image and guide are C-ordered, in the type that `precision` gives, with `slack` elements
    around them and `far_value` in every channel of their holes (the guide's include the image's).
    Where that type is float32, an image with no guide and no holes may stay in `SMALL_INTEGERS`.
    `out` is an offer: the result is that array if the kernel could write to it, rounded if it
    holds integers; else a new one.
    """
    keys = image if guide is None else guide
    weights = weighing(footprint, sigma_range, center_weight, keys.dtype, len(keys), l1)
    loop = bilateral_weak if center_weight < WEAK_CENTER else bilateral_pairs
    return loop.run(image, keys, interior_shape(image.shape, footprint.radii), weights, out)
