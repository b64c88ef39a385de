"""The bilateral filter on a coarse grid, at a cost that does not grow with sigma_spatial."""

import warnings
from math import prod
from typing import ClassVar, Self

import numpy as np

from bilatdask import limits
from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.errors import BilatdaskWarning, InputError
from bilatdask.filters.bilateral import RANGE_PER_NOISE, Bilateral
from bilatdask.filters.grid_axes import GridAxis, range_blur
from bilatdask.filters.noise_scaled import NoiseScaled
from bilatdask.filters.parameters import Iterations, SigmaRange, SigmaSpatial, measured

# The exact filter's disc ends at 2.5 sigma, which leaves its Gaussian this share of its variance.
_VARIANCE_IN_DISC = {1: 0.911, 2: 0.856, 3: 0.796}
_MOST_KEYS = 3  # Each channel that weights depend on is one more axis of the grid.
_MOST_VALUES = 15
_SMALL_GRID = 2**20  # Floats: quick however few the pixels are.

Bounds = tuple[tuple[float, float], ...]  # (least, greatest) of each channel.


class FastBilateral(NoiseScaled):
    """An approximate bilateral filter for large sigma_spatial, on a bilateral grid."""

    name = "fast-bilateral"
    takes_guide = True
    per_noise: ClassVar = {"sigma_range": RANGE_PER_NOISE}

    sigma_spatial: SigmaSpatial = 8.0
    sigma_range: SigmaRange = None
    iterations: Iterations = 1

    value_bounds: Bounds | None = measured()
    key_bounds: Bounds | None = measured()

    def _lines(self, frame: Frame, per_sigma: float = 1) -> list[GridAxis]:
        narrowing = _VARIANCE_IN_DISC[frame.ndim] ** 0.5
        sigmas = frame.in_pixels("sigma_spatial", self.sigma_spatial)
        return [
            GridAxis(
                size, sigma * narrowing, int(min(sigma / per_sigma, size / 4)) or 1, frame.mode
            )
            for size, sigma in zip(frame.shape, (min(s, 1e9) for s in sigmas), strict=True)
        ]

    def halo(self, frame: Frame) -> tuple[int, ...]:
        halo = tuple(line.halo for line in self._lines(frame))
        if max(halo) > limits.MAX_REACH:
            raise InputError(
                f"sigma_spatial {self.sigma_spatial} reaches {max(halo)} pixels, past the limit "
                f"of {limits.MAX_REACH}. Lower sigma_spatial."
            )
        return tuple(width * self.iterations for width in halo)

    def scratch(self, frame: Frame) -> float:
        return 4 + 2 * limits.MAX_GRID_FLOATS_PER_PIXEL / frame.channels

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        if self.key_bounds is not None:
            return ()
        none = (0,) * frame.ndim
        bounding = Pass(_read_bounds, _widest, FastBilateral._with_bounds, none, key=_read_bounds)
        return (*super().passes(frame), bounding)

    def _with_bounds(self, found: tuple[Frame, np.ndarray]) -> Self:
        frame, ends = found
        if frame.mode == "constant":
            ends = _widest(found, (frame, np.zeros_like(ends)))[1]
        pairs = np.where(np.isfinite(ends), ends, 0).tolist()
        keys = pairs[frame.channels :] or pairs
        settled = self.replace(value_bounds=pairs[: frame.channels], key_bounds=keys)
        if settled.sigma_range is not None and (reason := settled._no_grid(frame)):
            settled._exact().check(frame)
            message = f"fast-bilateral uses the exact filter: {reason}."
            warnings.warn(message, BilatdaskWarning, stacklevel=2)
        return settled

    def _resolution(self) -> tuple[float, list[int]]:
        """Cells and bins for each sigma, and the number of bins for each key."""
        assert self.key_bounds is not None and self.sigma_range, "settle the filter first"
        per_sigma = 1.5 if len(self.key_bounds) == 1 else 1.0
        spans = ((high - low) / self.sigma_range for low, high in self.key_bounds)
        return per_sigma, [int(min(span * per_sigma, 1e15)) + 2 for span in spans]

    def _floats_per_pixel(self, frame: Frame) -> float:
        per_sigma, counts = self._resolution()
        pixels = prod(line.cell for line in self._lines(frame, per_sigma))
        return (prod(counts) << frame.channels.bit_length()) / pixels

    def _no_grid(self, frame: Frame) -> str | None:
        """Why a grid would not serve, if it would not."""
        per_sigma, counts = self._resolution()
        if len(counts) > _MOST_KEYS or frame.channels > _MOST_VALUES:
            return f"a grid serves up to {_MOST_KEYS} channels"
        floats = self._floats_per_pixel(frame)
        if floats > max(limits.MAX_GRID_FLOATS_PER_PIXEL, _SMALL_GRID / prod(frame.shape)):
            return (
                f"the data's range is {max(counts) / per_sigma:.3g} times sigma_range, too wide "
                "for a grid at this sigma_spatial. Raise a sigma, or mark stray values as nodata"
            )
        return None

    def _exact(self) -> Bilateral:
        fields = ("sigma_spatial", "sigma_range", "iterations", "noise")
        return Bilateral(**{key: getattr(self, key) for key in fields})

    def apply(self, block: Block) -> np.ndarray:
        if self.sigma_range is None or self._no_grid(block.frame):
            return self._exact().apply(block)
        halo = [line.halo for line in self._lines(block.frame, self._resolution()[0])]
        for remaining in range(self.iterations - 1, 0, -1):
            block = block.through(self._once, [width * remaining for width in halo])
        return self._once(block)

    def _once(self, block: Block) -> np.ndarray:
        from bilatdask.kernels import grid as kernel

        assert self.sigma_range and self.key_bounds and self.value_bounds
        frame, (per_sigma, counts) = block.frame, self._resolution()
        lines = self._lines(frame, per_sigma)
        wide = block.grown([line.halo for line in lines])
        values, keys = _values_and_keys(wide)
        lows = [[low for low, _ in bounds] for bounds in (self.key_bounds, self.value_bounds)]
        binning = kernel.Binning(lows[0], self.sigma_range / per_sigma, counts, lows[1])

        lead = 3 - frame.ndim
        lines = [GridAxis(1, 0, 1, "wrap")] * lead + lines
        held, core = (_positions(part, lead) for part in (wide, block))
        grid = kernel.splat(values, keys, [*map(GridAxis.cells, lines, held)], binning)
        nodes, below, fractions = zip(*map(GridAxis.nodes, lines, core), strict=True)
        inside = np.ones(1)
        for axis in range(lead, 3):
            firsts, weights, share = lines[axis].blur(nodes[axis], held[axis])
            grid = kernel.blur(grid, axis, firsts, weights)
            inside = np.multiply.outer(inside, share)
        if frame.mode == "constant":  # The outside is a pixel of zeros, of so much weight.
            value, key = (np.zeros((len(one), 1, 1, 1), one.dtype) for one in (values, keys))
            outside = kernel.splat(value, key, [np.zeros(1, np.int64)] * 3, binning)[0, 0, 0]
            grid += np.multiply.outer(1 - inside, outside).reshape(grid.shape)
        for axis, count in enumerate(counts, 3):
            grid = kernel.blur(grid, axis, *range_blur(count, per_sigma))
        corner = [inner[0] - outer[0] for inner, outer in zip(core, held, strict=True)]
        result = kernel.read(grid, keys, corner, below, fractions, binning).reshape(
            -1, *block.shape
        )
        if np.isnan(result.min()):  # Pixels with no guide stay as they are.
            np.copyto(result, block.values, where=np.isnan(result))
        return result


def _positions(block: Block, lead: int) -> list[np.ndarray]:
    spans = zip((0,) * lead + block.start, (1,) * lead + block.shape, strict=True)
    return [np.arange(start, start + size) for start, size in spans]


def _values_and_keys(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The core and its guide as floats of shape (channels, z, y, x)."""
    guiding, none = block.guiding(), (0,) * block.frame.ndim
    dtype = np.result_type(block.frame.working, guiding.frame.working)
    shape = (-1, *(1,) * (3 - len(none)), *block.shape)
    values = keys = block.padded(none, dtype=dtype).reshape(shape)
    if guiding is not block:
        keys = guiding.padded(none, dtype=dtype).reshape(shape)
        keys[:, np.isnan(values[0])] = np.nan
    return values, keys


def _read_bounds(method: FastBilateral, block: Block) -> tuple[Frame, np.ndarray]:
    """The least and greatest valid value of each channel, and then of the guide's."""
    ends = []
    for part in dict.fromkeys([block, block.guiding()]):
        for plane in part.values:
            valid = plane if part.holes is None else plane[~part.holes[part.core]]
            ends.append((valid.min(), valid.max()) if valid.size else (np.inf, -np.inf))
    return block.frame, np.array(ends, float)


def _widest(a: tuple[Frame, np.ndarray], b: tuple[Frame, np.ndarray]) -> tuple[Frame, np.ndarray]:
    return a[0], np.stack([np.minimum(a[1], b[1])[:, 0], np.maximum(a[1], b[1])[:, 1]], axis=1)
