"""One number for an image's noise."""

from typing import Any

import numpy as np

from bilatdask.arrays.image import Image
from bilatdask.filters.noise_level import noise_pass


def estimate_noise(image: Any, **common: Any) -> Any:
    """The standard deviation of an image's noise, in its own units.

    It is Donoho's estimate, the median finest diagonal wavelet detail over 0.6745, on a fixed
    sample of about a million pixels. Holes and flat areas are left out, and colour samples are
    pooled. It assumes white noise; `tune` fits a fuller model.

    Returns a float, or one value for each entry of a named axis of acquisition channels. For a
    lazy image it is a lazy Dask array.

    Examples
    --------
    >>> round(estimate_noise(np.random.default_rng(0).normal(100, 5, (300, 300))))
    5
    """
    wrapped = Image.of(image, **common)
    layout = wrapped.layout
    levels = wrapped.measure([noise_pass(layout.frame, _second)], None)
    if wrapped.lazy:
        import dask
        import dask.array as da

        levels = da.from_delayed(dask.delayed(np.array, pure=True)(levels), (layout.groups,), float)
        return levels if layout.group_axis is not None else levels[0]
    return np.array(levels) if layout.group_axis is not None else levels[0]


def _second(state: None, sigma: float) -> float:
    return sigma
