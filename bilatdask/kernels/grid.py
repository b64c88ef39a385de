"""The bilateral grid: splat pixels into coarse cells of place and value, blur, and slice.

A grid has the shape (z, y, x, *bins, entry). An entry holds a weight and then the weighted values
of the channels, as one short vector. Images are (channels, z, y, x), and holes are NaN in the keys.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import inline, kernel
from bilatdask.kernels.windows import flat, roomy, strides


@dataclass(frozen=True)
class Binning:
    """How keys map to bins, and what is taken from values to keep their sums small."""

    key_lows: Sequence[float]
    width: float
    counts: Sequence[int]
    value_lows: Sequence[float]

    @property
    def entry(self) -> int:
        return 1 << len(self.value_lows).bit_length()

    def arguments(self, dtype: np.dtype) -> tuple[Any, ...]:
        lows = (np.array(self.key_lows, dtype), np.array(self.value_lows, dtype))
        steps = strides([*self.counts, self.entry])[:-1]
        return (*lows, dtype.type(1 / self.width), np.array(self.counts) - 2, steps)

    def variant(self) -> tuple[int, int, int]:
        return len(self.counts), len(self.value_lows), self.entry


def splat(
    values: np.ndarray, keys: np.ndarray, cells: Sequence[np.ndarray], binning: Binning
) -> np.ndarray:
    """Sum pixels into the cell that `cells` gives for each axis, and into the nearest bins."""
    shape = (*(int(line[-1]) + 1 for line in cells), *binning.counts, binning.entry)
    grid = roomy(shape, values.dtype)
    grid[...] = 0
    places = tuple(line * step for line, step in zip(cells, strides(shape), strict=False))
    row = roomy((values.shape[-1] * binning.entry,), values.dtype)
    row[...] = 0
    run = _splat_kernel(*binning.variant())
    run(values, keys, places, binning.arguments(values.dtype), row, grid.reshape(-1))
    return grid


def blur(grid: np.ndarray, axis: int, firsts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """out[j] = sum over k of weights[j, k] * grid[firsts[j] + k], along an axis."""
    shape = (*grid.shape[:axis], len(firsts), *grid.shape[axis + 1 :])
    out, step = roomy(shape, grid.dtype), prod(shape[axis + 1 :])
    loops = (prod(shape[:axis]), grid.shape[axis], step)
    run = _blur_kernel(4 if step <= 4 else 3 * v.lanes(grid.dtype))
    run(flat(grid), loops, firsts, weights.astype(grid.dtype), out.reshape(-1))
    return out


def read(
    grid: np.ndarray,
    keys: np.ndarray,
    corner: Sequence[int],
    nodes: Sequence[np.ndarray],
    fractions: Sequence[np.ndarray],
    binning: Binning,
) -> np.ndarray:
    """Interpolate the grid for the box of keys that starts at `corner`; NaN at holes.

    Along each axis, a pixel lies between its node and the next, at its fraction.
    """
    dtype, steps = grid.dtype, strides(grid.shape)[:3]
    out = np.empty((len(binning.value_lows), *map(len, nodes)), dtype)
    _read_kernel(*binning.variant())(
        flat(grid),
        keys,
        tuple(map(int, corner)),
        tuple(line * step for line, step in zip(nodes, steps, strict=True)),
        tuple(line.astype(dtype) for line in fractions),
        tuple(int(step) * (size > 1) for step, size in zip(steps, grid.shape, strict=False)),
        binning.arguments(dtype),
        roomy((2 * binning.entry * out.shape[-1],), dtype),
        out,
    )
    return out


@inline
def _locate(keys, first, binning, bins, shares):  # type: ignore[no-untyped-def]
    """For a row of pixels: where the bin below each key lies, and the share of the bin above."""
    lows, _, per_width, tops, steps = binning
    for key in range(len(lows)):
        line = keys[key, first[0], first[1], first[2] :]
        low, step, top = lows[key], np.int32(steps[key]), lows.dtype.type(tops[key])
        for x in range(bins.shape[1]):
            level = (line[x] - low) * per_width
            below = np.floor(min(level, top) if level > 0 else top - top)
            bins[key, x], shares[key, x] = np.int32(below) * step, level - below


@inline
def _bilinear(grid, at, jumps, dy, dx, like):  # type: ignore[no-untyped-def]
    left, right = v.load_like(grid, at, like), v.load_like(grid, at + jumps[2], like)
    left = v.fma(v.load_like(grid, at + jumps[1], like) - left, dy, left)
    right = v.fma(v.load_like(grid, at + jumps[1] + jumps[2], like) - right, dy, right)
    return v.fma(right - left, dx, left)


@cache
def _splat_kernel(depth: int, channels: int, entry: int) -> Any:
    @kernel
    def splat(values, keys, places, binning, row, grid):  # type: ignore[no-untyped-def]
        value_lows, steps = binning[1], binning[4]
        width = values.shape[3]
        bins, shares = np.empty((depth, width), np.int32), np.empty((depth, width), grid.dtype)
        for z in range(values.shape[1]):
            for y in range(values.shape[2]):
                _locate(keys, (z, y, 0), binning, bins, shares)
                for x in range(width):
                    row[x * entry] = 1
                    for channel in range(channels):
                        row[x * entry + channel + 1] = (
                            values[channel, z, y, x] - value_lows[channel]
                        )
                start = places[0][z] + places[1][y]
                for x in range(width):
                    if np.isnan(shares[0, x]):
                        continue
                    pixel, at = v.load(row, x * entry, entry), start + places[2][x]
                    for key in range(depth):
                        at += bins[key, x]
                    for corner in range(1 << depth):
                        part, target = pixel, at
                        for key in range(depth):
                            if corner >> key & 1:
                                part, target = part * shares[key, x], target + steps[key]
                            else:
                                part = part - part * shares[key, x]
                        v.store(grid, target, v.load(grid, target, entry) + part)

    return splat


@cache
def _blur_kernel(n: int) -> Any:
    @kernel
    def blur(grid, loops, firsts, weights, out):  # type: ignore[no-untyped-def]
        lines, size, step = loops
        for line in range(lines):
            for j in range(len(firsts)):
                at = (line * size + firsts[j]) * step
                for x in range(0, step, n):
                    total = v.load(grid, at + x, n) * weights[j, 0]
                    for k in range(1, weights.shape[1]):
                        total = v.fma(v.load(grid, at + k * step + x, n), weights[j, k], total)
                    v.store(out, (line * len(firsts) + j) * step + x, total)

    return blur


@cache
def _read_kernel(depth: int, channels: int, entry: int) -> Any:
    both = 2 * entry  # The two bins of the last key lie side by side.

    @kernel
    def read(grid, keys, corner, places, fractions, jumps, binning, row, out):  # type: ignore[no-untyped-def]
        value_lows, steps = binning[1], binning[4]
        width = out.shape[3]
        bins, shares = np.empty((depth, width), np.int32), np.empty((depth, width), grid.dtype)
        zero = v.full_like(v.load(grid, 0, both), 0)
        for z in range(out.shape[1]):
            for y in range(out.shape[2]):
                _locate(keys, (corner[0] + z, corner[1] + y, corner[2]), binning, bins, shares)
                start, dz, dy = places[0][z] + places[1][y], fractions[0][z], fractions[1][y]
                for x in range(width):
                    at, dx, total = start + places[2][x], fractions[2][x], zero
                    for key in range(depth):
                        at += bins[key, x]
                    for vertex in range(1 << depth - 1):
                        here = at
                        for key in range(depth - 1):
                            here += (vertex >> key & 1) * steps[key]
                        part = _bilinear(grid, here, jumps, dy, dx, zero)
                        if dz:
                            behind = _bilinear(grid, here + jumps[0], jumps, dy, dx, zero)
                            part = v.fma(behind - part, dz, part)
                        for key in range(depth - 1):
                            upper = part * shares[key, x]
                            part = upper if vertex >> key & 1 else part - upper
                        total += part
                    v.store(row, x * both, total)
                for channel in range(channels):
                    low = value_lows[channel]
                    for x in range(width):
                        at, share = np.uintp(x * both), shares[depth - 1, x]
                        lower, upper = row[at], row[np.uintp(x * both + entry)]
                        weight = lower + (upper - lower) * share
                        lower = row[np.uintp(x * both + channel + 1)]
                        upper = row[np.uintp(x * both + entry + channel + 1)]
                        out[channel, z, y, x] = low + (lower + (upper - lower) * share) / weight

    return read
