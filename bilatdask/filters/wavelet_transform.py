"""The part of a whole image's wavelet transform that one block needs.

Coefficients keep the numbers that they have in `pywt.wavedecn` of the whole image, and each level
is extended at the whole image's borders. So a block may start anywhere, and its coefficients equal
those of any other block to the bit.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from bilatdask.chunked.block import Block, fold
from bilatdask.chunked.frame import Frame


@cache
def filter_taps(wavelet: str) -> np.ndarray:
    """PyWavelets' rows: analysis low and high, synthesis low and high. They are of even length."""
    import pywt

    return np.array(pywt.Wavelet(wavelet).filter_bank)


def axis_levels(frame: Frame, levels: int) -> tuple[int, ...]:
    """How often each axis is halved: no more often than its length allows."""
    return tuple(min(levels, size.bit_length() - 1) for size in frame.shape)


@dataclass(frozen=True)
class _Span:
    """Consecutive entries of an axis of `size`. Under `wrap` they may run round its end."""

    start: int
    count: int
    size: int

    def find(self, indices: np.ndarray) -> np.ndarray:
        """Where the span holds entries of the axis."""
        return (indices - self.start) % self.size


@dataclass(frozen=True)
class _Halving:
    """One level along one axis: `size` samples, and the coefficients made of them."""

    size: int
    taps: int
    mode: str

    @property
    def coefficients(self) -> int:
        return (self.size + (1 if self.mode == "wrap" else self.taps - 1)) // 2

    @property
    def _shift(self) -> int:
        return self.taps // 2 - 1 if self.mode == "wrap" else 0

    def _samples(self, positions: np.ndarray) -> np.ndarray:
        """The samples that the border mode puts at positions; -1 stands for zero."""
        if self.mode == "wrap":  # An odd length repeats its last sample.
            return np.minimum(positions % (2 * self.coefficients), self.size - 1)
        if self.mode == "constant":
            return np.where((positions >= 0) & (positions < self.size), positions, -1)
        return fold(positions, self.size, "nearest" if self.mode == "ignore" else self.mode)

    def under(self, span: _Span) -> np.ndarray:
        """The samples under the windows of some coefficients."""
        first, stop = 2 * span.start + 2 - self.taps, 2 * (span.start + span.count)
        return self._samples(np.arange(first, stop) + self._shift)

    def inputs(self, span: _Span) -> _Span:
        """The samples that some coefficients are made of."""
        samples = self.under(span)
        if self.mode == "wrap":
            count = 1 + np.count_nonzero(np.diff(samples))
            return _Span(int(samples[0]), min(int(count), self.size), self.size)
        first = int(samples[samples >= 0].min())
        return _Span(first, int(samples.max()) + 1 - first, self.size)

    def _pairs(self, span: _Span) -> range:
        """The pairs of samples, as synthesis yields them, that cover a span."""
        first = span.start % self.size
        last = first + span.count - 1
        last += self.size % 2 if last >= self.size else 0
        return range((first - self._shift) // 2, (last - self._shift) // 2 + 1)

    def outputs(self, span: _Span) -> _Span:
        """The coefficients that some samples are rebuilt from."""
        pairs = self._pairs(span)
        count = min(len(pairs) + self.taps // 2 - 1, self.coefficients)
        return _Span(pairs.start, count, self.coefficients)

    def synthesis(self, held: _Span, wanted: _Span) -> tuple[np.ndarray, np.ndarray]:
        """The sources and targets that rebuild `wanted` from low and high halves of `held`."""
        pairs = self._pairs(wanted)
        low = held.find(np.arange(pairs.start, pairs.stop + self.taps // 2 - 1))
        positions = np.arange(2 * pairs.start, 2 * pairs.stop) + self._shift
        if self.mode == "wrap":
            positions %= 2 * self.coefficients
        targets = wanted.find(positions)
        targets[(positions >= self.size) | (targets >= wanted.count)] = -1
        return np.stack([low, low + held.count], axis=1).reshape(-1), targets


class _Axis:
    """For each level of an axis, from the pixels up: what to compute, rebuild and count."""

    def __init__(self, block: Block, axis: int, taps: int, levels: int, margin: int) -> None:
        size, mode = block.frame.shape[axis], block.frame.mode
        start, count = block.start[axis], block.shape[axis]
        self.steps: list[_Halving] = []
        self.wanted = [_Span(start, min(count, size), size)]
        self.owned = [range(start, start + count)]
        for _ in range(levels):
            step, own = _Halving(self.wanted[-1].size, taps, mode), self.owned[-1]
            self.steps.append(step)
            self.wanted.append(step.outputs(self.wanted[-1]))
            # Cores share out the coefficients. The last one takes those past the image's end.
            ends = (step.coefficients if e == step.size else e // 2 for e in (own.start, own.stop))
            self.owned.append(range(*ends))
        top = self.wanted[-1]
        first, stop = top.start - margin, top.start + top.count + margin
        self.around = range(first, stop)
        if mode != "wrap":
            self.around = range(max(first, 0), min(stop, top.size))
        self.held = [_Span(self.around.start, min(len(self.around), top.size), top.size)]
        for step in reversed(self.steps):
            self.held.insert(0, step.inputs(self.held[0]))
        if levels:
            self.held[0] = _Span(block.origin[axis], block.data.shape[axis + 1], size)

    def at(self, level: int) -> int:
        return min(level, len(self.steps))


class BlockTransform:
    """The transform of one channel of a block, whose data reach `reach` beyond its core.

    A level is one array, with the low half before the high half along each halved axis. `margin`
    is how many more coefficients of the last approximation are needed on each side.
    """

    def __init__(self, block: Block, wavelet: str, levels: int, margin: int = 0) -> None:
        self.block, self.taps = block, filter_taps(wavelet)
        depths = axis_levels(block.frame, levels)
        self.levels = max(depths)
        self.axes = [
            _Axis(block, axis, self.taps.shape[1], depth, margin)
            for axis, depth in enumerate(depths)
        ]

    def decompose(self, plane: np.ndarray) -> list[np.ndarray]:
        """The levels of a plane of the block's data, finest first. Holes are NaN."""
        gains = (float(self.taps[0].sum()), 0.0)
        return self._analyse(plane, self.taps[:2], gains, bool(np.isnan(plane.min())))

    def centers(self, mask: np.ndarray) -> list[np.ndarray]:
        """For each coefficient, a mask's value at the pixel that it weighs most."""
        peaks = np.eye(self.taps.shape[1])[np.abs(self.taps[:2]).argmax(axis=1)]
        return [level > 0 for level in self._analyse(mask.astype(np.float32), peaks, None, False)]

    def _analyse(
        self, plane: np.ndarray, taps: np.ndarray, gains: tuple[float, float] | None, holed: bool
    ) -> list[np.ndarray]:
        from bilatdask.kernels.wavelet import filter_bank

        found = []
        for level in range(self.levels):
            for axis, plan in self._halved(level):
                span = plan.held[level + 1]
                samples = plan.steps[level].under(span)
                sources = np.where(samples < 0, -1, plan.held[level].find(samples))
                assert sources.max() < plane.shape[axis], "the halo is too narrow"
                targets = np.arange(2 * span.count).reshape(2, -1).T.reshape(-1)
                arguments = (sources, taps[:, ::-1], targets, len(targets))
                plane = filter_bank(plane, axis, *arguments, gains=gains, holed=holed)
            found.append(plane)
            plane = plane[self.approximation(level)]
        return found

    def _halved(self, level: int) -> list[tuple[int, _Axis]]:
        return [(axis, plan) for axis, plan in enumerate(self.axes) if level < len(plan.steps)]

    def _bands(self, level: int) -> Iterator[tuple[slice, ...]]:
        halves = []
        for plan in self.axes:
            count = plan.held[plan.at(level + 1)].count
            both = [slice(0, count), slice(count, 2 * count)]
            halves.append(both if level < len(plan.steps) else both[:1])
        return product(*halves)

    def approximation(self, level: int) -> tuple[slice, ...]:
        return next(self._bands(level))

    def details(self, level: int) -> list[tuple[slice, ...]]:
        """The sub-bands of a level. The last is the diagonal one."""
        return list(self._bands(level))[1:]

    def owned(self, band: np.ndarray, level: int) -> np.ndarray:
        """The part of a sub-band that this block counts. No other block counts it."""
        for axis, plan in enumerate(self.axes):
            own, held = plan.owned[plan.at(level + 1)], plan.held[plan.at(level + 1)]
            band = _take(band, axis, held.find(np.arange(own.start, own.stop)))
        return band

    def filter_approximation(
        self, planes: list[np.ndarray], function: Callable[[Block], np.ndarray]
    ) -> np.ndarray:
        """A block function of the channels' last approximations, laid out as they are.

        Only the coefficients that the core is rebuilt from are filtered.
        """
        data = filtered = np.stack(planes)
        core, places = [], []
        for axis, plan in enumerate(self.axes, 1):
            around, wanted = plan.around, plan.wanted[-1]
            data = _take(data, axis, plan.held[-1].find(np.arange(around.start, around.stop)))
            first = wanted.start - around.start
            core.append(slice(first, first + wanted.count))
            places.append(plan.held[-1].find(wanted.start + np.arange(wanted.count)))
        shape = tuple(plan.wanted[-1].size for plan in self.axes)
        frame = replace(self.block.frame, shape=shape, dtype=data.dtype, nodata=None, spacing=None)
        origin = tuple(plan.around.start for plan in self.axes)
        targets = np.ix_(np.arange(len(planes)), *places)
        filtered[targets] = function(Block(data, origin, tuple(core), frame))
        return filtered

    def reconstruct(self, levels: list[np.ndarray]) -> np.ndarray:
        """The core, from levels that hold no NaN. It uses them up."""
        from bilatdask.kernels.wavelet import filter_bank

        # Output phase p takes every other tap of both filters, last first.
        weights = np.stack([self.taps[2:, phase::2].T[::-1].reshape(-1) for phase in range(2)])
        for level in reversed(range(self.levels)):
            plane = levels.pop()
            for axis, plan in self._halved(level):
                wanted = plan.wanted[level]
                sources, targets = plan.steps[level].synthesis(plan.held[level + 1], wanted)
                plane = filter_bank(plane, axis, sources, weights, targets, wanted.count)
            if level:
                self._place(plane, levels[-1][self.approximation(level - 1)], level)
        for axis, plan in enumerate(self.axes):  # Under `wrap`, a core can be longer than the axis.
            plane = _take(plane, axis, np.arange(self.block.shape[axis]) % plan.wanted[0].size)
        return plane

    def _place(self, plane: np.ndarray, approximation: np.ndarray, level: int) -> None:
        """Put what a level rebuilt into the approximation of the level below."""
        places = [np.arange(size) for size in plane.shape]
        for axis, plan in self._halved(level):
            places[axis] = plan.held[level].find(plan.wanted[level].start + places[axis])
        slices = [_as_slice(indices) for indices in places]
        runs = tuple(run for run in slices if run is not None)
        if len(runs) == len(places):
            approximation[runs] = plane
        else:
            approximation[np.ix_(*places)] = plane


def _as_slice(indices: np.ndarray) -> slice | None:
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(indices[0], indices[-1] + 1)
    return None


def _take(array: np.ndarray, axis: int, indices: np.ndarray) -> np.ndarray:
    """`np.take`, as a view where that is possible."""
    run = _as_slice(indices)
    return array.take(indices, axis) if run is None else array[(slice(None),) * axis + (run,)]
