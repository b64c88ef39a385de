"""The axes of a bilateral grid: where its cells lie, and the weights that blur them."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from bilatdask.chunked.block import fold

_TAIL = 3.0  # Where the grid's Gaussians end, in sigmas.


@dataclass(frozen=True)
class GridAxis:
    """One axis of the grid. Cells and nodes lie at multiples of `cell` from the image's origin."""

    size: int
    sigma: float
    cell: int
    mode: str

    @property
    def radius(self) -> int:
        return ceil(_TAIL * self.sigma)

    @property
    def halo(self) -> int:
        """From a pixel to its node, through the blur, and to the end of the cell found there."""
        return self.radius + 2 * self.cell - 1

    def cells(self, positions: np.ndarray) -> np.ndarray:
        """The cell of each of some consecutive pixels, from 0."""
        inside = positions % self.size
        starts = inside % self.cell == 0
        if self.mode == "nearest":  # The outermost pixels stand for all that lies beyond them.
            starts |= (inside == 1) | (inside == self.size - 1)
        starts[0] = False
        return starts.cumsum()

    def nodes(self, core: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nodes around some pixels; each pixel's node below, and how far beyond it it lies."""
        inside = core % self.size
        below = core - inside % self.cell
        above = np.minimum(below + self.cell, core - inside + self.size)
        nodes = np.union1d(below, above)
        return nodes, np.searchsorted(nodes, below), (core - below) / (above - below)

    def blur(self, nodes: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, ...]:
        """The Gaussian from cells to nodes, with the border folded in, so nothing is padded.

        It returns each node's first cell, the weights from there on, and its share of the image.
        """
        inside, margin = nodes % self.size, self.radius + 2 * self.cell
        regular = (inside > margin) & (inside < self.size - margin)
        regular[:3] = regular[-3:] = False
        # Away from any end, nodes differ only by a shift, so one stands for the run after it.
        fresh = ~(regular & np.roll(regular, 1))
        model, cells = fresh.cumsum() - 1, self.cells(held)
        firsts, band, shares = self._bands(nodes[fresh], cells, held[0])
        shifts = (nodes - nodes[fresh][model]) // self.cell
        return firsts[model] + shifts, band[model], shares[model]

    def _bands(self, nodes: np.ndarray, cells: np.ndarray, start: int) -> tuple[np.ndarray, ...]:
        # Summing a cell and interpolating between nodes blur too.
        variance = max(self.sigma**2 - (self.cell**2 - 1) / 4, 1e-12)
        steps = np.arange(-self.radius, self.radius + 1)
        bell = np.exp(-0.5 * steps**2 / variance)
        positions = nodes[:, None] + steps
        weights = np.broadcast_to(bell / bell.sum(), positions.shape)
        if self.mode in ("constant", "ignore"):
            weights = weights * ((positions >= 0) & (positions < self.size))
            positions = positions.clip(0, self.size - 1)
        elif self.mode != "wrap":
            positions = fold(positions, self.size, self.mode)
        hit = cells[positions - start]
        width = int((hit.max(axis=1) - hit.min(axis=1)).max()) + 1
        firsts = np.minimum(hit.min(axis=1), cells[-1] + 1 - width)
        slots = hit + (np.arange(len(nodes)) * width - firsts)[:, None]
        means = weights / np.bincount(cells)[hit]
        band = np.bincount(slots.reshape(-1), means.reshape(-1), len(nodes) * width)
        return firsts, band.reshape(-1, width), weights.sum(axis=1)


def range_blur(count: int, per_sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """The Gaussian along an axis of bins: each bin's first source, and the weights from there."""
    radius, bins = ceil((_TAIL + 0.5) * per_sigma), np.arange(count)
    width = min(2 * radius + 1, count)
    firsts = (bins - radius).clip(0, count - width)
    steps = firsts[:, None] + np.arange(width) - bins[:, None]
    # Linear splatting and slicing each add a variance of a sixth of a bin.
    return firsts, np.exp(-0.5 * steps**2 / (per_sigma**2 - 1 / 3)) * (np.abs(steps) <= radius)
