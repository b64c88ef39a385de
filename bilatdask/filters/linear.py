"""Plain weighted means, which blur edges as much as noise."""

from functools import partial

import numpy as np

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.base import Filter
from bilatdask.filters.parameters import Radius, SigmaSpatial, window_radii
from bilatdask.filters.square import SquareWindow


class Gaussian(Filter):
    """Gaussian blur."""

    name = "gaussian"

    sigma_spatial: SigmaSpatial = 1.0
    radius: Radius = None

    def halo(self, frame: Frame) -> tuple[int, ...]:
        sigmas = frame.in_pixels("sigma_spatial", self.sigma_spatial)
        return window_radii(frame, self.radius, sigmas)

    def scratch(self, frame: Frame) -> float:
        return 14

    def apply(self, block: Block) -> np.ndarray:
        from bilatdask.kernels import separable, windows

        radii = self.halo(block.frame)
        weights = separable.bell(radii, block.frame.in_pixels("sigma_spatial", self.sigma_spatial))
        return separable.valid_mean(block.padded(radii, slack=windows.SLACK), weights)


class Mean(SquareWindow):
    """The mean of a square window (box filter)."""

    name = "mean"

    def scratch(self, frame: Frame) -> float:
        return 14

    def apply(self, block: Block) -> np.ndarray:
        from bilatdask.kernels.boxes import box_mean
        from bilatdask.kernels.separable import skipping_holes

        return skipping_holes(partial(box_mean, radii=self.halo(block.frame)), self.padded(block))
