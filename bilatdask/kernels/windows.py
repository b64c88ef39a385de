"""Where a window's pixels lie in a padded array, and arrays that vectors may run past."""

from collections.abc import Callable, Sequence
from itertools import product
from math import ceil, prod
from typing import Any

import numpy as np

SLACK = 128  # Elements after an array: more than the widest vector.


def roomy(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """An empty C-ordered array that starts on a cache line and has `SLACK` zeros after it."""
    size, itemsize = prod(shape), np.dtype(dtype).itemsize
    room = np.empty(size + SLACK + 64 // itemsize, dtype)
    start = -room.ctypes.data % 64 // itemsize
    room[start + size :] = 0
    return room[start : start + size].reshape(shape)


def flat(array: np.ndarray) -> np.ndarray:
    """An array's elements in C order with `SLACK` more behind them: a copy only if it must be."""
    owner = array.base
    if isinstance(owner, np.ndarray) and owner.flags.c_contiguous and array.flags.carray:
        spare = owner.ctypes.data + owner.nbytes - array.ctypes.data - array.nbytes
        if spare >= SLACK * array.itemsize:
            return array.reshape(-1)
    copy = roomy(array.shape, array.dtype)
    copy[...] = array
    return copy.reshape(-1)


def interior(padded: np.ndarray, halo: Sequence[int]) -> np.ndarray:
    """A view without the halo of the last axes."""
    sizes = padded.shape[-len(halo) :]
    inner = tuple(slice(h, size - h) for h, size in zip(halo, sizes, strict=True))
    return padded[(slice(None),) * (padded.ndim - len(halo)) + inner]


def interior_shape(shape: Sequence[int], halo: Sequence[int]) -> tuple[int, ...]:
    widths = (0,) * (len(shape) - len(halo)) + tuple(halo)
    return tuple(size - 2 * width for size, width in zip(shape, widths, strict=True))


def strides(shape: Sequence[int]) -> np.ndarray:
    """The steps of a C-ordered array, in elements."""
    return np.array([prod(shape[axis + 1 :]) for axis in range(len(shape))], np.int64)


def offsets(radii: Sequence[int]) -> np.ndarray:
    """The offsets of a square window in raster order, one to a row."""
    return np.indices([2 * r + 1 for r in radii]).reshape(len(radii), -1).T - np.array(radii)


def taps(shape: Sequence[int], steps: np.ndarray) -> np.ndarray:
    """Offsets along the last axes of an array, as distances in memory."""
    return steps @ strides(shape)[-steps.shape[1] :]


def row_starts(shape: Sequence[int], halo: Sequence[int]) -> np.ndarray:
    """Where each row of a padded array's interior starts in memory."""
    widths = (0,) * (len(shape) - len(halo)) + tuple(halo)
    starts = np.array(widths[-1], np.int64)
    for size, width, step in zip(shape[:-1], widths, strides(shape), strict=False):
        starts = starts[..., None] + np.arange(width, size - width) * step
    return starts.reshape(-1)


def in_pieces(
    function: Callable[..., np.ndarray],
    arrays: Sequence[np.ndarray],
    halo: Sequence[int],
    pixels: int,
) -> np.ndarray:
    """The interior of padded arrays (channels, *axes), by `function` of pieces that fit in cache.

    It gets padded views of about `pixels` pixels, and returns the first one's filtered interior.
    """
    out = np.empty(interior_shape(arrays[0].shape, halo), arrays[0].dtype)
    cuts = []
    for axis, (size, width) in enumerate(zip(out.shape[1:], halo, strict=True)):
        left = len(halo) - axis
        edge = max(pixels ** (1 / left) / (1.5 if left > 1 else 1), 8 * width, 1)
        edge = ceil(size / max(round(size / edge), 1))
        cuts.append([slice(start, min(start + edge, size)) for start in range(0, size, edge)])
        pixels //= edge
    for box in product(*cuts):
        wide = [slice(p.start, p.stop + 2 * width) for p, width in zip(box, halo, strict=True)]
        out[:, *box] = function(*(array[:, *wide] for array in arrays))
    return out
