"""A bilateral filter for noise that varies over the image."""

from dataclasses import replace
from math import prod
from typing import Literal

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.base import Filter
from bilatdask.filters.bilateral import RANGE_PER_NOISE
from bilatdask.filters.noise_level import MAD_TO_SIGMA
from bilatdask.filters.parameters import Positive, Radii, Radius, SigmaSpatial, window_radii
from bilatdask.filters.square import held_window
from bilatdask.kernels import windows

_STRIDE = 3  # Second differences this far apart share no pixel.
_MEDIAN_RADIUS = {0: 0, 1: 12, 2: 2, 3: 1}  # In strides, by the number of axes: 25 or 27 values.


class AdaptiveBilateral(Filter):
    """A bilateral filter whose sigma_range follows the local noise, and which can sharpen."""

    name = "adaptive-bilateral"

    sigma_spatial: SigmaSpatial = 1.8
    radius: Radius = None
    window: Literal["disc", "square"] = Field("disc", description="It is the window's shape.")
    noise_factor: Positive = Field(
        RANGE_PER_NOISE, description="It is sigma_range as a multiple of the local noise."
    )
    noise_radius: Radii = Field(
        6, description="It is how far the local noise is averaged, in pixels."
    )
    sharpen: float = Field(
        0.0, ge=0, le=100, description="It steepens edges, as a rule from 0.5 to 3; 0 does not."
    )

    def _radii(self, frame: Frame) -> tuple[int, ...]:
        sigmas = frame.in_pixels("sigma_spatial", self.sigma_spatial)
        return held_window(self.name, window_radii(frame, self.radius, sigmas))

    def _noise_windows(self, frame: Frame) -> tuple[tuple[int, ...], ...]:
        """For each axis, the radius of the differences, of their median and of its mean."""
        long = tuple(int(size >= 3) for size in frame.shape)
        means = window_radii(frame, frame.per_axis("noise_radius", self.noise_radius))
        return long, tuple(_MEDIAN_RADIUS[sum(long)] * one for one in long), means

    def _noise_halo(self, frame: Frame) -> tuple[int, ...]:
        return tuple(
            a + _STRIDE * b + c for a, b, c in zip(*self._noise_windows(frame), strict=True)
        )

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return tuple(map(max, self._radii(frame), self._noise_halo(frame)))

    def scratch(self, frame: Frame) -> float:
        return 18

    def local_noise(self, block: Block) -> np.ndarray:
        """The noise's deviation at each pixel of the core; NaN where nothing shows it.

        Second differences along every axis cancel smooth shading and straight edges along an
        axis, and their local median passes over other edges.
        """
        from bilatdask.kernels import ranks, separable

        frame = block.frame
        differences, medians, means = self._noise_windows(frame)
        if not any(differences):
            return np.zeros(block.shape, frame.working)
        if frame.mode != "wrap":  # What a border mode makes up holds no fresh noise.
            block = replace(block, frame=replace(frame, mode="ignore"))
        detail = block.padded(self._noise_halo(frame))
        with np.errstate(over="ignore", invalid="ignore"):
            for axis in np.flatnonzero(differences):
                detail = np.diff(detail, 2, axis + 1)
            steps = _STRIDE * windows.offsets(medians)
            typical = ranks.trimmed_mean(np.abs(detail), steps, len(steps) // 2)
            pooled = separable.valid_mean(typical.mean(axis=0), separable.box(means))
            return pooled * (MAD_TO_SIGMA / 6 ** (sum(differences) / 2))

    def apply(self, block: Block) -> np.ndarray:
        from bilatdask.kernels.adaptive import adaptive_bilateral

        radii = self._radii(block.frame)
        steps = windows.offsets(radii)
        if self.window == "disc":  # In integers, so that the pixels right on the ellipse are in.
            unit = prod(max(r, 1) for r in radii)
            steps = steps[((steps * (unit // np.maximum(radii, 1))) ** 2).sum(axis=1) <= unit**2]
        sigmas = np.maximum(block.frame.in_pixels("sigma_spatial", self.sigma_spatial), 1e-6)
        squares = ((steps / sigmas) ** 2).sum(axis=1)
        with np.errstate(over="ignore", invalid="ignore"):
            sigma_range = self.local_noise(block) * self.noise_factor
        padded = block.padded(radii, slack=windows.SLACK)
        return adaptive_bilateral(padded, radii, steps, squares, sigma_range, self.sharpen)
