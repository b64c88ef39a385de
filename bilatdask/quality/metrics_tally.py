"""Metrics block by block: sums that merge in any order, and the scores that they finish as."""

import threading
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf, log10, nan, prod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bilatdask import limits
from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.threads import Mapper, thread_map
from bilatdask.chunked.window import Reader
from bilatdask.errors import InputError, suggest
from bilatdask.quality.extent import EMPTY, Extent, block_extent, dtype_extent, read_extent
from bilatdask.quality.noise_model import as_number

METRICS = ("mse", "psnr", "snr", "ssim", "iqi")
LOWER_IS_BETTER = ("mse",)

_K1, _K2 = 0.01, 0.03
_BOX = 7
_TRUNCATE = 3.5
_MOST_SCRATCH = 2**25
_scratch = threading.local()

Spans = tuple[tuple[int, int], ...]  # Where a box starts and stops on each filtered axis.


class Tally(NamedTuple):
    """The sums of some part of an image. `+` merges two; `Tally()` is that of nothing."""

    samples: float = 0.0
    squared_error: float = 0.0
    mean_reference: float = 0.0
    mean_error: float = 0.0
    # Sums of squares and products about the means, which merge without cancellation.
    spread_reference: float = 0.0
    spread_error: float = 0.0
    spread_joint: float = 0.0
    ssim_sum: float = 0.0
    ssim_windows: float = 0.0
    iqi_sum: float = 0.0
    iqi_windows: float = 0.0
    low: float = inf
    high: float = -inf

    def __add__(self, other: "Tally") -> "Tally":  # type: ignore[override]
        samples = self.samples + other.samples
        share = other.samples / samples if samples else 0.0
        reference = other.mean_reference - self.mean_reference
        error, weight = other.mean_error - self.mean_error, self.samples * share
        return Tally(
            samples,
            self.squared_error + other.squared_error,
            self.mean_reference + reference * share,
            self.mean_error + error * share,
            self.spread_reference + other.spread_reference + weight * reference * reference,
            self.spread_error + other.spread_error + weight * error * error,
            self.spread_joint + other.spread_joint + weight * reference * error,
            self.ssim_sum + other.ssim_sum,
            self.ssim_windows + other.ssim_windows,
            self.iqi_sum + other.iqi_sum,
            self.iqi_windows + other.iqi_windows,
            min(self.low, other.low),
            max(self.high, other.high),
        )


@dataclass(frozen=True)
class Scorer:
    """Which metrics to compute, and how. Settle it for a reference before it scores blocks."""

    metrics: Sequence[str] = METRICS
    data_range: float | None = None
    win_size: int | None = None
    gaussian_weights: bool = False
    sigma: float = 1.5
    use_sample_covariance: bool = True
    iqi_win_size: int | None = None  # None is the global index.

    def __post_init__(self) -> None:
        object.__setattr__(self, "metrics", _names(self.metrics))
        object.__setattr__(self, "sigma", _positive("sigma", self.sigma, "It is in pixels."))
        if self.data_range is not None:
            hint = "It is white minus black, such as 255; leave it out to use the reference's."
            object.__setattr__(self, "data_range", _positive("data_range", self.data_range, hint))
        if self.gaussian_weights and self.win_size is not None:
            raise InputError("sigma sets the size of a Gaussian window. Leave win_size out.")
        most = limits.MAX_METRIC_WINDOW
        for size in (self.win_size, self.iqi_win_size):
            if size is not None and not (isinstance(size, Integral) and 2 <= size <= most):
                raise InputError(f"A window's size must be from 2 to {most} pixels, got {size!r}.")
        if self.win_size is not None and self.win_size % 2 == 0:
            raise InputError(f"win_size must be odd for SSIM, got {self.win_size}. Try {_BOX}.")
        if 2 * _TRUNCATE * self.sigma > most:
            raise InputError(f"sigma {self.sigma} gives a window of over {most} pixels. Lower it.")

    def weights(self, metric: str, frame: Frame) -> tuple[np.ndarray, ...] | None:
        """A metric's window along each axis; None if it has none, or is not wanted.

        A window that the user did not size shrinks to fit a short axis.
        """
        given = self.win_size if metric == "ssim" else self.iqi_win_size
        if metric not in self.metrics or (metric == "iqi" and given is None):
            return None
        if given is not None and given > min(frame.shape):
            raise InputError(
                f"A window of {given} pixels does not fit an image of shape {frame.shape}. "
                "Give a smaller one, or choose other axes."
            )
        sigma = self.sigma if self.gaussian_weights and metric == "ssim" else inf
        size = _BOX if sigma == inf else 2 * int(_TRUNCATE * sigma + 0.5) + 1
        return tuple(_taps(given or min(size, n - 1 + n % 2), sigma) for n in frame.shape)

    def halo(self, frame: Frame) -> tuple[int, ...]:
        """How far past a block's core both images are needed."""
        windows = [found for name in ("ssim", "iqi") if (found := self.weights(name, frame))]
        return tuple(
            max((len(window[axis]) // 2 for window in windows), default=0)
            for axis in range(frame.ndim)
        )

    def needs_extent(self, layout: Layout) -> bool:
        """Whether the reference must be read first: SSIM's constants depend on its range."""
        return "ssim" in self.metrics and self.typed(layout).data_range is None

    def typed(self, layout: Layout) -> "Scorer":
        """Settled as far as the reference's dtype allows."""
        extent = dtype_extent(layout.frame.dtype)
        return self if extent is None else self.within(extent)

    def within(self, extent: Extent) -> "Scorer":
        """Settled for a reference of this extent. A constant one has a range of 1."""
        width = extent[1] - extent[0]
        return replace(self, data_range=self.data_range or (width if 0 < width < inf else 1.0))

    def settled(
        self,
        layout: Layout,
        read: Reader,
        *,
        mapper: Mapper = thread_map,
        chunks: Sequence[int] | None = None,
    ) -> "Scorer":
        """With a `data_range`. Only a float reference is read for it."""
        self.halo(layout.frame)
        typed = self.typed(layout)
        return typed if typed.data_range else self.within(read_extent(layout, read, mapper, chunks))

    def prepare(self, reference: Block) -> "Reference":
        """A block of the reference, with `halo` around its core, ready for many images."""
        return Reference(self, reference)

    def finish(self, total: Tally) -> dict[str, float]:
        """The scores. They are NaN where no pixel is valid in both images."""
        if not total.samples:
            return dict.fromkeys(self.metrics, nan)
        peak = self.within((total.low, total.high)).data_range or 1.0
        mse = total.squared_error / total.samples
        scores = {
            "mse": mse,
            "psnr": _decibels(1.0, mse) + 20 * log10(peak),
            "snr": _decibels(total.spread_reference, total.spread_error),
            "ssim": total.ssim_sum / (total.ssim_windows or nan),
            "iqi": total.iqi_sum / (total.iqi_windows or nan) if self.iqi_win_size else _iqi(total),
        }
        return {name: scores[name] for name in self.metrics}


class Reference:
    """A block of the reference as the kernels take it. Any number of threads may score by it."""

    def __init__(self, scorer: Scorer, block: Block) -> None:
        self.scorer, self.block, frame = scorer, block, block.frame
        self.wide = wide = block.grown(scorer.halo(frame))
        self.extent = EMPTY if scorer.data_range else block_extent(block)
        self._core = tuple((a, a + n) for a, n in zip(block.start, block.shape, strict=True))
        self._windows = {name: w for name in ("ssim", "iqi") if (w := scorer.weights(name, frame))}
        self._floats: dict[tuple[Spans, np.dtype], np.ndarray] = {}
        sample = wide.values[:, *(slice(None, None, -(-size // 8)) for size in wide.shape)]
        sample = sample[np.isfinite(sample) & (sample != frame.nodata)]
        self._offset = float(np.sort(sample)[len(sample) // 2]) if len(sample) else 0.0

    def tally(self, values: np.ndarray, nodata: float | None = None) -> Tally:
        """The sums of the core, for an image's values over `block.grown(halo).core`.

        Channels come first. A pixel that is NaN, infinite or `nodata` is a hole, like those of
        the reference.
        """
        from bilatdask.kernels import metrics as kernel

        wide, scorer = self.wide, self.scorer
        if values.shape != wide.values.shape:
            raise ValueError(f"values have shape {values.shape}, not {wide.values.shape}")
        frame, dtype = wide.frame, values.dtype.newbyteorder("=")
        if (frame.dtype, frame.nodata) != (dtype, nodata):
            frame = replace(frame, dtype=dtype, nodata=nodata)
        image = Block(values, wide.start, tuple(slice(0, size) for size in wide.shape), frame)
        holes = wide.holes is not None or image.holes is not None
        lead, sums, held = 3 - frame.ndim, {}, None
        for name, weights in self._windows.items():
            # Only windows that lie inside the image count, as in scikit-image.
            spans = tuple(
                (max(a - len(w) // 2, 0), min(b + (len(w) - 1) // 2, size))
                for (a, b), w, size in zip(self._core, weights, frame.shape, strict=True)
            )
            if any(b - a < len(w) for (a, b), w in zip(spans, weights, strict=True)):
                continue
            assert scorer.data_range or name == "iqi", "settle the scorer first"
            peak = scorer.data_range if scorer.data_range and name == "ssim" else 0.0
            held = spans, self._both(image, spans)
            sums[f"{name}_sum"], sums[f"{name}_windows"] = kernel.similarity(
                *held[1],
                (_taps(1, inf),) * lead + weights,
                offset=self._offset,
                constants=(_K1 * _K1 * peak * peak, _K2 * _K2 * peak * peak),
                unbiased=bool(scorer.use_sample_covariance),
                holes=holes,
            )
        if scorer.metrics == ("ssim",) and not holes:
            sums["samples"] = self.block.values.size
        else:
            spans, both = held or (self._core, self._both(image, self._core))
            pairs = zip(self._core, spans, strict=True)
            inner = [(a - first, b - first) for (a, b), (first, _) in pairs]
            start, stop = zip(*[(0, 1)] * lead, *inner, strict=True)
            sums |= _centred(*kernel.moments(*both, start, stop).tolist())
        return Tally(**sums, low=self.extent[0], high=self.extent[1])

    def _both(self, image: Block, spans: Spans) -> tuple[np.ndarray, np.ndarray]:
        """A box of both images. The second array lasts until this thread's next call."""
        dtype = np.result_type(self.wide.frame.working, image.frame.working)
        if (spans, dtype) not in self._floats:
            self._floats[spans, dtype] = _as_floats(self.wide, spans, dtype, np.empty)
        return self._floats[spans, dtype], _as_floats(image, spans, dtype, _reused)


def _reused(size: int, dtype: np.dtype) -> np.ndarray:
    """This thread's scratch array. Fresh pages for each tile would cost more than SSIM does."""
    length = size * dtype.itemsize
    if length > _MOST_SCRATCH:
        return np.empty(size, dtype)
    if len(getattr(_scratch, "room", ())) < length:
        _scratch.room = np.empty(length, np.uint8)
    return _scratch.room[:length].view(dtype)


def _as_floats(block: Block, spans: Spans, dtype: np.dtype, allocate: Any) -> np.ndarray:
    """A box of the image that a block holds, as (channels, z, y, x) with NaN at holes."""
    from bilatdask.kernels.metrics import SLACK

    box = tuple(slice(a - o, b - o) for (a, b), o in zip(spans, block.origin, strict=True))
    shape = (len(block.data), *(1,) * (3 - len(spans)), *(b - a for a, b in spans))
    room = allocate(prod(shape) + 2 * SLACK, dtype)
    room[:SLACK] = room[-SLACK:] = 0
    out = room[SLACK:-SLACK].reshape(shape)
    for plane, source in zip(out, block.data, strict=True):
        plane[...] = source[box]
    if block.holes is not None:
        np.copyto(out, np.nan, where=block.holes[box])
    return out


def _centred(count: float, squares: float, r0: float, e0: float, *sums: float) -> dict[str, float]:
    if not count:
        return {}
    a, b, aa, bb, ab = sums
    return {
        "samples": count,
        "squared_error": squares,
        "mean_reference": r0 + a / count,
        "mean_error": e0 + b / count,
        "spread_reference": max(aa - a * a / count, 0.0),
        "spread_error": max(bb - b * b / count, 0.0),
        "spread_joint": ab - a * b / count,
    }


def _decibels(signal: float, noise: float) -> float:
    if noise == 0 or signal == 0:
        return inf if noise == 0 else -inf
    return 10 * (log10(signal) - log10(noise))


def _iqi(total: Tally) -> float:
    """Wang and Bovik's index, as two factors. One whose terms all vanish is 1, as they have it."""
    mean, other = total.mean_reference, total.mean_reference + total.mean_error
    twice_covariance = 2 * (total.spread_reference + total.spread_joint)
    contrast, light = twice_covariance + total.spread_error, mean * mean + other * other
    first = twice_covariance / contrast if contrast > 0 else 1.0
    return first * (2 * mean * other / light if light else 1.0)


@lru_cache(maxsize=64)
def _taps(size: int, sigma: float) -> np.ndarray:
    taps = np.exp(-0.5 * ((np.arange(size) - size // 2) / sigma) ** 2)
    return taps / taps.mean()


def _names(metrics: Any) -> tuple[str, ...]:
    listed = metrics.split(",") if isinstance(metrics, str) else metrics
    words = listed if isinstance(listed, Iterable) else [listed]
    names = tuple(dict.fromkeys(str(word).strip().lower() for word in words))
    for name in names or ("",):
        if name not in METRICS:
            raise InputError(f"The metric {name!r} is unknown. {suggest(name, METRICS)}")
    return names


def _positive(name: str, value: Any, hint: str) -> float:
    number = as_number(value)
    if not 0 < number < inf:
        raise InputError(f"{name} must be a positive number, got {value!r}. {hint}")
    return number
