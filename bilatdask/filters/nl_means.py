"""Non-local means."""

from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.noise_scaled import NoiseScaled
from bilatdask.filters.parameters import Positive, Radii, window_radii

_H_PER_NOISE = {"box": 0.7, "gaussian": 1.0}  # Fewer pixels count in a bell, so it is noisier.


class NonLocalMeans(NoiseScaled):
    """Non-local means: a mean of pixels whose surrounding patches look alike."""

    name = "nl-means"
    per_noise: ClassVar = {"sigma_noise": 1.0}

    radius: Radii | None = Field(
        None, description="It is how far to search, in pixels; one value, or one for each axis."
    )
    patch_radius: Radii | None = Field(
        None, description="It is a patch's reach in pixels; one value, or one for each axis."
    )
    h: Positive | None = Field(
        None, description="It is how unlike patches may be, in the image's own units."
    )
    sigma_noise: float | None = Field(
        None, ge=0, description="It is the noise's deviation; leave it out to estimate it."
    )
    patch_weights: Literal["box", "gaussian"] = Field(
        "box", description="It is how the pixels of a patch count towards its distance."
    )

    def radii(self, frame: Frame) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Of the search and of a patch. In 3-D, smaller defaults hold as many pixels."""
        search, patch = (3, 1) if frame.ndim == 3 else (6, 2)
        patch_radius = patch if self.patch_radius is None else self.patch_radius
        return (
            window_radii(frame, search if self.radius is None else self.radius),
            window_radii(frame, frame.per_axis("patch_radius", patch_radius)),
        )

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return tuple(search + patch for search, patch in zip(*self.radii(frame), strict=True))

    def _left_out(self) -> list[str]:
        unknown = self.sigma_noise is None or not (self.sigma_noise or self.h)
        return ["sigma_noise"] if unknown else []

    def with_noise(self, noise: float) -> Self:
        return self.replace(
            noise=noise,
            sigma_noise=noise if self.sigma_noise is None else self.sigma_noise,
            h=self.h or _H_PER_NOISE[self.patch_weights] * noise or None,
        )

    def apply(self, block: Block) -> np.ndarray:
        from bilatdask.kernels import separable
        from bilatdask.kernels.bilateral import precision
        from bilatdask.kernels.nl_means import nl_means

        sigma = self.sigma_noise or 0.0
        h = self.h or _H_PER_NOISE[self.patch_weights] * sigma
        if not h:
            return block.padded((0,) * block.frame.ndim)
        search, patch = self.radii(block.frame)
        weights = separable.box(patch)
        if self.patch_weights == "gaussian":
            weights = separable.bell(patch, [radius / 2 for radius in patch])
        padded = block.padded(self.halo(block.frame), dtype=precision(block.frame.working, h, 1))
        return nl_means(padded, search, weights, h, sigma)
