"""The exact bilateral filter."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.chunked.rounding import finish
from bilatdask.chunked.tiles import USUAL_SCRATCH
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
from bilatdask.kernels.footprint import WEAK_CENTER, Footprint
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

    def radii(self, frame: Frame) -> tuple[int, ...]:
        return self.footprint(frame).radii

    def footprint(self, frame: Frame) -> Footprint:
        return _footprint(frame, self.sigma_spatial, self.radius, self.window)

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return tuple(radius * self.iterations for radius in self.radii(frame))

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        if self.sigma_range is not None or self.noise is not None:
            return ()
        return (noise_pass(frame, Bilateral._with_noise),)

    def _with_noise(self, noise: float) -> "Bilateral":
        return self.replace(noise=noise, sigma_range=RANGE_PER_NOISE * noise or None)

    def scratch(self, frame: Frame) -> float:
        if self.iterations > 1 or not self._needs_no_padding(frame):
            return USUAL_SCRATCH
        # At most the result, and the image if the kernel cannot read its type.
        return 1 if frame.dtype.itemsize <= 2 or frame.dtype == frame.working else 2

    def _needs_no_padding(self, frame: Frame) -> bool:
        plain = frame.nodata is None and not frame.guided and self.center_weight >= WEAK_CENTER
        return plain and frame.mode not in ("constant", "ignore")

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
        """Every block of an image must take the same kernel, so their values have no say in it."""
        from bilatdask.kernels import bilateral as kernel
        from bilatdask.kernels import bilateral_bytes
        from bilatdask.kernels.weighing import far_value

        assert self.sigma_range is not None, "settle the filter first"
        frame = block.frame
        footprint = self.footprint(frame)
        radii = footprint.radii
        weights, l1 = (footprint, self.sigma_range, self.center_weight), self.color_distance == "l1"
        plain = frame.nodata is None and frame.mode != "ignore" and block.guide is None
        grey_bytes = plain and block.data.dtype == np.uint8 and len(block.data) == 1
        if grey_bytes and bilateral_bytes.serves(footprint, self.center_weight):
            padded = block.padded(radii, dtype=np.uint8, slack=kernel.slack(radii))
            return bilateral_bytes.bilateral(padded, *weights, out)
        working = np.result_type(frame.working, block.guiding().frame.working)
        dtype = kernel.precision(working, self.sigma_range, self.center_weight)

        def run(image: np.ndarray, guide: np.ndarray | None) -> np.ndarray:
            return kernel.bilateral(image, guide, *weights, l1=l1, out=out)

        if block.guide is not None or not self._needs_no_padding(frame):
            return _on_copies(block, radii, dtype, run)
        places = block.places(radii)
        result, wild = kernel.unpadded(block.data, places, dtype, *weights, l1=l1, out=out)
        if wild:
            np.copyto(result, block.values, where=result[0] == far_value(dtype))
        elif block.data.dtype.kind == "f":
            block.seen_whole(radii)
        return result


@lru_cache(maxsize=64)
def _footprint(frame: Frame, sigma_spatial: Any, radius: Any, window: str) -> Footprint:
    sigmas = frame.in_pixels("sigma_spatial", sigma_spatial)
    return Footprint(window_radii(frame, radius, sigmas), sigmas, window == "disc")


def _on_copies(
    block: Block, radii: tuple[int, ...], dtype: np.dtype, run: Callable[..., np.ndarray]
) -> np.ndarray:
    """`run(image, guide)` on padded copies, with their holes marked."""
    from bilatdask.kernels.bilateral import slack
    from bilatdask.kernels.weighing import far_value

    far = far_value(dtype)

    def is_wild(piece: Block) -> bool:
        return piece.data.dtype.kind == "f" and not piece.peak < far

    def pad(piece: Block) -> np.ndarray:
        padded = piece.padded(radii, dtype=dtype, missing=far, slack=slack(radii))
        if is_wild(piece):
            padded[:, (np.abs(padded) > far).any(axis=0)] = far
        return padded

    image = keys = pad(block)
    if block.guide is not None:
        keys = pad(block.guiding())
        keys[:, image[0] == far] = far
    result = run(image, None if keys is image else keys)
    if keys is not image or is_wild(block):
        # Pixels with no usable guide, and values too far out to have any neighbour.
        alone = interior(keys[0], radii)
        if alone.max() == far:
            np.copyto(result, block.values, where=alone == far)
    return result
