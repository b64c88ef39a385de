"""BayesShrink on the whole image's statistics.

It rebuilds the part that shrinking removes, and subtracts it from the image. So a flat
area comes back exactly, and nothing is lost to the rounding of a large approximation.
"""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field

from bilatdask import limits
from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.errors import InputError, suggest
from bilatdask.filters import exact_median
from bilatdask.filters.base import Filter
from bilatdask.filters.chain import total_halo
from bilatdask.filters.parameters import measured
from bilatdask.filters.wavelet_transform import BlockTransform, axis_levels, filter_taps

_MEDIAN_PER_SIGMA = 0.6745


def _known_wavelet(name: str) -> str:
    import pywt

    known, word = pywt.wavelist(kind="discrete"), name.strip().lower()
    if word not in known:
        families = "Choose haar, or a discrete wavelet of PyWavelets such as db8, sym8 or bior6.8."
        hint = suggest(word, known)
        raise InputError(f"wavelet {name!r} is unknown. {hint if '?' in hint else families}")
    return word


Threshold = Annotated[
    Literal["soft", "hard", "hybrid"],
    Field(description="It is how coefficients shrink; hybrid is the non-negative garrote."),
]


class Shrinkage(Filter):
    """BayesShrink of a signal that a subclass derives from the image."""

    wavelet: Annotated[str, AfterValidator(_known_wavelet)] = Field(
        "db8", description="It names any discrete wavelet of PyWavelets."
    )
    levels: int = Field(
        3, ge=1, le=limits.MAX_WAVELET_LEVELS, description="It is how often the image is halved."
    )
    threshold: Threshold = "soft"

    # For each channel. Sub-bands run from the finest level up.
    mean_squares: tuple[tuple[float, ...], ...] | None = measured()
    middles: tuple[exact_median.Middle, ...] | None = measured()
    deviations: tuple[float, ...] | None = measured()

    def _signal(self, block: Block, reach: tuple[int, ...]) -> Block:
        """What is transformed, `reach` around the core, as floats with NaN for holes."""
        raise NotImplementedError

    def _signal_halo(self, frame: Frame) -> tuple[int, ...]:
        raise NotImplementedError

    def _margin(self) -> int:
        return 0

    def _given_noise(self) -> float | None:
        return None

    def _reach(self, frame: Frame, levels: int, margin: int = 0) -> tuple[int, ...]:
        taps = filter_taps(self.wavelet).shape[1]
        pairs = zip(axis_levels(frame, levels), frame.shape, strict=True)
        return tuple(min((taps - 1) * (2**n - 1) + margin * 2**n, size - 1) for n, size in pairs)

    def halo(self, frame: Frame) -> tuple[int, ...]:
        reach = self._reach(frame, self.levels, self._margin())
        if max(reach) > limits.MAX_REACH:
            raise InputError(
                f"{self.levels} levels of {self.wavelet} reach {max(reach)} pixels, past the limit "
                f"of {limits.MAX_REACH}. Lower levels, or choose a shorter wavelet such as db2."
            )
        return total_halo(reach, self._signal_halo(frame))

    def alignment(self, frame: Frame) -> tuple[int, ...]:
        return tuple(2**n for n in axis_levels(frame, self.levels))

    def scratch(self, frame: Frame) -> float:
        return 8

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        # A sweep over these shares one measurement.
        later = {"threshold", "sigma_noise", "low_sigma_spatial", "low_sigma_range"}
        signal = self.model_dump_json(exclude=later)

        def reading(levels: int, measure: Any, settle: Any) -> Pass:
            halo = total_halo(self._reach(frame, levels), self._signal_halo(frame))
            return Pass(measure, _add_channels, settle, halo, key=(measure, self.name, signal))

        steps = super().passes(frame)
        if self.mean_squares is None:
            steps += (reading(self.levels, Shrinkage._read_bands, Shrinkage._with_bands),)
        if self.deviations is None and self._given_noise() is None:
            steps += (reading(1, Shrinkage._read_middle, Shrinkage._with_deviations),)
        return steps

    def _own_bands(self, block: Block, levels: int) -> Iterator[list[list[np.ndarray]]]:
        """For each channel and level, the block's share of each sub-band, less the holes."""
        signal = self._signal(block, self._reach(block.frame, levels))
        transform = BlockTransform(signal, self.wavelet, levels)
        holes = None
        if block.holes is not None:
            spans = zip(signal.origin, block.origin, signal.data.shape[1:], strict=True)
            holes = transform.centers(block.holes[*(slice(a - b, a - b + n) for a, b, n in spans)])

        def counted(coefficients: np.ndarray, level: int, band: tuple[slice, ...]) -> np.ndarray:
            values = transform.owned(coefficients[band], level)
            if holes is not None:
                values = values[~transform.owned(holes[level][band], level)]
            finite = np.isfinite(values)
            return values if finite.all() else values[finite]

        for plane in signal.data:
            yield [
                [counted(coefficients, level, band) for band in transform.details(level)]
                for level, coefficients in enumerate(transform.decompose(plane))
            ]

    def _read_bands(self, block: Block) -> list[tuple[Any, ...]]:
        found = []
        for levels in self._own_bands(block, self.levels):
            sums = [(_sum_of_squares(band), band.size) for level in levels for band in level]
            found.append((np.array(sums), exact_median.count_coarse(_diagonal(levels))))
        return found

    def _with_bands(self, channels: list[tuple[Any, ...]]) -> Self:
        most = np.finfo(float).max
        return self.replace(
            mean_squares=[
                [min(total / max(count, 1), most) for total, count in sums.tolist()]
                for sums, _ in channels
            ],
            middles=[exact_median.find_middle(counts) for _, counts in channels],
        )

    def _read_middle(self, block: Block) -> list[tuple[Any, ...]]:
        assert self.middles is not None
        pairs = zip(self._own_bands(block, 1), self.middles, strict=True)
        return [(exact_median.count_fine(_diagonal(levels), middle),) for levels, middle in pairs]

    def _with_deviations(self, channels: list[tuple[Any, ...]]) -> Self:
        assert self.middles is not None
        pairs = zip(channels, self.middles, strict=True)
        medians = [exact_median.median(counts, middle) for (counts,), middle in pairs]
        return self.replace(deviations=[m / _MEDIAN_PER_SIGMA for m in medians], middles=None)

    def _shrunk_away(self, signal: Block) -> np.ndarray:
        """What shrinking takes from the signal's core."""
        assert self.mean_squares is not None, "settle the filter first"
        transform = BlockTransform(signal, self.wavelet, self.levels, self._margin())
        if not transform.levels:
            return np.zeros_like(signal.values)
        channels = [transform.decompose(plane) for plane in signal.data]
        lows = [levels[-1][transform.approximation(transform.levels - 1)] for levels in channels]
        self._leave_removed(transform, lows)
        noises = self.deviations or (self._given_noise() or 0.0,) * len(channels)
        for levels, noise, mean_squares in zip(channels, noises, self.mean_squares, strict=True):
            bands = (one[band] for n, one in enumerate(levels) for band in transform.details(n))
            for band, mean_square in zip(bands, mean_squares, strict=True):
                _keep_removed(band, _bayes_threshold(noise, mean_square), self.threshold)
        return np.stack([transform.reconstruct(levels) for levels in channels])

    def _leave_removed(self, transform: BlockTransform, approximations: list[np.ndarray]) -> None:
        """Overwrite the last approximations with what the method takes from them."""
        for approximation in approximations:
            approximation[...] = 0

    def apply(self, block: Block) -> np.ndarray:
        signal = self._signal(block, self._reach(block.frame, self.levels, self._margin()))
        removed = self._shrunk_away(signal)
        return np.subtract(self._minuend(block, signal), removed, out=removed)

    def _minuend(self, block: Block, signal: Block) -> np.ndarray:
        return signal.values


def _add_channels(a: list[tuple[Any, ...]], b: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    pairs = zip(a, b, strict=True)
    return [tuple(x + y for x, y in zip(one, other, strict=True)) for one, other in pairs]


def _diagonal(levels: list[list[np.ndarray]]) -> np.ndarray:
    return levels[0][-1] if levels else np.empty(0)


def _sum_of_squares(band: np.ndarray) -> float:
    axes = list(range(band.ndim))
    return float(np.einsum(band, axes, band, axes, [], dtype=np.float64))


def _bayes_threshold(noise: float, mean_square: float) -> float:
    variance = mean_square - noise * noise
    return noise * noise / variance**0.5 if variance > 0 else np.inf if noise else 0.0


def _keep_removed(band: np.ndarray, threshold: float, rule: str) -> None:
    """Overwrite coefficients with what a rule takes from them."""
    level = band.dtype.type(min(threshold, float(np.finfo(band.dtype).max)))
    if not np.isfinite(band).all():  # Deep within a hole.
        band[~np.isfinite(band)] = 0
    if rule == "soft" or not level:
        band.clip(-level, level, out=band)
    elif rule == "hard":
        band *= np.abs(band) < level
    else:
        ratio = level / np.maximum(np.abs(band), level)
        band *= ratio * ratio
