"""Filtering one block with many candidates, sharing whatever work they have in common.

An iteration series is one run, looked at after each step. Bilateral filters that differ only in
their window share their range weights (see `kernels.rings`).
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any, cast

import numpy as np

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.base import Filter
from bilatdask.filters.bilateral import Bilateral
from bilatdask.search.stopwatch import timed

# A filter's place in the list, its float result on the core, and the CPU seconds that it took.
Results = Iterator[tuple[int, np.ndarray, float]]

# Rings sum in another order, so a rounded pixel can now and then differ by one. Only in a small
# image could that show in a score, and there is no time to gain there.
_FEWEST_RING_PIXELS = 2**16
_MOST_RING_WINDOWS = 16  # Their results are all in memory at once.
_MOST_RING_TAPS = 2**16
# The cost of a neighbour in the ring kernel, and of a ring, over that of one in the plain kernel.
_TAP_COST, _RING_COST = 1.3, 0.4


@dataclass(frozen=True)
class Alone:
    index: int
    method: Filter

    def results(self, block: Block) -> Results:
        yield self.index, *timed(self.method.apply, block)


@dataclass(frozen=True)
class Series:
    """Filters that differ only in `iterations`. Each is charged the time of all its steps."""

    once: Filter
    counts: dict[int, int]  # By index.

    def results(self, block: Block) -> Results:
        halo, last, spent = self.once.halo(block.frame), max(self.counts.values()), 0.0
        for done in range(1, last + 1):
            still_needed = [width * (last - done) for width in halo]
            block, seconds = timed(block.through, self.once.apply, still_needed)
            spent += seconds
            for index, count in self.counts.items():
                if count == done:
                    yield index, block.values, spent


@dataclass(frozen=True)
class Windows:
    """Bilateral filters that differ only in their window. They split the time by its size."""

    members: dict[int, Bilateral]
    rings: Any

    def results(self, block: Block) -> Results:
        stack, seconds = timed(self._stack, block)
        if stack is None:
            for member in self.members.items():
                yield from Alone(*member).results(block)
            return
        for index, result, taps in zip(self.members, stack, self.rings.taps, strict=True):
            yield index, result, seconds * taps / sum(self.rings.taps)

    def _stack(self, block: Block) -> np.ndarray | None:
        from bilatdask.kernels.bilateral import slack
        from bilatdask.kernels.rings import bilateral_rings
        from bilatdask.kernels.weighing import far_value

        first, radii = next(iter(self.members.values())), self.rings.radii
        far = far_value(block.frame.working)
        image = block.padded(radii, missing=far, slack=slack(radii))
        if block.data.dtype.kind == "f" and not block.peak < far and np.abs(image).max() > far:
            return None
        assert first.sigma_range is not None
        l1 = first.color_distance == "l1"
        return bilateral_rings(image, self.rings, first.sigma_range, first.center_weight, l1=l1)


Family = Alone | Series | Windows


def kinship(method: Filter) -> Hashable:
    """Equal for filters that may share work, so that they can be kept in one task."""
    if type(method) is Bilateral:
        return _but_for(method, "iterations", "sigma_spatial", "radius", "window")
    return _but_for(method, "iterations")


def families(filters: Sequence[Filter], frame: Frame) -> list[Family]:
    """Settled filters, grouped by the work that they share."""
    found: list[Family] = []
    single: dict[int, Filter] = {}
    for members in _grouped(dict(enumerate(filters)), "iterations"):
        first = next(iter(members.values()))
        if len(members) > 1 and "iterations" in type(first).model_fields:
            counts = {index: dict(method)["iterations"] for index, method in members.items()}
            found.append(Series(first.replace(iterations=1), counts))
        else:
            single.update(members)
    ringed = {index: method for index, method in single.items() if _has_rings(method, frame)}
    for members in _grouped(ringed, "sigma_spatial", "radius", "window"):
        found += _by_rings(cast(dict[int, Bilateral], members), frame)
    return found + [Alone(*member) for member in single.items() if member[0] not in ringed]


def _but_for(method: Filter, *names: str) -> Hashable:
    return repr([item for item in method.to_dict().items() if item[0] not in names])


def _grouped(filters: dict[int, Filter], *varying: str) -> list[dict[int, Filter]]:
    groups: dict[Hashable, dict[int, Filter]] = {}
    for index, method in filters.items():
        groups.setdefault(_but_for(method, *varying), {})[index] = method
    return list(groups.values())


def _has_rings(method: Filter, frame: Frame) -> bool:
    return (
        type(method) is Bilateral
        and method.iterations == 1
        and not frame.guided
        and prod(frame.shape) >= _FEWEST_RING_PIXELS
        and 0 < prod(2 * radius + 1 for radius in method.radii(frame)) - 1 <= _MOST_RING_TAPS
        # Extreme levels need the plain kernel's care for overflow.
        and 1e-12 <= (method.sigma_range or 0) <= 1e12
        and method.center_weight >= 1e-3
    )


def _by_rings(members: dict[int, Bilateral], frame: Frame) -> Iterator[Family]:
    from bilatdask.kernels.rings import rings_of

    order = sorted(members, key=lambda index: members[index].radii(frame))
    for part in np.array_split(order, -(-len(order) // _MOST_RING_WINDOWS)):
        chosen = {index: members[index] for index in part.tolist()}
        rings = rings_of(tuple(method.footprint(frame) for method in chosen.values()))
        cost = _TAP_COST * len(rings.offsets) + _RING_COST * rings.reach.sum()
        if len(chosen) > 1 and cost < sum(rings.taps):
            yield Windows(chosen, rings)
        else:
            yield from (Alone(*member) for member in chosen.items())
