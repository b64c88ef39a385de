"""BayesShrink, alone and with the bilateral filter, on the whole image's statistics.

Each method transforms the part that shrinking removes, and subtracts it from the image. So a flat
area comes back exactly, and nothing is lost to the rounding of a large approximation.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field

from bilatdask import limits
from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.errors import InputError, suggest
from bilatdask.filters import exact_median
from bilatdask.filters.base import Filter
from bilatdask.filters.bilateral import Bilateral
from bilatdask.filters.chain import total_halo
from bilatdask.filters.linear import Gaussian
from bilatdask.filters.noise_scaled import NoiseScaled
from bilatdask.filters.parameters import Positive, Radius, SigmaRange, SigmaSpatial, measured
from bilatdask.filters.wavelet_transform import BlockTransform, axis_levels, filter_taps

_MEDIAN_PER_SIGMA = 0.6745
_FILL_RADIUS = 1  # Before the transform, holes take the mean of the valid pixels this near.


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


def _filled(block: Block, reach: tuple[int, ...]) -> Block:
    """The block as floats, where holes that touch a valid pixel hold the mean of those."""
    from bilatdask.kernels import separable, windows

    wide = block.grown(reach)
    data = wide.padded((0,) * len(reach), slack=windows.SLACK)
    if block.holes is not None:
        radii = (_FILL_RADIUS,) * len(reach)
        means = separable.valid_mean(wide.padded(radii), separable.box(radii))
        np.copyto(data, means, where=block.holes[wide.core])
    pairs = zip(block.start, wide.start, block.shape, strict=True)
    core = tuple(slice(start - first, start - first + size) for start, first, size in pairs)
    return Block(data, wide.start, core, replace(block.frame, nodata=None))


class Wavelet(Shrinkage):
    """Wavelet shrinkage, with a BayesShrink threshold for each sub-band."""

    name = "wavelet"

    sigma_noise: Positive | None = Field(
        None, description="It is the noise's deviation; leave it out to estimate it."
    )

    def _given_noise(self) -> float | None:
        return self.sigma_noise

    def _signal_halo(self, frame: Frame) -> tuple[int, ...]:
        return (_FILL_RADIUS,) * frame.ndim

    def _signal(self, block: Block, reach: tuple[int, ...]) -> Block:
        return _filled(block, reach)


class AfterBilateral(Shrinkage, NoiseScaled):
    """Shrinkage that follows a bilateral filter."""

    sigma_spatial: SigmaSpatial = 1.8
    sigma_range: SigmaRange = None
    radius: Radius = None

    def _first_stage(self) -> Filter:
        fields = ("sigma_spatial", "sigma_range", "radius", "noise")
        return Bilateral(**{key: getattr(self, key) for key in fields})


class BilateralWavelet(AfterBilateral):
    """A bilateral filter, plus the detail that wavelet shrinkage finds in what it removed."""

    name = "bilateral-wavelet"
    per_noise: ClassVar = {"sigma_range": 3.0}

    prefilter: Literal["bilateral", "gaussian"] = Field(
        "bilateral", description="It is the filter whose residual is searched for detail."
    )

    def _left_out(self) -> list[str]:
        return [] if self.prefilter == "gaussian" else super()._left_out()

    def _first_stage(self) -> Filter:
        if self.prefilter == "gaussian":
            return Gaussian(sigma_spatial=self.sigma_spatial, radius=self.radius)
        return super()._first_stage()

    def _signal_halo(self, frame: Frame) -> tuple[int, ...]:
        return self._first_stage().halo(frame)

    def _signal(self, block: Block, reach: tuple[int, ...]) -> Block:
        signal = block.through(self._residual, reach)
        if block.holes is not None:
            signal.data[np.isnan(signal.data)] = 0
        return signal

    def _residual(self, block: Block) -> np.ndarray:
        base = self._first_stage().apply(block)
        with np.errstate(invalid="ignore", over="ignore"):  # At holes.
            return np.subtract(block.values, base, dtype=block.frame.working)

    def _minuend(self, block: Block, signal: Block) -> np.ndarray:
        return block.values  # F + shrink(I - F) is I less what shrinking takes from I - F.


class TwoStage(AfterBilateral):
    """A light bilateral filter, then wavelet shrinkage and a bilateral on the approximation."""

    name = "two-stage"
    per_noise: ClassVar = {"sigma_range": 1.1, "low_sigma_range": 1.0}

    threshold: Threshold = "hybrid"
    sigma_spatial: SigmaSpatial = 2.8
    low_sigma_spatial: Annotated[Positive, Field(le=100)] = Field(
        1.0, description="It is the second bilateral's sigma_spatial, in coefficients."
    )
    low_sigma_range: Positive | None = Field(
        None, description="It is the second bilateral's sigma_range; leave it out to estimate it."
    )

    def _margin(self) -> int:
        return ceil(2.5 * self.low_sigma_spatial)

    def _signal_halo(self, frame: Frame) -> tuple[int, ...]:
        return tuple(width + _FILL_RADIUS for width in self._first_stage().halo(frame))

    def _signal(self, block: Block, reach: tuple[int, ...]) -> Block:
        wider = [width + _FILL_RADIUS for width in reach]
        return _filled(block.through(self._first_stage().apply, wider), reach)

    def _leave_removed(self, transform: BlockTransform, approximations: list[np.ndarray]) -> None:
        second = Bilateral(
            sigma_spatial=self.low_sigma_spatial, sigma_range=self.low_sigma_range, noise=self.noise
        )
        filtered = transform.filter_approximation(approximations, second.apply)
        for approximation, kept in zip(approximations, filtered, strict=True):
            with np.errstate(invalid="ignore"):
                approximation -= kept
            approximation[~np.isfinite(approximation)] = 0
