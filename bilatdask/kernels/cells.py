"""Cutting a block into equal cells, one for each lane of a vector.

With its lanes in different cells, a vector's neighbour along any axis is another whole, aligned
vector. The price is that each cell has a halo of its own.
"""

from dataclasses import dataclass
from itertools import product
from math import ceil, log2, prod

import numpy as np

_CACHE_BYTES = 400_000  # What a second-level cache holds beside the data that stream through.


@dataclass(frozen=True, eq=False)
class Cells:
    shape: tuple[int, ...]  # Of one cell, as (z, y, x).
    origins: np.ndarray  # Each cell's first (z, y, x), by pass and lane. The last ones overlap.


def cells_of(
    shape: tuple[int, ...], radii: tuple[int, ...], lanes: int, vector_bytes: int, narrowest: int
) -> Cells:
    """The cut that takes least work, given the bytes that each position of a cell's rows needs.

    No cell is narrower than `narrowest` unless the block is.
    """
    rz, ry, rx = radii

    def sized(counts: tuple[int, ...]) -> tuple[int, ...]:
        depth, height, width = (ceil(size / n) for size, n in zip(shape, counts, strict=True))
        return depth, height, max(width, min(narrowest, shape[2]))

    def work(counts: tuple[int, ...]) -> float:
        depth, height, width = sized(counts)
        held = (rz * (height + 2 * ry) + ry + 1) * (width + 2 * rx) * vector_bytes
        slowdown = 1 + log2(1 + held / _CACHE_BYTES) / 4 / (1 + max(radii))  # A fit to timings.
        rows = (depth + rz / 2) * (height + ry / (1 if rz else 2))
        return max(prod(counts), lanes) * rows * (width + rx + lanes) * slowdown

    halvings = ([2**power for power in range((size - 1).bit_length() + 1)] for size in shape)
    counts = min(product(*halvings), key=work)
    cell = sized(counts)
    starts = np.minimum(np.indices(counts).reshape(3, -1).T * cell, np.subtract(shape, cell))
    return Cells(cell, np.resize(starts, (ceil(len(starts) / lanes), lanes, 3)))
