"""The guided filter of He, Sun and Tang."""

from typing import ClassVar

import numpy as np

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.filters.noise_scaled import NoiseScaled
from bilatdask.filters.parameters import SigmaRange, window_radii
from bilatdask.filters.square import SquareRadius

_MOST_GUIDE_CHANNELS = 4  # The work for each pixel grows with their cube.


class Guided(NoiseScaled):
    """The guided filter: local linear fits to a guide, by default the image itself."""

    name = "guided"
    takes_guide = True
    per_noise: ClassVar = {"sigma_range": 2.0}

    radius: SquareRadius = 1
    sigma_range: SigmaRange = None

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return tuple(2 * radius for radius in window_radii(frame, self.radius))

    def scratch(self, frame: Frame) -> float:
        return 6

    def apply(self, block: Block) -> np.ndarray:
        from bilatdask.kernels.bilateral import precision
        from bilatdask.kernels.guided import guided

        frame = block.frame
        if self.sigma_range is None:
            return block.padded((0,) * frame.ndim)
        radii, halo = window_radii(frame, self.radius), self.halo(frame)
        guiding = block.guiding()
        dtype = precision(np.result_type(frame.working, guiding.frame.working), self.sigma_range, 1)
        image = block.padded(halo, dtype=dtype)
        if guiding is not block:
            guide = guiding.padded(halo, dtype=dtype)
            if len(guide) > _MOST_GUIDE_CHANNELS:
                guide = guide.mean(axis=0, keepdims=True)
            holes = np.isnan(image[0]) | np.isnan(guide[0])
            image[:, holes] = guide[:, holes] = np.nan
            result = guided(image, guide, radii, self.sigma_range)
        elif len(image) > _MOST_GUIDE_CHANNELS:
            result = np.stack(
                [guided(one[None], None, radii, self.sigma_range)[0] for one in image]
            )
        else:
            result = guided(image, None, radii, self.sigma_range)
        usable = np.isfinite(result)
        if not usable.all():  # No guide there, or values whose squares overflow.
            np.copyto(result, block.values, where=~usable)
        return result
