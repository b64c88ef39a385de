"""What the filters of one square window share."""

from math import prod
from typing import Annotated

import numpy as np
from pydantic import Field

from bilatdask import limits
from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.errors import InputError
from bilatdask.filters.base import Filter
from bilatdask.filters.parameters import Radii, window_radii
from bilatdask.kernels.windows import SLACK

SquareRadius = Annotated[
    Radii, Field(description="It is the window's reach in pixels; one value, or one for each axis.")
]


def held_window(method: str, radii: tuple[int, ...]) -> tuple[int, ...]:
    """The radii, if a kernel can hold a whole window of theirs for each lane."""
    pixels = prod(2 * r + 1 for r in radii)
    if pixels > limits.MAX_HELD_WINDOW_PIXELS:
        raise InputError(
            f"A window of radius {radii} has {pixels:,} pixels, and {method!r} takes at most "
            f"{limits.MAX_HELD_WINDOW_PIXELS:,}. Lower radius."
        )
    return radii


class SquareWindow(Filter):
    """A filter that sees a square, or a cube, around each pixel."""

    radius: SquareRadius = 1

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return window_radii(frame, self.radius)

    def window_size(self, frame: Frame) -> int:
        return prod(2 * r + 1 for r in window_radii(frame, self.radius))

    def padded(self, block: Block, missing: float = np.nan) -> np.ndarray:
        return block.padded(self.halo(block.frame), missing=missing, slack=SLACK)

    def at_most(self, frame: Frame, key: str, most: int) -> None:
        """Refuse a count of window values that the window is too small for."""
        value = getattr(self, key)
        if value is not None and value > most:
            raise InputError(
                f"{key} must be at most {most} for a window of {self.window_size(frame)} pixels, "
                f"got {value}. Lower {key}, or raise radius."
            )


class SortedWindow(SquareWindow):
    """A filter that sorts its window."""

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return held_window(self.name, super().halo(frame))
