"""Filters that compare a pixel with the mean of its neighbours."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.filters.noise_scaled import NoiseScaled
from bilatdask.filters.parameters import Positive
from bilatdask.filters.square import SquareWindow


def _replaced(method: SquareWindow, block: Block, rule: str, level: float) -> np.ndarray:
    from bilatdask.kernels.outlier import replace_outliers

    return replace_outliers(method.padded(block), method.halo(block.frame), rule, level)


class Outlier(NoiseScaled, SquareWindow):
    """The neighbours' mean, for pixels that differ from it by a threshold or more."""

    name = "outlier"
    per_noise: ClassVar = {"threshold": 2.0}

    threshold: float | None = Field(
        None, ge=0, description="It is in the image's own units; leave it out to estimate it."
    )

    def apply(self, block: Block) -> np.ndarray:
        level = np.inf if self.threshold is None else self.threshold
        return _replaced(self, block, "absolute", level)


class ContrastOutlier(SquareWindow):
    """The neighbours' mean, for pixels that differ from it by several of their deviations."""

    name = "contrast-outlier"

    threshold: float = Field(2.0, ge=0, description="It is in deviations of the neighbours.")

    def apply(self, block: Block) -> np.ndarray:
        return _replaced(self, block, "contrast", self.threshold)


class SmoothReplacement(SquareWindow):
    """A blend of pixel and neighbours' mean: the more it stands out, the more of the mean."""

    name = "smooth-replacement"

    k: Positive = Field(
        1.0, description="A pixel k deviations from its neighbours' mean moves half way to it."
    )

    def apply(self, block: Block) -> np.ndarray:
        return _replaced(self, block, "smooth", self.k)
