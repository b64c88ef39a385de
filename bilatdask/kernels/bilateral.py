"""The exact bilateral filter on vectors: 1 to 3 axes, any channels, guided or not.

A weight is 2 ** (scale * u), where u is the squared difference of values plus the squared distance
in the same units. Past a cut-off it is exactly zero, which lets one huge value stand for holes.
Sums hold weighted differences from the centre, so flat areas are exact.
"""

from collections.abc import Sequence

import numpy as np

from bilatdask.kernels import bilateral_pairs, bilateral_weak
from bilatdask.kernels.convert import SMALL_INTEGERS, pixel_step
from bilatdask.kernels.footprint import WEAK_CENTER, Footprint
from bilatdask.kernels.weighing import weighing
from bilatdask.kernels.windows import interior_shape


def precision(working: np.dtype, sigma_range: float, center_weight: float) -> np.dtype:
    """The float type to compute in: float64 where float32 would overflow or lose the exponent."""
    ordinary = 1e-12 <= sigma_range <= 1e12 and center_weight >= WEAK_CENTER
    return working if ordinary else np.dtype(np.float64)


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
    `out` is an offer: the result is that array if the kernel could write to it, rounded if it
    holds integers; else a new one.
    """
    keys = image if guide is None else guide
    weights = weighing(footprint, sigma_range, center_weight, keys.dtype, len(keys), l1)
    if center_weight < WEAK_CENTER:
        shape = interior_shape(image.shape, footprint.radii)
        return bilateral_weak.run(image, keys, shape, weights, out)
    return bilateral_pairs.run(image, guide, [*map(np.arange, image.shape[1:])], weights, out)[0]


def unpadded(
    image: np.ndarray,
    places: Sequence[np.ndarray],
    dtype: np.dtype,
    footprint: Footprint,
    sigma_range: float,
    center_weight: float,
    *,
    l1: bool,
    out: np.ndarray | None,
) -> tuple[np.ndarray, bool]:
    """As `bilateral`, with no copy of the image, no guide and no weak centre.

    For each axis, `places` holds the index of each pixel that the padded array would have. Pixels
    that are NaN or beyond `far_value` come out as that; the second result is False if none is.
    """
    stored = image.dtype.newbyteorder("=")
    if dtype != np.float32 or stored not in SMALL_INTEGERS:
        stored = dtype
    if image.dtype != stored or not pixel_step(image):
        image = image.astype(stored, order="C")
    weights = weighing(footprint, sigma_range, center_weight, stored, len(image), l1)
    return bilateral_pairs.run(image, None, places, weights, out)
