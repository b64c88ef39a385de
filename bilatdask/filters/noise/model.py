"""The noise model: a value that is stored with a job."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, model_validator

from bilatdask.errors import InputError
from bilatdask.filters.noise.curve import Curve

VERSION = 1


@cache
def dct_matrix(size: int) -> np.ndarray:
    """The orthonormal DCT-II, one frequency a row."""
    frequency, place = np.ogrid[:size, :size]
    matrix = np.cos(np.pi * frequency * (place + 0.5) / size) * np.sqrt(2 / size)
    matrix[0] /= np.sqrt(2)
    return matrix


class NoiseModel(BaseModel):
    """Each channel's variance, and how the noise is correlated across channels and space.

    Divide each channel by its deviation and turn the channels by `basis`: the components are then
    independent, and `spectra` holds the variance of each one's DCT coefficients on a `patch`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    version: int = VERSION
    curves: tuple[Curve, ...]
    basis: tuple[tuple[float, ...], ...] | None = None  # By default the DCT across channels.
    patch: tuple[int, ...] = ()
    # One value for a white component. None if all are white, with variance 1.
    spectra: tuple[tuple[float, ...], ...] | None = None
    demosaiced: bool = False  # Whether the colours were interpolated from a Bayer mosaic.

    @model_validator(mode="before")
    @classmethod
    def _known_version(cls, stored: Any) -> Any:
        if isinstance(stored, dict) and stored.get("version", VERSION) > VERSION:
            raise InputError(
                f"The noise model is of version {stored['version']}, and this bilatdask reads up "
                f"to {VERSION}. Upgrade bilatdask, or start the job afresh."
            )
        return stored

    @classmethod
    def white(cls, sigma: float, channels: int) -> "NoiseModel":
        return cls(curves=(Curve(sigma=sigma),) * channels)

    @property
    def sigma(self) -> float:
        """The deviation at a typical pixel, over all channels."""
        top = max(curve.sigma for curve in self.curves)
        return top and top * float(np.sqrt(np.mean([(c.sigma / top) ** 2 for c in self.curves])))

    @property
    def even(self) -> bool:
        return all(curve.even for curve in self.curves)

    @property
    def correlated(self) -> bool:
        """Whether neighbouring pixels share noise."""
        return any(len(spectrum) > 1 for spectrum in self.spectra or ())

    @property
    def span(self) -> tuple[float, float]:
        """The least and greatest value of the noisy channels."""
        lows, highs = zip(*(curve.span for curve in self.curves if curve.sigma), strict=True)
        return min(lows), max(highs)

    def sigmas(self) -> np.ndarray:
        """Each channel's deviation. One with no noise, beside noisy ones, gets a tiny one."""
        return np.array([curve.sigma or 1e-3 * self.sigma for curve in self.curves])

    def rotation(self) -> np.ndarray:
        """The orthonormal matrix that turns channels into components."""
        return dct_matrix(len(self.curves)) if self.basis is None else np.array(self.basis)

    def relative_variances(self, means: np.ndarray) -> np.ndarray:
        """The variance of pixels with these means (channels first), over `sigmas` squared."""
        out = np.ones(means.shape, np.float32)
        for index, curve in enumerate(self.curves):
            if not curve.even:
                out[index] = curve.relative_variance(means[index])
        return out

    def spectrum(self, shape: Sequence[int]) -> np.ndarray:
        """The variance of each component's DCT coefficients on a patch of any shape."""
        out = np.ones((len(self.curves), *shape))
        for index, stored in enumerate(self.spectra or ()):
            if len(stored) == 1:
                out[index] = stored[0]
                continue
            values = np.log(np.reshape(stored, self.patch))
            for axis, (have, want) in enumerate(zip(self.patch, shape, strict=True)):
                # An axis that is too short to transform sees the mean of all its frequencies.
                places = np.arange(want) * have / want if want > 1 else np.array([have / 2 - 0.5])
                blend = [np.interp(places, np.arange(have), row) for row in np.eye(have)]
                values = np.moveaxis(np.tensordot(values, blend, (axis, 0)), -1, axis)
            out[index] = np.exp(values)
        return out

    def whiteness(self) -> float:
        """The power in the finer half of every axis over the mean, in the smoothest component."""
        spectrum = self.spectrum(self.patch or (1,))
        fine = spectrum[:, *(slice(size // 2, None) for size in spectrum.shape[1:])]
        return min(float(a.mean() / b.mean()) for a, b in zip(fine, spectrum, strict=True))

    def draw(self, shape: Sequence[int], rng: np.random.Generator) -> np.ndarray:
        """Noise with this model's correlation and unit scale, of shape (channels, *shape)."""
        # Signs serve a trace estimate better than Gaussian values: their squares do not vary.
        noise = rng.integers(0, 2, (len(self.curves), *shape)) * 2.0 - 1
        if self.spectra is None:
            return noise
        axes = tuple(range(1, len(shape) + 1))
        gains = np.sqrt(self.spectrum([size // 2 + 1 for size in shape]))
        for axis, size in enumerate(shape[:-1], 1):
            gains = gains.take(np.minimum(np.arange(size), size - np.arange(size)), axis)
        shaped = np.fft.irfftn(np.fft.rfftn(noise, axes=axes) * gains, shape, axes)
        return np.tensordot(self.rotation().T, shaped, 1)

    def describe(self) -> str:
        """What the noise is, as a phrase."""
        if not self.sigma:
            return "no noise"
        typical = sorted(self.curves, key=lambda curve: curve.sigma)[len(self.curves) // 2]
        text = (typical if typical.sigma else max(self.curves, key=lambda c: c.sigma)).describe()
        sigmas = [curve.sigma for curve in self.curves]
        if max(sigmas) > 1.15 * min(sigmas):
            text += f", from {min(sigmas):.3g} to {max(sigmas):.3g} across the colour samples"
        text += ", correlated between neighbours" * self.correlated
        return text + ", in a demosaiced picture" * self.demosaiced
