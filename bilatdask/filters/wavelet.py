"""Wavelet shrinkage, alone and with the bilateral filter (Sirisha, Dhilli and Govinda)."""

from dataclasses import replace
from math import ceil
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.base import Filter
from bilatdask.filters.bayes_shrink import Shrinkage, Threshold
from bilatdask.filters.bilateral import Bilateral
from bilatdask.filters.linear import Gaussian
from bilatdask.filters.noise_scaled import NoiseScaled
from bilatdask.filters.parameters import Positive, Radius, SigmaRange, SigmaSpatial
from bilatdask.filters.wavelet_transform import BlockTransform

_FILL_RADIUS = 1  # Before the transform, holes take the mean of the valid pixels this near.


def _filled(block: Block, reach: tuple[int, ...]) -> Block:
    """The block as floats, where holes that touch a valid pixel hold the mean of those."""
    from bilatdask.kernels import ranks, windows

    wide = block.grown(reach)
    data = wide.padded((0,) * len(reach), slack=windows.SLACK)
    if block.holes is not None:
        radii = (_FILL_RADIUS,) * len(reach)
        padded = wide.padded(radii, slack=windows.SLACK)
        means = ranks.trimmed_mean(padded, windows.offsets(radii), 0)
        np.copyto(data, means, where=block.holes[wide.core])
    pairs = zip(block.start, wide.start, block.shape, strict=True)
    core = tuple(slice(start - first, start - first + size) for start, first, size in pairs)
    return Block(data, wide.start, core, replace(block.frame, nodata=None))


class Wavelet(Shrinkage):
    """Wavelet shrinkage, with a BayesShrink threshold for each sub-band."""

    name = "wavelet"

    sigma_noise: Positive | None = Field(
        None, description="It is the noise's deviation; leave it out to estimate it."
    )

    def _given_noise(self) -> float | None:
        return self.sigma_noise

    def _signal_halo(self, frame: Frame) -> tuple[int, ...]:
        return (_FILL_RADIUS,) * frame.ndim

    def _signal(self, block: Block, reach: tuple[int, ...]) -> Block:
        return _filled(block, reach)


class AfterBilateral(Shrinkage, NoiseScaled):
    """Shrinkage that follows a bilateral filter."""

    sigma_spatial: SigmaSpatial = 1.8
    sigma_range: SigmaRange = None
    radius: Radius = None

    def _first_stage(self) -> Filter:
        fields = ("sigma_spatial", "sigma_range", "radius", "noise")
        return Bilateral(**{key: getattr(self, key) for key in fields})


class BilateralWavelet(AfterBilateral):
    """A bilateral filter, plus the detail that wavelet shrinkage finds in what it removed."""

    name = "bilateral-wavelet"
    per_noise: ClassVar = {"sigma_range": 3.0}

    prefilter: Literal["bilateral", "gaussian"] = Field(
        "bilateral", description="It is the filter whose residual is searched for detail."
    )

    def _left_out(self) -> list[str]:
        return [] if self.prefilter == "gaussian" else super()._left_out()

    def _first_stage(self) -> Filter:
        if self.prefilter == "gaussian":
            return Gaussian(sigma_spatial=self.sigma_spatial, radius=self.radius)
        return super()._first_stage()

    def _signal_halo(self, frame: Frame) -> tuple[int, ...]:
        return self._first_stage().halo(frame)

    def _signal(self, block: Block, reach: tuple[int, ...]) -> Block:
        signal = block.through(self._residual, reach)
        if block.holes is not None:
            signal.data[np.isnan(signal.data)] = 0
        return signal

    def _residual(self, block: Block) -> np.ndarray:
        base = self._first_stage().apply(block)
        with np.errstate(invalid="ignore", over="ignore"):  # At holes.
            return np.subtract(block.values, base, dtype=block.frame.working)

    def _minuend(self, block: Block, signal: Block) -> np.ndarray:
        return block.values  # F + shrink(I - F) is I less what shrinking takes from I - F.


class TwoStage(AfterBilateral):
    """A light bilateral filter, then wavelet shrinkage and a bilateral on the approximation."""

    name = "two-stage"
    per_noise: ClassVar = {"sigma_range": 1.1, "low_sigma_range": 1.0}

    threshold: Threshold = "hybrid"
    sigma_spatial: SigmaSpatial = 2.8
    low_sigma_spatial: Annotated[Positive, Field(le=100)] = Field(
        1.0, description="It is the second bilateral's sigma_spatial, in coefficients."
    )
    low_sigma_range: Positive | None = Field(
        None, description="It is the second bilateral's sigma_range; leave it out to estimate it."
    )

    def _margin(self) -> int:
        return ceil(2.5 * self.low_sigma_spatial)

    def _signal_halo(self, frame: Frame) -> tuple[int, ...]:
        return tuple(width + _FILL_RADIUS for width in self._first_stage().halo(frame))

    def _signal(self, block: Block, reach: tuple[int, ...]) -> Block:
        wider = [width + _FILL_RADIUS for width in reach]
        return _filled(block.through(self._first_stage().apply, wider), reach)

    def _leave_removed(self, transform: BlockTransform, approximations: list[np.ndarray]) -> None:
        sigmas = {"sigma_spatial": self.low_sigma_spatial, "sigma_range": self.low_sigma_range}
        second = self._first_stage().replace(radius=None, **sigmas)
        filtered = transform.filter_approximation(approximations, second.apply)
        for approximation, kept in zip(approximations, filtered, strict=True):
            with np.errstate(invalid="ignore"):
                approximation -= kept
            approximation[~np.isfinite(approximation)] = 0
