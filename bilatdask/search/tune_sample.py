"""The few pixels that filters are tried on, and each filter's estimated error there."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from math import prod

import numpy as np

from bilatdask.chunked.block import Block
from bilatdask.filters.base import Filter
from bilatdask.quality.blind import BlindScore

_TILE_PIXELS = {0: 1, 1: 2**11, 2: 2**12, 3: 2**15}
_GOLDEN = (5**0.5 - 1) / 2


def mosaic(blocks: Sequence[Block], values: int) -> Block:
    """About so many values from all over a sample, laid side by side as one small image.

    The joins are edges like any other, so one call of a filter serves for all the tiles.
    """
    frame = blocks[0].frame
    largest = max((block.shape for block in blocks), key=prod)
    pixels = max(values // frame.channels, 2**10)
    if len(blocks) == 1 and prod(largest) <= pixels:
        return Block.whole(blocks[0].values, replace(frame, shape=largest, mode="mirror"))
    edges, room = list(largest), min(_TILE_PIXELS[sum(size > 1 for size in largest)], pixels)
    for done, axis in enumerate(np.argsort(largest, kind="stable")):
        edges[axis] = min(round(room ** (1 / (frame.ndim - done))), largest[axis])
        room = max(room // edges[axis], 1)
    tiles = [tile for block in blocks for tile in _tiles(block, edges)]
    # Those that are mostly holes or mostly flat come last: they say little about any filter.
    order = sorted(range(len(tiles)), key=lambda i: (_idle(tiles[i]), i * _GOLDEN % 1))
    count = min(max(pixels // prod(edges), 1), len(tiles))
    long = [axis + 1 for axis, size in enumerate(edges) if size > 1] or [1]
    across = int(count**0.5) if len(long) > 1 else 1
    rows = np.reshape(order[: count // across * across], (-1, across))
    data = np.concatenate(
        [np.concatenate([tiles[i] for i in row], long[-1]) for row in rows],
        long[-2] if len(long) > 1 else long[0],
    )
    return Block.whole(data, replace(frame, shape=data.shape[1:], mode="mirror", nodata=None))


def _tiles(block: Block, edges: Sequence[int]) -> list[np.ndarray]:
    data = block.padded((0,) * len(edges))
    starts = [
        range(size % edge // 2, size - edge + 1, edge)
        for size, edge in zip(block.shape, edges, strict=True)
    ]
    return [
        data[:, *(slice(start, start + edge) for start, edge in zip(corner, edges, strict=True))]
        for corner in product(*starts)
    ]


def _idle(tile: np.ndarray) -> bool:
    values = tile[0].reshape(-1)
    return (
        bool((np.isnan(values[1:]) | (values[1:] == values[:-1])).mean() > 0.9)
        if len(values) > 1
        else True
    )


class Bench:
    """Estimates the mean squared error of filters on one small image."""

    def __init__(self, block: Block, score: BlindScore) -> None:
        self.block, self.score = block, score
        self._trial = score.prepare(block)

    def settle(self, method: Filter) -> Filter:
        """The filter with the statistics of this image."""
        block = self._trial.inputs[0]
        for step in method.passes(block.frame):
            method = step.settle(method, step.measure(method, block))
        return method

    def error(self, function: Callable[[Block], np.ndarray]) -> float:
        found = self.score.value(self._trial.run(function))
        return found if np.isfinite(found) else np.inf
