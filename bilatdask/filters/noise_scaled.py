"""Filters whose levels default to multiples of the image's noise."""

from typing import ClassVar, Self

from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.filters.base import Filter
from bilatdask.filters.noise_level import noise_pass
from bilatdask.filters.parameters import measured


class NoiseScaled(Filter):
    """A filter whose fields in `per_noise`, if left out, are those multiples of the noise.

    They stay None if the image has no noise.
    """

    per_noise: ClassVar[dict[str, float]]

    noise: float | None = measured()

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        if self.noise is not None or not self._left_out():
            return ()
        return (noise_pass(frame, type(self).with_noise),)

    def with_noise(self, noise: float) -> Self:
        """The filter for noise of this deviation."""
        levels = {key: self.per_noise[key] * noise or None for key in self._left_out()}
        return self.replace(noise=noise, **levels)

    def _left_out(self) -> list[str]:
        return [key for key in self.per_noise if getattr(self, key) is None]
