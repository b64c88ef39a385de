"""A rough local brightness, for looking a pixel's variance up."""

from functools import reduce

import numpy as np


def local_mean(planes: np.ndarray, radius: int, *, center: bool = True) -> np.ndarray:
    """The mean of the finite values in a box around each pixel, channels first; NaN if none."""
    valid = np.isfinite(planes[:1])
    if center and valid.all():
        sides = [_box_sum(np.ones((1, n), planes.dtype), radius)[0] for n in planes.shape[1:]]
        return _box_sum(planes, radius) / reduce(np.multiply.outer, sides)
    values = np.where(valid, planes, 0)
    total, count = _box_sum(values, radius), _box_sum(valid.astype(planes.dtype), radius)
    if not center:
        total, count = total - values, count - valid
    return total / np.where(count > 0, count, np.nan)


def _box_sum(planes: np.ndarray, radius: int) -> np.ndarray:
    for axis in range(1, planes.ndim):
        source = np.moveaxis(planes, axis, 0)
        planes = planes.copy()
        rows = np.moveaxis(planes, axis, 0)
        with np.errstate(over="ignore", invalid="ignore"):
            for shift in range(1, radius + 1):
                rows[shift:] += source[:-shift]
                rows[:-shift] += source[shift:]
    return planes
