"""The noise level that filters scale their defaults by."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass

MAD_TO_SIGMA = 1 / 0.6744897501960817

_ROOT3 = 3**0.5
_DB2_HIGH = np.array([1 - _ROOT3, _ROOT3 - 3, 3 + _ROOT3, -1 - _ROOT3]) / 32**0.5
_HAAR_HIGH = np.array([1, -1]) / 2**0.5
_FEWEST_DETAILS = 64

# By a sample's first block: a sweep settles many candidates on one sample.
_LEVELS: WeakKeyDictionary[Block, float] = WeakKeyDictionary()


def noise_pass(frame: Frame, settle: Callable[[Any, float], Any]) -> Pass:
    """A pass that hands `settle(filter, sigma)` the noise level: the guide's, if there is one."""
    return Pass.sampled(partial(_settle, settle), (0,) * frame.ndim)


def _settle(settle: Callable[[Any, float], Any], state: Any, blocks: list[Block]) -> Any:
    if blocks[0] not in _LEVELS:
        _LEVELS[blocks[0]] = noise_level([block.guiding() for block in blocks])
    return settle(state, _LEVELS[blocks[0]])


def noise_level(blocks: Sequence[Block]) -> float:
    """The deviation of white Gaussian noise, from the median finest diagonal detail (db2).

    Details that touch a hole are left out. So are those in or beside a perfectly flat area:
    padding and saturation show no noise, and the edges of a drawing are not noise.
    """
    details, any_flat = [], False
    for block in blocks:
        for plane in block.padded((0,) * block.frame.ndim, dtype=np.float64):
            detail, flat = _details(plane)
            details.append(np.abs(detail[np.isfinite(detail) & ~_dilated(flat)]))
            any_flat |= bool(flat.any())
    pooled = np.concatenate(details)
    if len(pooled) < (_FEWEST_DETAILS if any_flat else 1):
        return 0.0
    return float(np.median(pooled) * MAD_TO_SIGMA)


def _details(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The decimated diagonal detail, and whether the pixels under each are all equal."""
    detail = low = high = plane
    for axis, size in enumerate(plane.shape):
        if size == 1:
            continue
        taps = _DB2_HIGH if size >= len(_DB2_HIGH) else _HAAR_HIGH
        shifts = [
            (slice(None),) * axis + (slice(tap, size - len(taps) + tap + 1, 2),)
            for tap in range(len(taps))
        ]
        detail = reduce(add, (tap * detail[at] for tap, at in zip(taps, shifts, strict=True)))
        low = np.minimum.reduce([low[shift] for shift in shifts])
        high = np.maximum.reduce([high[shift] for shift in shifts])
    return detail, low == high


def _dilated(mask: np.ndarray) -> np.ndarray:
    """A mask grown by three entries: as far as an edge's details lie from the flat beside it."""
    mask = mask.copy()
    for axis in range(mask.ndim if mask.any() else 0):
        rows = np.moveaxis(mask, axis, 0)
        for _ in range(3):
            rows[1:] |= rows[:-1]
            rows[:-1] |= rows[1:]
    return mask
