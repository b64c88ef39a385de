"""Scores that need no clean image: Monte-Carlo SURE, and a masked loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.filters.noise.fit import sample_pass
from bilatdask.filters.noise.impulses import Impulses
from bilatdask.filters.noise.local import local_mean
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.filters.repair import repair_halo, repaired, survey

# The probe's size in deviations: small enough to measure a slope, and large enough to see the
# steps of a filter that ranks or thresholds.
_STEP = 0.2
# The probe repeats, so that any block can look up its part. Periods are prime to filters' grids.
_PERIOD = {1: 65537, 2: 375, 3: 55}
_MASK_PITCH = {1: 7, 2: 5, 3: 3}


@dataclass(frozen=True)
class Trial:
    """A block made ready for scoring any number of filters."""

    inputs: tuple[Block, ...]  # What each filter must be run on.
    target: np.ndarray  # The core that results are compared with.
    counted: np.ndarray  # Which of its pixels count.
    probe: np.ndarray | None = None

    def score(self, results: Sequence[np.ndarray]) -> np.ndarray:
        """(sum, count) from a filter's unrounded result on each input. Blocks' scores add up."""
        terms = np.square(np.subtract(results[0], self.target, dtype=float))
        if self.probe is not None:
            terms += self.probe * ((results[1] - results[0]) * (2 / _STEP) - self.probe)
        counted = np.broadcast_to(self.counted, terms.shape)
        return np.array([terms.sum(where=counted), counted.sum()])

    def run(self, function: Callable[[Block], np.ndarray]) -> np.ndarray:
        return self.score([function(block) for block in self.inputs])


class BlindScore(BaseModel):
    """An estimate of a filter's mean squared error against the clean image, which is never seen.

    `sure` is Stein's unbiased estimate, |f(y) - y|^2 - trace(S) + 2 trace(S df/dy) for noise of
    covariance S. The last term comes from a second run, on the image plus a little noise drawn
    from the model (Ramani, Blu and Unser, 2008).

    `masked` hides a grid of pixels and sees how well the filter predicts them (Batson and Royer,
    2019). Its ranking needs no model, only that pixels have independent noise. It favours
    smoothing, because a pixel's own value cannot count.

    Where there are impulses, both compare with the repaired image. Neither depends on how the
    image is cut into blocks.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    loss: Literal["sure", "masked"] = "sure"
    model: NoiseModel | None = None
    impulses: Impulses = Impulses()

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        """The readings of the noisy image that settle this score."""
        return () if self.model else (sample_pass(frame, BlindScore.fitted),)

    def fitted(self, blocks: Sequence[Block]) -> "BlindScore":
        impulses, _, model = survey(blocks)
        return BlindScore(loss=self.loss, model=model, impulses=impulses)

    def halo(self, frame: Frame, filter_halo: Sequence[int]) -> tuple[int, ...]:
        return tuple(map(max, (width + 1 for width in filter_halo), repair_halo(frame)))

    def prepare(self, block: Block) -> Trial:
        assert self.model is not None, "settle the score first"
        block = _as_floats(block)
        spans = zip(block.origin, block.data.shape[1:], block.frame.shape, strict=True)
        places = [(origin + np.arange(size)) % length for origin, size, length in spans]
        data, valid = block.data, np.isfinite(block.values)
        target = repaired(block, self.impulses)
        if self.loss == "masked":
            grid = np.zeros(data.shape[1:], bool)
            pitch = _MASK_PITCH[block.frame.ndim]
            firsts = (min(1, length - 1) for length in block.frame.shape)
            grid[np.ix_(*(p % pitch == f for p, f in zip(places, firsts, strict=True)))] = True
            around = local_mean(data, 1, center=False)
            grid &= np.isfinite(data[0]) & np.isfinite(around[0])
            hidden = replace(block, data=np.where(grid, around, data))
            return Trial((hidden,), target, valid & grid[block.core])
        if not self.model.sigma:
            return Trial((block,), target, valid)
        pattern = _pattern(self.model, block.frame.shape)
        probe = pattern[
            :, *np.ix_(*(p % n for p, n in zip(places, pattern.shape[1:], strict=True)))
        ]
        if not self.model.even:
            probe *= np.sqrt(self.model.relative_variances(local_mean(data, 1)))
        probed = replace(block, data=(data + _STEP * probe).astype(data.dtype))
        # What rounding left of the probe is what the filter sees.
        probe = np.subtract(probed.values, block.values, dtype=float) / _STEP
        return Trial((block, probed), target, valid, np.where(target == block.values, probe, 0))

    def value(self, total: np.ndarray) -> float:
        """The mean squared error from summed scores. A sample's error can make it negative."""
        assert self.model is not None, "settle the score first"
        mean = float(total[0] / max(total[1], 1))
        return mean - self.model.sigma**2 if self.loss == "masked" else mean


@lru_cache(maxsize=2)
def _pattern(model: NoiseModel, shape: tuple[int, ...]) -> np.ndarray:
    period = _PERIOD[len(shape)]
    if (channels := len(model.curves)) > 4:
        period = int(period * (4 / channels) ** (1 / len(shape))) | 1
    noise = model.draw([period if size > 1 else 1 for size in shape], np.random.default_rng(7919))
    return noise * model.sigmas().reshape(-1, *(1,) * len(shape))


def _as_floats(block: Block) -> Block:
    """The block in its working type with NaN in its holes, so that it can take a small probe."""
    data = block.data.astype(block.frame.working, order="C")
    if block.holes is not None:
        data[:, block.holes] = np.nan
    return replace(block, data=data, frame=replace(block.frame, dtype=data.dtype, nodata=None))
