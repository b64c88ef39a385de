"""A piece of an image with its surroundings: all that a block function sees."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import prod

import numpy as np
from numpy.typing import DTypeLike

from bilatdask.chunked.frame import Frame

Slices = tuple[slice, ...]

_WORTH_A_KERNEL = 300_000  # Values. A picture of 512 x 512 is done before one has loaded.


def fold(positions: np.ndarray, length: int, mode: str) -> np.ndarray:
    """The pixels of an axis that mirror, reflect or nearest repeats at any positions."""
    if mode == "nearest" or length == 1:
        return positions.clip(0, length - 1)
    period = 2 * length - 2 if mode == "mirror" else 2 * length
    turned = positions % period
    return np.minimum(turned, period - turned - (mode == "reflect"))


@lru_cache(maxsize=64)
def _places(start: int, stop: int, origin: int, size: int, length: int, mode: str) -> np.ndarray:
    places = np.arange(start, stop)
    if mode != "wrap":
        places = fold(places + origin, length, mode) - origin
    if places.min() < 0 or places.max() >= size:
        raise IndexError("the padding is wider than the block's halo")
    return places


def compiled_copy(source: np.ndarray, target: np.ndarray) -> float | None:
    """`kernels.convert.convert`, if a kernel is worth loading: None if nothing was copied."""
    if source.size < _WORTH_A_KERNEL:
        return None
    from bilatdask.kernels.convert import convert

    return convert(source, target)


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
    def peak(self) -> float:
        """The largest magnitude in data: NaN if any value is."""
        return float(np.maximum(abs(float(self.data.min())), abs(float(self.data.max()))))

    @cached_property
    def holes(self) -> np.ndarray | None:
        """Which pixels of data are NaN, infinite or nodata in any channel; None if none are."""
        data, nodata = self.data, self.frame.nodata
        missing = None if nodata is None else data == nodata
        if data.dtype.kind == "f" and not np.isfinite(self.peak):
            finite = np.isfinite(data)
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
        """The core and a halo, as a new C-ordered array with the border mode applied.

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
        source = self.data[:, *held]
        peak = compiled_copy(source, out[:, *inner]) if out.dtype.kind == "f" else None
        if peak is None:
            for plane, values in zip(out, source, strict=True):  # Faster for interleaved colour.
                plane[inner] = values
        elif source.dtype.kind == "f" and source.size == self.data.size:
            vars(self)["peak"] = peak  # Fills the cached property, and spares it two passes.
        if self.holes is not None:
            np.copyto(out[:, *inner], missing, where=self.holes[held])
        for axis, (start, _) in enumerate(spans):
            self._extend(out[(slice(None),) * (axis + 2) + inner[axis + 1 :]], axis, start, missing)
        return out

    def places(self, halo: Sequence[int]) -> list[np.ndarray]:
        """For each axis, the index in data of each pixel of the core and a halo.

        It stands in for `padded` under the modes that repeat pixels: all but constant and ignore.
        """
        axes = zip(self.core, halo, self.origin, self.data.shape[1:], self.frame.shape, strict=True)
        return [
            _places(part.start - width, part.stop + width, *axis, self.frame.mode)
            for part, width, *axis in axes
        ]

    def seen_whole(self, halo: Sequence[int]) -> None:
        """Say that the core and a halo have no holes. If that is all, `holes` need not look."""
        if self.grown(halo).shape == self.data.shape[1:]:
            vars(self)["holes"] = None

    def _extend(self, out: np.ndarray, axis: int, start: int, missing: float) -> None:
        """Fill the rows along one axis that lie outside the data, from those inside."""
        rows = out.swapaxes(axis + 1, 0)
        size, length, mode = self.data.shape[axis + 1], self.frame.shape[axis], self.frame.mode
        first = self.origin[axis] + start
        for low, high in ((0, -start), (size - start, len(rows))):
            if low >= high:
                continue
            if mode == "wrap" or (first + high > 0 and first + low < length):
                raise IndexError("the padding is wider than the block's halo")
            if mode in ("constant", "ignore"):
                rows[low:high] = 0 if mode == "constant" else missing
            else:
                rows[low:high] = rows[fold(np.arange(low, high) + first, length, mode) - first]

    def grown(self, halo: Sequence[int]) -> "Block":
        """The same data with a wider core, as far as they reach."""
        if not any(halo):
            return self
        core = tuple(
            slice(max(part.start - width, 0), min(part.stop + width, size))
            for part, width, size in zip(self.core, halo, self.data.shape[1:], strict=True)
        )
        return Block(self.data, self.origin, core, self.frame, self.guide)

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
        frame = self.frame if self.frame.nodata is None else replace(self.frame, nodata=None)
        return Block(data, wide.start, core, frame, guide)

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
