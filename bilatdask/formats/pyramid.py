"""Lower resolutions of an image: means of blocks, in which missing pixels have no part."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from bilatdask.chunked.rounding import cast
from bilatdask.chunked.threads import Mapper
from bilatdask.chunked.window import boxes
from bilatdask.formats.boxes import Box, box_shape, slab_shape
from bilatdask.formats.image import Shape, step_off


class Store(Protocol):
    """One level's pixels. `write` takes boxes of whole `unit`s."""

    @property
    def shape(self) -> Shape: ...
    @property
    def unit(self) -> Shape: ...
    def read(self, box: Box) -> np.ndarray: ...
    def write(self, box: Box, values: np.ndarray) -> None: ...


@dataclass(frozen=True)
class Step:
    """A level's shape, and how many pixels of the level before make one of its own."""

    shape: Shape
    factors: Shape


def steps_like(shapes: Sequence[Sequence[int]]) -> list[Step]:
    """The steps of a pyramid like the one with these shapes, the full one first."""
    steps, shape = [], tuple(shapes[0])
    for above, below in itertools.pairwise(shapes):
        factors = tuple(_factor(a, b) for a, b in zip(above, below, strict=True))
        if max(factors) == 1:
            continue
        # Some programs drop an odd last pixel, and others keep it.
        shape = tuple(
            wish if wish == size // factor else -(-size // factor)
            for size, factor, wish in zip(shape, factors, below, strict=True)
        )
        steps.append(Step(shape, factors))
    return steps


def _factor(above: int, below: int) -> int:
    powers = (f for f in (1, 2, 4) if below in (above // f, -(-above // f)))
    return next(powers, max(1, round(above / below)))


def halvings(shape: Shape, sizes: dict[int, float], levels: int | None = None) -> list[Step]:
    """Halve the axes in `sizes`, the finest first: for `levels` in all, or down to a thumbnail."""
    steps: list[Step] = []
    sizes = dict(sizes)
    while len(steps) + 1 < (levels or 64):
        longest = max((shape[axis] for axis in sizes), default=1)
        if longest <= (1 if levels else 256):
            break
        finest = min(size for axis, size in sizes.items() if shape[axis] > 1)
        factors = tuple(
            2 if n > 1 and sizes.get(axis, math.inf) < 2 * finest else 1
            for axis, n in enumerate(shape)
        )
        shape = tuple(-(-n // factor) for n, factor in zip(shape, factors, strict=True))
        sizes = {axis: size * factors[axis] for axis, size in sizes.items()}
        steps.append(Step(shape, factors))
    return steps


def shrink(values: np.ndarray, factors: Shape, nodata: float | None) -> np.ndarray:
    """The mean of each block's valid pixels. A block with none stays missing."""
    valid = np.isfinite(values) if values.dtype.kind == "f" else None
    if nodata is not None:
        valid = values != nodata if valid is None else valid & (values != nodata)
    holes = valid is not None and not valid.all()
    exact = values.dtype.itemsize <= 2 and math.prod(factors) <= 256
    working = np.float32 if exact else np.float64
    total = _sums(np.where(valid, values, 0) if holes else values, factors, working)  # type: ignore[arg-type]
    even = not holes and not any(np.mod(values.shape, factors))
    weights = valid if holes else np.broadcast_to(True, values.shape)
    count = math.prod(factors) if even else _sums(weights, factors, working)  # type: ignore[arg-type]
    total /= count if even else np.maximum(count, 1)
    out = np.empty(total.shape, values.dtype)
    cast(total, out)
    if nodata is not None:
        step_off(out, total, nodata)
    if holes:
        out[count == 0] = values[tuple(slice(None, None, f) for f in factors)][count == 0]
    return out


def _sums(values: np.ndarray, factors: Shape, dtype: type) -> np.ndarray:
    for axis, factor in enumerate(factors):
        if factor > 1:
            before = (slice(None),) * axis
            total: np.ndarray = values[(*before, slice(0, None, factor))].astype(dtype)
            for first in range(1, factor):
                part = values[(*before, slice(first, None, factor))]
                total[(*before, slice(0, part.shape[axis]))] += part
            values = total
    return values.astype(dtype, copy=False)


def build_levels(
    stores: Sequence[Store], steps: Sequence[Step], nodata: float | None, map: Mapper
) -> None:
    """Fill each store after the first from the one before it."""
    for above, below, step in zip(stores, stores[1:], steps, strict=False):
        work = partial(_build_box, above, below, step.factors, nodata)
        for _ in map(work, boxes(below.shape, below.unit)):
            pass


def _build_box(above: Store, below: Store, factors: Shape, nodata: float | None, box: Box) -> None:
    out, shape = None, box_shape(box)
    for part in boxes(shape, slab_shape(shape, math.prod(factors), 2**25)):
        wide = tuple(
            slice((whole.start + p.start) * f, min((whole.start + p.stop) * f, size))
            for whole, p, f, size in zip(box, part, factors, above.shape, strict=True)
        )
        values = shrink(above.read(wide), factors, nodata)
        out = np.empty(shape, values.dtype) if out is None else out
        out[part] = values
    below.write(box, out)  # type: ignore[arg-type]
