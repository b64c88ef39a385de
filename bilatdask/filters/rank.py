"""Filters that choose window values by their order."""

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.square import SortedWindow, SquareWindow
from bilatdask.kernels.windows import offsets


class Median(SortedWindow):
    """The median of a square window."""

    name = "median"

    def apply(self, block: Block) -> np.ndarray:
        from bilatdask.kernels.ranks import trimmed_mean

        steps = offsets(self.halo(block.frame))
        return trimmed_mean(self.padded(block), steps, len(steps) // 2)


class AlphaTrimmed(SortedWindow):
    """The mean of a square window without its smallest and largest values."""

    name = "alpha-trimmed"

    alpha: int | None = Field(
        None, ge=0, description="It is how many of the window's values to drop at each end."
    )

    def halo(self, frame: Frame) -> tuple[int, ...]:
        self.at_most(frame, "alpha", self.window_size(frame) // 2)
        return super().halo(frame)

    def apply(self, block: Block) -> np.ndarray:
        from bilatdask.kernels.ranks import trimmed_mean

        steps = offsets(self.halo(block.frame))
        alpha = len(steps) // 4 if self.alpha is None else self.alpha
        return trimmed_mean(self.padded(block), steps, alpha)


class NearestNeighbor(SortedWindow):
    """The mean of the k window values nearest to the pixel's own."""

    name = "nearest-neighbor"

    k: int | None = Field(
        None, ge=1, description="It is how many values to average, the pixel's own included."
    )

    def halo(self, frame: Frame) -> tuple[int, ...]:
        self.at_most(frame, "k", self.window_size(frame))
        return super().halo(frame)

    def apply(self, block: Block) -> np.ndarray:
        from bilatdask.kernels.ranks import selective_mean

        size = self.window_size(block.frame)
        k = self.k or max(2 * size // 3, 1)
        radii = self.halo(block.frame)
        return selective_mean(self.padded(block), radii, np.ones(size), "nearest", rank=k)


def _extreme(method: SquareWindow, block: Block, *, largest: bool) -> np.ndarray:
    from bilatdask.kernels.separable import extreme

    padded = method.padded(block, missing=-np.inf if largest else np.inf)
    return extreme(padded, method.halo(block.frame), largest=largest)


class Minimum(SquareWindow):
    """The smallest value of a square window: it removes bright specks."""

    name = "min"

    def apply(self, block: Block) -> np.ndarray:
        return _extreme(self, block, largest=False)


class Maximum(SquareWindow):
    """The largest value of a square window: it removes dark specks."""

    name = "max"

    def apply(self, block: Block) -> np.ndarray:
        return _extreme(self, block, largest=True)


class Midpoint(SquareWindow):
    """Half way between the smallest and the largest value of a square window."""

    name = "midpoint"

    def apply(self, block: Block) -> np.ndarray:
        low, high = _extreme(self, block, largest=False), _extreme(self, block, largest=True)
        with np.errstate(invalid="ignore"):  # A window of nothing but holes.
            return low / 2 + high / 2
