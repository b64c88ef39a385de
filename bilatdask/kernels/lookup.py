"""A piecewise-linear function of every pixel: `np.interp`, without its binary search."""

from typing import Any

import numpy as np

from bilatdask.kernels.policy import kernel

_BUCKETS = 4096


def look_up(
    values: np.ndarray, knots: np.ndarray, levels: np.ndarray, span: tuple[float, float]
) -> np.ndarray:
    """`np.interp` in the values' own float type. It is fastest for those within `span`."""
    low, step = span[0], (span[1] - span[0]) / _BUCKETS
    firsts = np.searchsorted(knots, low + step * np.arange(_BUCKETS), "right") - 1
    firsts[0] = 0
    runs = np.diff(knots)
    slopes = np.divide(np.diff(levels), runs, out=np.zeros_like(runs), where=runs > 0)
    table = np.stack([knots, np.r_[knots[1:], np.inf], levels, np.r_[slopes, 0]], axis=1)
    out = np.empty(values.shape, values.dtype)
    _look_up(values.ravel(), out.ravel(), table, firsts.clip(0), float(low), 1 / step)
    return out


@kernel
def _look_up(values: Any, out: Any, table: Any, firsts: Any, low: float, scale: float) -> None:
    least, most, last = table[0, 0], table[-1, 0], len(firsts) - 1.0
    for p in range(len(values)):
        if np.isnan(values[p]):
            out[p] = np.nan
            continue
        x = min(max(np.float64(values[p]), least), most)
        i = np.uint64(firsts[np.uint64(min(max((x - low) * scale, 0.0), last))])
        while x >= table[i, 1]:
            i += np.uint64(1)
        out[p] = table[i, 2] + (x - table[i, 0]) * table[i, 3]
