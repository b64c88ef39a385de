"""The dual-domain filter: Fourier shrinkage and bilateral filtering in turn."""

from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.filters import false_color
from bilatdask.filters.base import Filter
from bilatdask.filters.chain import total_halo
from bilatdask.filters.noise.fit import model_pass
from bilatdask.filters.noise.local import local_mean
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.filters.parameters import Positive, Radii, measured

PATCH_SIZES = (1, 2, 4, 8, 16)
_SEARCH = {1: 0, 2: 1, 4: 1, 8: 3, 16: 6}  # The bilateral round's radius, by patch size.
_STRIDES = {"normal": {16: 5, 8: 3}, "dense": {16: 4, 8: 2}}  # Of patches of 16 and their halves.


class DualDomain(Filter):
    """Fourier shrinkage and bilateral filtering in turn: the best quality, texture included."""

    name = "dual-domain"

    sigma_noise: Positive | None = Field(
        default=None,
        description="It is the deviation of white noise, in the image's own units; leave it out "
        "to fit a model of the noise.",
    )
    strength: float = Field(
        default=1.0, ge=0.01, le=100, description="It scales the noise level: more is smoother."
    )
    patch: Radii | None = Field(
        default=None,
        description="It is a patch's size: 1, 2, 4, 8 or 16; one value, or one for each axis. "
        "By default 16, and 8 in a volume.",
    )
    overlap: Literal["normal", "dense"] = Field(
        default="normal",
        description="dense lays patches of 16 closer: a little better, and slower.",
    )
    model: NoiseModel | None = measured()

    @field_validator("patch")
    @classmethod
    def _known_size(cls, patch: Any) -> Any:
        if patch is not None and not set(np.atleast_1d(patch)) <= set(PATCH_SIZES):
            raise ValueError("must be a power of two up to 16")
        return patch

    def patch_shape(self, frame: Frame) -> tuple[int, ...]:
        """No patch is longer than the image: mirrored copies of noise would pass for detail."""
        solid = sum(size >= 4 for size in frame.shape) == 3
        wanted = frame.per_axis("patch", self.patch or (8 if solid else 16))
        return tuple(
            max(size for size in PATCH_SIZES if size <= min(most, length))
            for most, length in zip(wanted, frame.shape, strict=True)
        )

    def halo(self, frame: Frame) -> tuple[int, ...]:
        halo = total_halo(*_halos(self.patch_shape(frame)), (1,) * frame.ndim)
        return total_halo(halo, false_color.HALO) if self._demosaiced(frame) else halo

    def _demosaiced(self, frame: Frame) -> bool:
        """Whether the image is, or may turn out to be."""
        possible = self.sigma_noise is None and (frame.ndim, frame.channels) == (2, 3)
        return possible and (self.model is None or self.model.demosaiced)

    def scratch(self, frame: Frame) -> float:
        return 14

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        if self.sigma_noise is not None or self.model is not None:
            return ()
        return (model_pass(frame, DualDomain._with_model),)

    def _with_model(self, model: NoiseModel) -> "DualDomain":
        return self.replace(model=model)

    def apply(self, block: Block) -> np.ndarray:
        if self.model is None or not self._demosaiced(block.frame):
            return self._unclipped(block)
        denoised = block.through(self._unclipped, false_color.HALO)
        return false_color.without_false_color(denoised, self.model.span)

    def _unclipped(self, block: Block) -> np.ndarray:
        out = self.noisy_mean(block)
        if self.model is not None and self.sigma_noise is None:
            for plane, curve in zip(out, self.model.curves, strict=True):
                if any(curve.clipped):
                    plane[...] = curve.unclipped(plane)
        return out

    def noisy_mean(self, block: Block) -> np.ndarray:
        """What many noisy images would average to: the result, bar clipping and false colour."""
        frame = block.frame
        sigma = self.sigma_noise
        model = NoiseModel.white(sigma, frame.channels) if sigma else self.model
        assert model is not None, "settle the filter first"
        if not model.sigma or max(self.patch_shape(frame)) == 1:
            return block.padded((0,) * frame.ndim)
        with np.errstate(over="ignore", invalid="ignore"):
            return _Run(block, model, self).result()


def _halves(patch: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size // 2 if size > 4 else size for size in patch)


def _halos(patch: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """Of each round."""
    search = tuple(_SEARCH[size] + (size > 1) for size in patch)
    return tuple(size - 1 for size in patch), search, tuple(size - 1 for size in _halves(patch))


class _Run:
    """The rounds on one block, in components: channels turned and scaled to noise of variance 1."""

    def __init__(self, block: Block, model: NoiseModel, method: DualDomain):
        from bilatdask.filters.dual_rounds import rounds_for
        from bilatdask.kernels.shrinkage import FAR, LARGEST

        patch, self.strides = method.patch_shape(block.frame), _STRIDES[method.overlap]
        self.block, self.model, self.patch = block, model, patch
        self.rounds = rounds_for(patch, block.frame.channels, model.correlated)
        colors = (np.arange(len(model.curves)) > 0) & (len(model.curves) == 3)
        levels = _spectrum(model, patch)[1] * method.strength
        levels *= np.where(colors, self.rounds.color_strength, 1)
        self.forward = model.rotation() / model.sigmas() / levels[:, None]
        self.backward = model.rotation().T * model.sigmas()[:, None] * levels
        wide = block.grown(total_halo(*_halos(patch), (1,) * len(patch)))
        self.source = block.through(
            lambda _: wide.padded((0,) * len(patch), missing=0),
            total_halo(*_halos(patch), (1,) * len(patch)),
        )
        data = _mix(self.forward, self.source.data)
        top = max(np.fmax.reduce(data, axis=None), -np.fmin.reduce(data, axis=None))
        # Within a thousand deviations of zero, float32 resolves the noise as well as float64.
        self.dtype = np.dtype("f4") if not top > 1024 else data.dtype
        self.far = FAR[self.dtype]
        if top > LARGEST[self.dtype]:  # Such a pixel has no neighbour, and stays as it is.
            data[:, (np.abs(data) > LARGEST[self.dtype]).any(axis=0)] = np.nan
        self.noisy = replace(self.source, data=data.astype(self.dtype, copy=False))
        self.estimate = self.noisy
        self.variance: Block | None = None

    def result(self) -> np.ndarray:
        _, second, third = _halos(self.patch)
        self._look_up_variance(lambda: local_mean(self.source.data, 1), self.source)
        self.estimate = self.noisy.through(self._first, total_halo(second, third))
        self._look_up_variance(lambda: _mix(self.backward, self.estimate.data), self.estimate)
        self.estimate = self.estimate.through(self._smooth, third)
        change = self._shrink(self.noisy, self.estimate, _halves(self.patch), self.rounds.last)
        change += self.rounds.blend * (self.estimate.values - self.noisy.values - change)
        if self.noisy.holes is not None:
            change[:, self.noisy.holes[self.noisy.core]] = 0
        return self.source.values + _mix(self.backward, change.astype(self.source.data.dtype))

    def _look_up_variance(self, means: Any, like: Block) -> None:
        if not self.model.even:
            plane = self.model.relative_variances(means()).mean(axis=0, keepdims=True)
            frame = replace(like.frame, mode=like.frame.mode.replace("constant", "nearest"))
            self.variance = replace(like, data=plane, frame=frame)

    def _padded_variance(self, around: Block, halo: tuple[int, ...], slack: int = 0) -> Any:
        if self.variance is None:
            return None
        return _over(self.variance, around).padded(halo, dtype=self.dtype, missing=1, slack=slack)

    def _first(self, block: Block) -> np.ndarray:
        return block.values + self._shrink(block, block, self.patch, self.rounds.first)

    def _smooth(self, block: Block) -> np.ndarray:
        from bilatdask.filters.dual_rounds import neighbours
        from bilatdask.kernels.patch_bilateral import SLACK, patch_bilateral

        halo = _halos(self.patch)[1]
        return block.values + patch_bilateral(
            block.padded(halo, dtype=self.dtype, missing=self.far, slack=SLACK),
            self._padded_variance(block, halo, SLACK),
            *neighbours(tuple(_SEARCH[size] for size in self.patch)),
            self.rounds.reach * self._spread(),
            self.rounds.center_weight,
        )

    def _spread(self) -> float:
        """How much further apart like pixels lie in many components than in three."""
        return max(self.block.frame.channels / 3, 1) ** 0.7

    def _shrink(self, noisy: Block, guide: Block, patch: tuple[int, ...], constants: Any) -> Any:
        from bilatdask.kernels.shrinkage import shrink

        halo = tuple(size - 1 for size in patch)
        pad = partial(Block.padded, halo=halo, dtype=self.dtype, missing=self.far)
        image = pad(noisy)
        spectrum, _ = _spectrum(self.model, patch)
        return shrink(
            image,
            image if guide is noisy else pad(guide),
            self._padded_variance(noisy, halo),
            spectrum,
            tuple(
                self.strides[s] if full == 16 else max(s // 2, 1)
                for s, full in zip(patch, self.patch, strict=True)
            ),
            tuple(start - width for start, width in zip(noisy.start, halo, strict=True)),
            replace(constants, reach=constants.reach * self._spread()),
        )


def _over(block: Block, other: Block) -> Block:
    """A block with the core of another."""
    spans = zip(other.start, other.shape, block.origin, strict=True)
    return replace(block, core=tuple(slice(a - o, a - o + size) for a, size, o in spans))


def _mix(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """matrix @ planes. BLAS would round a pixel differently in different blocks."""
    out = np.empty(planes.shape, planes.dtype)
    for row, target in zip(matrix.astype(planes.dtype), out, strict=True):
        np.multiply(planes[0], row[0], out=target)
        for factor, plane in zip(row[1:], planes[1:], strict=True):
            target += factor * plane
    return out


@lru_cache(maxsize=64)
def _spectrum(model: NoiseModel, patch: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each component's variance at a patch's Fourier frequencies, over its level; and the levels.

    The level is the deviation of white noise that would be as much in the way.
    """
    coarse = model.spectrum(model.patch or patch)
    places = np.indices(coarse.shape[1:]) / np.reshape(coarse.shape[1:], (-1, *(1,) * len(patch)))
    weights = np.exp(-4 * (places**2).sum(axis=0))
    levels = np.sqrt((coarse * weights).reshape(len(coarse), -1).sum(axis=1) / weights.sum())
    fine = model.spectrum(patch)
    for axis, size in enumerate(patch, 1):
        turns = np.minimum(np.arange(size), size - np.arange(size))
        fine = fine.take(np.minimum(2 * turns, size - 1), axis)
    return fine / levels.reshape(-1, *(1,) * len(patch)) ** 2, levels
