"""The exact bilateral filter."""

from typing import Literal

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.chunked.rounding import finish
from bilatdask.filters.base import Filter
from bilatdask.filters.noise_level import noise_pass
from bilatdask.filters.parameters import (
    Iterations,
    Radius,
    SigmaRange,
    SigmaSpatial,
    measured,
    window_radii,
)
from bilatdask.kernels.windows import interior

RANGE_PER_NOISE = 1.95


class Bilateral(Filter):
    """The exact bilateral filter: a mean of neighbours that are near in place and in value."""

    name = "bilateral"
    takes_guide = True

    sigma_spatial: SigmaSpatial = 1.8
    sigma_range: SigmaRange = None
    radius: Radius = None
    window: Literal["disc", "square"] = Field(
        default="disc", description="It is the window's shape."
    )
    color_distance: Literal["l2", "l1"] = Field(
        default="l2", description="l2 is Euclidean; l1 sums absolute differences, as OpenCV does."
    )
    iterations: Iterations = 1
    center_weight: float = Field(
        default=1.0, ge=0, le=1e6, description="It weighs the pixel itself; 0 leaves it out."
    )
    noise: float | None = measured()

    def sigmas(self, frame: Frame) -> tuple[float, ...]:
        return frame.in_pixels("sigma_spatial", self.sigma_spatial)

    def radii(self, frame: Frame) -> tuple[int, ...]:
        return window_radii(frame, self.radius, self.sigmas(frame))

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return tuple(radius * self.iterations for radius in self.radii(frame))

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        if self.sigma_range is not None or self.noise is not None:
            return ()
        return (noise_pass(frame, Bilateral._with_noise),)

    def _with_noise(self, noise: float) -> "Bilateral":
        return self.replace(noise=noise, sigma_range=RANGE_PER_NOISE * noise or None)

    def write(self, block: Block, out: np.ndarray) -> None:
        # A value that is rounded at once could not be moved off nodata, nor a stray one put back.
        plain = block.data.dtype.kind != "f" and block.guide is None and block.frame.nodata is None
        offered = out if plain or out.dtype.kind == "f" else None
        finish(block, self.apply(block, offered), out)

    def apply(self, block: Block, out: np.ndarray | None = None) -> np.ndarray:
        if self.noise == 0 and self.sigma_range is None:
            return block.padded((0,) * block.frame.ndim)
        for remaining in range(self.iterations - 1, 0, -1):
            halo = [radius * remaining for radius in self.radii(block.frame)]
            block = block.through(self._once, halo)
        return self._once(block, out)

    def _once(self, block: Block, out: np.ndarray | None = None) -> np.ndarray:
        from bilatdask.kernels import bilateral as kernel
        from bilatdask.kernels import bilateral_bytes
        from bilatdask.kernels.convert import SMALL_INTEGERS
        from bilatdask.kernels.footprint import Footprint

        assert self.sigma_range is not None, "settle the filter first"
        frame, guiding = block.frame, block.guiding()
        sigmas = self.sigmas(frame)
        radii = window_radii(frame, self.radius, sigmas)
        footprint = Footprint(radii, sigmas, self.window == "disc")
        # Every block of an image must take the same kernel, so its values have no say.
        whole = frame.nodata is None and frame.mode != "ignore" and block.guide is None
        grey_bytes = whole and block.data.dtype == np.uint8 and len(block.data) == 1
        if grey_bytes and bilateral_bytes.serves(footprint, self.center_weight):
            padded = block.padded(radii, dtype=np.uint8, slack=kernel.slack(radii))
            return bilateral_bytes.bilateral(
                padded, footprint, self.sigma_range, self.center_weight, out
            )
        working = np.result_type(frame.working, guiding.frame.working)
        dtype = kernel.precision(working, self.sigma_range, self.center_weight)
        far = kernel.far_value(dtype)
        if whole and dtype == np.float32 and block.data.dtype in SMALL_INTEGERS:
            dtype = block.data.dtype

        def pad(piece: Block) -> np.ndarray:
            padded = piece.padded(radii, dtype=dtype, missing=far, slack=kernel.slack(radii))
            if piece.data.dtype.kind == "f" and not piece.peak < far:
                padded[:, (np.abs(padded) > far).any(axis=0)] = far
            return padded

        image = keys = pad(block)
        if guiding is not block:
            keys = pad(guiding)
            keys[:, image[0] == far] = far
        result = kernel.bilateral(
            image,
            None if keys is image else keys,
            footprint,
            self.sigma_range,
            self.center_weight,
            l1=self.color_distance == "l1",
            out=out,
        )
        if keys is not image or (block.data.dtype.kind == "f" and not block.peak < far):
            # Pixels with no usable guide, and values too far out to have any neighbour.
            alone = interior(keys[0], radii)
            if alone.max() == far:
                np.copyto(result, block.values, where=alone == far)
        return result
