"""A piece of an image with its surroundings: all that a block function sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
from numpy.typing import DTypeLike

from bilatdask.chunked.frame import Frame

Slices = tuple[slice, ...]


def fold(positions: np.ndarray, length: int, mode: str) -> np.ndarray:
    """The pixels of an axis that mirror, reflect or nearest repeats at any positions."""
    if mode == "nearest" or length == 1:
        return positions.clip(0, length - 1)
    period = 2 * length - 2 if mode == "mirror" else 2 * length
    turned = positions % period
    return np.minimum(turned, period - turned - (mode == "reflect"))


@dataclass(frozen=True, eq=False)
class Block:
    """The pixels to compute (the core), within data that reach a halo further.

    At the image's own border the data stop, and `padded` applies the border mode. Under `wrap`
    they go on periodically instead, so `origin` can be negative.
    """

    data: np.ndarray  # (channels, *filtered axes), of any dtype and strides. Never written to.
    origin: tuple[int, ...]  # Where data start, in the image.
    core: Slices  # Indexes the filtered axes of data.
    frame: Frame
    guide: np.ndarray | None = None  # Covers the same pixels as data.

    @classmethod
    def whole(cls, data: np.ndarray, frame: Frame) -> "Block":
        """All of an image of shape (channels, *frame.shape), under any mode but `wrap`."""
        return cls(data, (0,) * frame.ndim, tuple(slice(0, n) for n in frame.shape), frame)

    @property
    def shape(self) -> tuple[int, ...]:
        """The core's shape, without channels."""
        return tuple(part.stop - part.start for part in self.core)

    @property
    def start(self) -> tuple[int, ...]:
        """Where the core starts, in the image."""
        return tuple(o + part.start for o, part in zip(self.origin, self.core, strict=True))

    @property
    def values(self) -> np.ndarray:
        """The core as it is stored, channels first."""
        return self.data[:, *self.core]

    @cached_property
    def holes(self) -> np.ndarray | None:
        """Which pixels of data are NaN, infinite or nodata in any channel; None if none are."""
        data, nodata = self.data, self.frame.nodata
        missing = None if nodata is None else data == nodata
        if data.dtype.kind == "f" and not (finite := np.isfinite(data)).all():
            missing = ~finite if missing is None else missing | ~finite
        return missing.any(axis=0) if missing is not None and missing.any() else None

    def padded(
        self,
        halo: Sequence[int],
        *,
        dtype: DTypeLike | None = None,
        missing: float = np.nan,
        slack: int = 0,
    ) -> np.ndarray:
        """The core and a halo, as a new C-ordered float array with the border mode applied.

        Holes, and the outside under mode `ignore`, hold `missing` in every channel. `slack` zeros
        lie before and after the array in memory, so that a vector load may run past either end.
        """
        spans = [
            (p.start - width, p.stop + width) for p, width in zip(self.core, halo, strict=True)
        ]
        shape = (len(self.data), *(stop - start for start, stop in spans))
        end = slack + prod(shape)
        room = np.empty(end + slack, self.frame.working if dtype is None else dtype)
        room[:slack] = room[end:] = 0
        out = room[slack:end].reshape(shape)

        held = tuple(
            slice(max(start, 0), min(stop, size))
            for (start, stop), size in zip(spans, self.data.shape[1:], strict=True)
        )
        inner = tuple(
            slice(part.start - start, part.stop - start)
            for part, (start, _) in zip(held, spans, strict=True)
        )
        for plane, source in zip(out, self.data, strict=True):  # Interleaved colour copies faster.
            plane[inner] = source[held]
        if self.holes is not None:
            np.copyto(out[:, *inner], missing, where=self.holes[held])
        for axis, (start, _) in enumerate(spans):
            self._extend(out[(slice(None),) * (axis + 2) + inner[axis + 1 :]], axis, start, missing)
        return out

    def _extend(self, out: np.ndarray, axis: int, start: int, missing: float) -> None:
        """Fill the rows along one axis that lie outside the data, from those inside."""
        rows = np.moveaxis(out, axis + 1, 0)
        size, length, mode = self.data.shape[axis + 1], self.frame.shape[axis], self.frame.mode
        outside = np.r_[0 : max(-start, 0), size - start : len(rows)]
        if not len(outside):
            return
        first = self.origin[axis] + start
        inside = (outside + first >= 0) & (outside + first < length)
        if mode == "wrap" or inside.any():
            raise IndexError("the padding is wider than the block's halo")
        if mode in ("constant", "ignore"):
            rows[outside] = 0 if mode == "constant" else missing
            return
        rows[outside] = rows[fold(outside + first, length, mode) - first]

    def grown(self, halo: Sequence[int]) -> "Block":
        """The same data with a wider core, as far as they reach."""
        core = tuple(
            slice(max(part.start - width, 0), min(part.stop + width, size))
            for part, width, size in zip(self.core, halo, self.data.shape[1:], strict=True)
        )
        return replace(self, core=core)

    def through(self, function: Callable[["Block"], np.ndarray], halo: Sequence[int]) -> "Block":
        """This block of another image: the one that a block function makes, unrounded.

        It is the step between stages. `halo` is what the later stages still need, and holes
        become NaN.
        """
        wide = self.grown(halo)
        data = function(wide)
        if self.holes is not None:
            data = np.where(self.holes[wide.core], np.nan, data)
        core = tuple(
            slice(part.start - outer.start, part.stop - outer.start)
            for part, outer in zip(self.core, wide.core, strict=True)
        )
        guide = None if self.guide is None else self.guide[:, *wide.core]
        return Block(data, wide.start, core, replace(self.frame, nodata=None), guide)

    def guiding(self) -> "Block":
        """The guide as a block of its own, or this block if there is none."""
        if self.guide is None:
            return self
        frame = replace(self.frame, dtype=self.guide.dtype, channels=len(self.guide), nodata=None)
        return Block(self.guide, self.origin, self.core, frame)

    def copy(self) -> "Block":
        """The same, holding no view of a larger array."""
        guide = None if self.guide is None else self.guide.copy()
        return replace(self, data=self.data.copy(), guide=guide)
