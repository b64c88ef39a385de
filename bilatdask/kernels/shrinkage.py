"""Fourier shrinkage of overlapping patches, each cut to shape by bilateral weights.

A patch is multiplied by a window and by range weights around its centre, which takes edges out
of it. What is left is shrunk in the Fourier domain, by how strong a guide is at each frequency
(after Knaus and Zwicker, 2013), and the patches are averaged. Noise has variance 1.

Each lane of a vector works on another patch. For that, arrays are split into phases: pixels that
lie a whole number of strides apart are stored side by side.
"""

from dataclasses import dataclass
from functools import cache, lru_cache
from math import log, prod
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.fourier import transform_lines
from bilatdask.kernels.policy import kernel

# Marks a hole in the guide. No pixel may lie beyond LARGEST, so that no square overflows.
FAR = {np.dtype("f4"): 2.0**50, np.dtype("f8"): 2.0**200}
LARGEST = {dtype: far / 1024 for dtype, far in FAR.items()}


@dataclass(frozen=True)
class Shrinkage:
    """The constants of one round."""

    reach: float  # The range weight is exp(-d^2 / reach).
    width: float  # Of the window, in patches.
    squareness: float  # 1 makes the window a Gaussian; more flattens its top.
    taper: float  # How much more the middle of a patch counts in the average.
    linear: float  # The gain is t / (1 + t), with t = linear x + cubic x^3 at a power x.
    cubic: float
    tilt: float  # Power is divided by the frequency to this power.
    fresh: float = 0.0  # The noisy image's share in the power; the rest is the guide's.
    reuse: float = 0.0  # The guide's share in what is shrunk.
    trust: float = 1e-3  # The guide's weight beside the patches', which matters where few fit.


def shrink(
    image: np.ndarray,
    guide: np.ndarray,
    variance: np.ndarray | None,
    spectrum: np.ndarray,
    strides: tuple[int, ...],
    start: tuple[int, ...],
    constants: Shrinkage,
) -> np.ndarray:
    """The estimate minus the image, on the interior of arrays of shape (channels, *axes).

    `spectrum` is the noise's variance for each channel and Fourier coefficient, and so gives the
    patch's shape; `variance`, of one channel, scales it. Arrays are padded by a patch less one.
    Patches begin on multiples of `strides`, in coordinates where the arrays begin at `start`.
    """
    dtype, channels, patch = image.dtype, len(image), spectrum.shape[1:]
    n = v.lanes(dtype)
    phases = _Phases(image.shape[1:], strides, start, patch, n)
    plan = _plan(patch, n)
    shifts, offsets = phases.offsets(plan.places)
    window, taper, tilt = _weights(patch, constants)
    powers = (4 * tilt * spectrum.reshape(channels, -1))[:, plan.half]
    noisy = phases.split(image)
    sums = v.aligned_zeros((channels + 1) * phases.size, dtype)
    c = constants
    _kernel(n)(
        noisy,
        noisy if guide is image else phases.split(guide),
        noisy[:0] if variance is None else phases.split(variance),
        sums,
        (channels, phases.size, phases.cells - int(shifts.max()), int(offsets[plan.centre])),
        # In this order each pixel gets its patches in one order, wherever a vector starts.
        np.stack([offsets, plan.slots, plan.mirrored, np.argsort(-shifts, kind="stable")], axis=1),
        np.stack([window, taper], axis=1).astype(dtype),
        plan.pairs,
        np.ascontiguousarray(1 / powers, dtype),
        plan.lines,
        plan.axes,
        np.array([-1 / (log(2) * c.reach), c.linear, c.cubic, c.fresh, c.reuse], dtype),
        v.aligned_zeros((prod(patch) + channels) * n, dtype),
        v.aligned_zeros(int(plan.slots.max()) + 2 * n, dtype),
    )
    inner = (
        slice(None),
        *(slice(p - 1, size - p + 1) for p, size in zip(patch, image.shape[1:], strict=True)),
    )
    joined = phases.join(sums, channels + 1)
    change, weight = joined[:-1], joined[-1]
    if guide is not image:
        change += dtype.type(c.trust) * (guide[inner] - image[inner])
    weight += dtype.type(c.trust)
    return change / weight


class _Phases:
    """The layout (channel, phase of each axis, cell of each axis) of a padded array."""

    def __init__(self, shape: Any, strides: Any, start: Any, patch: Any, n: int) -> None:
        self.strides = strides
        self.skips = [-first % stride for first, stride in zip(start, strides, strict=True)]
        self.grid = [-((k - m) // s) for m, k, s in zip(shape, self.skips, strides, strict=True)]
        self.inner = [
            slice(p - 1 - k, m - p + 1 - k)
            for p, k, m in zip(patch, self.skips, shape, strict=True)
        ]
        self.cells = prod(self.grid)
        # An odd number of cache lines spreads the phases over the cache's sets.
        self.pitch = (self.cells + n + 15) // 16 * 16 | 16
        self.size = self.pitch * prod(strides)

    def offsets(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For places in a patch: how many cells on they lie, and how many elements."""
        cell, phase = np.divmod(places, np.array(self.strides)[:, None])
        shifts = np.ravel_multi_index(tuple(cell), self.grid)
        return shifts, np.ravel_multi_index(tuple(phase), self.strides) * self.pitch + shifts

    def _planes(self, flat: np.ndarray, channels: int) -> np.ndarray:
        cells = flat.reshape(channels, -1, self.pitch)[..., : self.cells]
        return cells.reshape(channels, *self.strides, *self.grid)

    def split(self, array: np.ndarray) -> np.ndarray:
        flat = v.aligned_zeros(len(array) * self.size, array.dtype)
        planes = self._planes(flat, len(array))
        for phase in np.ndindex(*self.strides):
            along = zip(self.skips, phase, self.strides, strict=True)
            part = array[:, *(slice(k + p, None, s) for k, p, s in along)]
            planes[:, *phase, *map(slice, part.shape[1:])] = part  # The last cell may be short.
        return flat

    def join(self, flat: np.ndarray, channels: int) -> np.ndarray:
        planes = self._planes(flat, channels)
        out = np.empty((channels, *np.multiply(self.grid, self.strides)), flat.dtype)
        for phase in np.ndindex(*self.strides):
            along = zip(phase, self.strides, strict=True)
            out[:, *(slice(p, None, s) for p, s in along)] = planes[:, *phase]
        return out[:, *self.inner]


@dataclass(frozen=True, eq=False)
class _Plan:
    """Where the points of a patch lie in the transform's buffer."""

    places: np.ndarray
    centre: int
    slots: np.ndarray
    mirrored: np.ndarray  # The slot of each point's negative.
    half: np.ndarray  # One of each pair of opposite frequencies.
    pairs: np.ndarray
    lines: np.ndarray
    axes: np.ndarray  # (first line, last line, step, size)


@lru_cache(maxsize=16)
def _plan(patch: tuple[int, ...], n: int) -> _Plan:
    places = np.indices(patch).reshape(len(patch), -1)
    steps = [2 * n]
    for size in patch[:0:-1]:  # Not powers of two, at which a line's points share a cache set.
        steps.insert(0, steps[0] * size + 2 * n * (steps[0] * size > 8 * n))
    slots, mirrored = steps @ places, steps @ (-places % np.array(patch)[:, None])
    lines, axes = np.zeros(0, np.int64), []
    for axis, size in enumerate(patch):
        starts = slots[places[axis] == 0]
        axes.append((len(lines), len(lines) + len(starts), steps[axis], size))
        lines = np.r_[lines, starts]
    half = slots <= mirrored
    centre = int(np.ravel_multi_index([size // 2 for size in patch], patch))
    pairs = np.stack([slots[half], mirrored[half]], axis=1)
    return _Plan(places, centre, slots, mirrored, half, pairs, lines, np.array(axes))


@lru_cache(maxsize=16)
def _weights(patch: tuple[int, ...], c: Shrinkage) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The window and the taper at each place, and the tilt at each frequency."""
    sizes = np.array(patch)[:, None]
    places = np.indices(patch).reshape(len(patch), -1)
    squares = (((places - (sizes - 1) / 2) / (sizes * c.width)) ** 2).sum(axis=0)
    squares -= squares.min()
    frequency = np.linalg.norm(np.minimum(places, sizes - places) / sizes, axis=0)
    tilt = ((frequency + 0.03) / 0.2) ** c.tilt
    return np.exp(-(squares**c.squareness) / 2), np.exp(-squares * c.taper / 2), tilt


@cache
def _kernel(n: int) -> Any:
    @kernel
    def shrink(  # type: ignore[no-untyped-def]
        image, guide, variance, sums, sizes, points, window, pairs, scales, lines, axes, levels,
        weights, buffer,
    ):  # fmt: skip
        channels, size, count, centre = sizes
        per_square, linear, cubic, fresh, reuse = (
            levels[0],
            levels[1],
            levels[2],
            levels[3],
            levels[4],
        )
        length = len(points)
        zero = v.full_like(v.load(weights, 0, n), 0)
        one = zero + 1

        for first in range(0, count, n):
            scale = per_square / (v.load(variance, first + centre, n) if len(variance) else one)
            total, noise = zero, zero
            for e in range(length):
                at = first + points[e, 0]
                u = zero
                for c in range(channels):
                    d = v.load(guide, c * size + at, n) - v.load(
                        guide, c * size + first + centre, n
                    )
                    u = v.fma(d, d, u)
                u *= scale
                k = v.where(u > -14, v.exp2(u, 1) * window[e, 0], 0)
                v.store(weights, e * n, k)
                total += k
                noise = v.fma(k, k * v.load(variance, at, n) if len(variance) else k, noise)
            per_noise = 1 / v.maximum(noise, 1e-12)

            for c in range(channels):
                base = c * size + first
                level = v.load(guide, base + centre, n)
                mean, guide_mean = zero, zero
                for e in range(length):
                    at, k = base + points[e, 0], v.load(weights, e * n, n)
                    mean = v.fma(k, v.load(image, at, n) - level, mean)
                    guide_mean = v.fma(k, v.load(guide, at, n) - level, guide_mean)
                mean, guide_mean = level + mean / total, level + guide_mean / total
                # One complex transform serves two real patches: the image's and the guide's.
                for e in range(length):
                    at, k = base + points[e, 0], v.load(weights, e * n, n)
                    v.store(buffer, points[e, 1], k * (v.load(image, at, n) - mean))
                    v.store(buffer, points[e, 1] + n, k * (v.load(guide, at, n) - guide_mean))
                for turn in range(2):
                    for a in range(len(axes)):
                        along = lines[axes[a, 0] : axes[a, 1]]
                        transform_lines(buffer, along, axes[a, 2], axes[a, 3], n)
                    for p in range(0 if turn else len(pairs)):
                        i, j = pairs[p, 0], pairs[p, 1]
                        ar, ai = v.load(buffer, i, n), v.load(buffer, i + n, n)
                        br, bi = v.load(buffer, j, n), v.load(buffer, j + n, n)
                        yr, yi, gr, gi = ar + br, ai - bi, ai + bi, br - ar
                        dr, di = yr - gr, yi - gi
                        gr, gi = v.fma(dr, fresh, gr), v.fma(di, fresh, gi)
                        x = v.minimum(v.fma(gr, gr, gi * gi) * per_noise * scales[c, p], 1e6)
                        t = x * v.fma(x * x, cubic, linear)
                        gain = v.where(x > 1e-5, t / (t + 1), 0)
                        yr, yi = gain * v.fma(dr, -reuse, yr), gain * v.fma(di, -reuse, yi)
                        v.store(buffer, i, yr)
                        v.store(buffer, i + n, yi)
                        v.store(buffer, j, yr)
                        v.store(buffer, j + n, -yi)
                # What came back is k times the estimate, so k^2 is its weight.
                unit = one / (2 * length)
                for turn in range(length):
                    e = points[turn, 3]
                    at, k = base + points[e, 0], v.load(weights, e * n, n)
                    change = v.fma(
                        v.load(buffer, points[e, 2], n), unit, k * (mean - v.load(image, at, n))
                    )
                    share = k * window[e, 1]
                    v.store(sums, at, v.fma(share, change, v.load(sums, at, n)))
                    if c == 0:
                        at += channels * size
                        v.store(sums, at, v.fma(share, k, v.load(sums, at, n)))

    return shrink
