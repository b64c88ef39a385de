"""The impulse-bilateral filter: repair impulses, then filter what noise is left."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.filters.base import Filter
from bilatdask.filters.bilateral import RANGE_PER_NOISE, Bilateral
from bilatdask.filters.chain import total_halo
from bilatdask.filters.dual_domain import DualDomain
from bilatdask.filters.noise.fit import sample_pass
from bilatdask.filters.noise.impulses import Impulses
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.filters.parameters import SigmaRange, SigmaSpatial, measured
from bilatdask.filters.repair import repair_halo, repaired, survey


class ImpulseBilateral(Filter):
    """Repairs only the pixels that are impulses, then filters what noise is left."""

    name = "impulse-bilateral"

    finish: Literal["bilateral", "dual-domain", "none"] = Field(
        default="bilateral",
        description="It is the filter for the noise that is left after the repair.",
    )
    sigma_spatial: SigmaSpatial = 1.8
    sigma_range: SigmaRange = None
    strength: float = Field(
        default=1.0, ge=0.01, le=100, description="It scales the noise level: more is smoother."
    )
    impulses: Impulses | None = measured()
    model: NoiseModel | None = measured()

    def halo(self, frame: Frame) -> tuple[int, ...]:
        last = self.finishing(frame)
        return total_halo(repair_halo(frame), last.halo(frame) if last else (0,) * frame.ndim)

    def scratch(self, frame: Frame) -> float:
        return 16

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        return () if self.model else (sample_pass(frame, ImpulseBilateral._fitted),)

    def _fitted(self, blocks: Sequence[Block]) -> "ImpulseBilateral":
        impulses, _, model = survey(blocks)
        return self.replace(impulses=impulses, model=model)

    def finishing(self, frame: Frame) -> Filter | None:
        """The filter for the noise that is left, if any is."""
        noise = self.model.sigma * self.strength if self.model else None
        if self.finish == "none" or (noise == 0 and self.sigma_range is None):
            return None
        if self.finish == "dual-domain":
            return DualDomain(strength=self.strength, overlap="dense", model=self.model)
        by_rule = noise and RANGE_PER_NOISE * noise * frame.channels**0.5
        return Bilateral(sigma_spatial=self.sigma_spatial, sigma_range=self.sigma_range or by_rule)

    def apply(self, block: Block) -> np.ndarray:
        impulses, last = self.impulses, self.finishing(block.frame)
        assert impulses is not None, "settle the filter first"
        if last is None:
            return repaired(block, impulses)
        return last.apply(block.through(lambda b: repaired(b, impulses), last.halo(block.frame)))
