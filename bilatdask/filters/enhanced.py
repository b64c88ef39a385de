"""Huang and Fuh's bilateral filter for impulse noise."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.filters.bilateral import RANGE_PER_NOISE
from bilatdask.filters.noise_scaled import NoiseScaled
from bilatdask.filters.parameters import SigmaRange
from bilatdask.filters.square import SortedWindow
from bilatdask.kernels.windows import offsets


class EnhancedBilateral(NoiseScaled, SortedWindow):
    """A bilateral filter with rational weights, which can drop a window's extreme values."""

    name = "enhanced-bilateral"
    per_noise: ClassVar = {"sigma_range": RANGE_PER_NOISE}

    photometric: Literal["hybrid", "single", "sum"] = Field(
        "hybrid", description="It is how a difference of values is weighed."
    )
    sigma_range: SigmaRange = None
    alpha: int | None = Field(
        None, ge=0, description="It is how many of the window's values to drop at each end."
    )
    center_weight: float = Field(
        1.0, ge=0, le=1e6, description="It weighs the pixel itself; 0 leaves it out."
    )

    def halo(self, frame: Frame) -> tuple[int, ...]:
        self.at_most(frame, "alpha", self.window_size(frame) // 3)
        return super().halo(frame)

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        return () if self.photometric == "sum" else super().passes(frame)

    def apply(self, block: Block) -> np.ndarray:
        from bilatdask.kernels.ranks import selective_mean

        radii = self.halo(block.frame)
        spatial = 1 / ((offsets(radii) ** 2).sum(axis=1) + 1)
        spatial[len(spatial) // 2] = self.center_weight
        return selective_mean(
            self.padded(block),
            radii,
            spatial,
            self.photometric,
            sigma_range=self.sigma_range or 0.0,  # With no noise, impulses are still trimmed.
            rank=len(spatial) // 3 if self.alpha is None else self.alpha,
        )
