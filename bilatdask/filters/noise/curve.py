"""How the variance of one channel's noise depends on its brightness."""

from functools import lru_cache
from math import erf, pi, sqrt
from typing import Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict

Kind = Literal["gaussian", "poisson-gaussian", "speckle", "curve"]

# Places along the span. They crowd at the dark end, where photon noise changes fastest.
_INSIDE = np.unique(np.r_[np.linspace(0, 1, 65), np.geomspace(1e-5, 0.1, 33)])
_OUTSIDE = np.geomspace(0.02, 1e4, 28)


class Table(NamedTuple):
    """A curve at rising levels, in the image's units. Variances are in units of sigma squared."""

    true: np.ndarray
    observed: np.ndarray  # The mean of the noisy values, which clipping pulls inwards.
    variance: np.ndarray  # Of the noisy values, after clipping.


class Curve(BaseModel):
    """The noise's variance is `sigma**2 * shape(t)`, with t from 0 to 1 across `span`."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    kind: Kind = "gaussian"
    sigma: float = 0.0  # The deviation at a typical pixel.
    span: tuple[float, float] = (0.0, 1.0)
    # A polynomial, lowest power first; for kind "curve", the values at evenly spaced t.
    coefficients: tuple[float, ...] = (1.0,)
    floor: float = 0.0
    clipped: tuple[bool, bool] = (False, False)  # Whether noise was cut off at either end.

    @property
    def even(self) -> bool:
        """Whether the variance is the same everywhere."""
        return self.kind == "gaussian" and not any(self.clipped)

    def scaled(self, sigma: float) -> "Curve":
        return Curve(**{**dict(self), "sigma": sigma})

    def shape(self, t: np.ndarray) -> np.ndarray:
        if self.kind == "curve":
            return np.interp(t, np.linspace(0, 1, len(self.coefficients)), self.coefficients)
        return np.maximum(np.polyval(self.coefficients[::-1], t), self.floor)

    def table(self) -> Table:
        return _table(self)

    def relative_variance(self, observed: np.ndarray) -> np.ndarray:
        """The variance of pixels with these means, over sigma squared."""
        table = self.table()
        return self._look_up(observed, table.observed, table.variance)

    def unclipped(self, observed: np.ndarray) -> np.ndarray:
        """The levels whose clipped noisy values have these means."""
        table = self.table()
        # No value moves past an end, and those that lie past one stay.
        places = np.r_[table.true[0], table.observed, table.true[-1]]
        return observed + self._look_up(observed, places, np.r_[0, table.true - table.observed, 0])

    def _look_up(self, observed: np.ndarray, knots: np.ndarray, levels: np.ndarray) -> np.ndarray:
        from bilatdask.kernels.lookup import look_up

        values = np.asarray(observed, np.result_type(observed, np.float32))
        return look_up(values, knots, levels, self.span)

    def gain(self) -> tuple[float, float]:
        """(a, b) of variance = a x + b, for Poisson-Gaussian noise."""
        low, high = self.span
        slope = self.sigma * (self.sigma / (high - low)) * self.coefficients[1]
        return slope, self.sigma * self.sigma * self.coefficients[0] - slope * low

    def describe(self) -> str:
        low, high = self.span
        if self.kind == "gaussian":
            text = f"Gaussian noise of sigma {self.sigma:.3g}"
        elif self.kind == "poisson-gaussian":
            a, b = self.gain()
            text = (
                f"noise that grows with brightness (Poisson-Gaussian, variance {a:.3g} x "
                f"{'-' if b < 0 else '+'} {abs(b):.3g}; typical sigma {self.sigma:.3g})"
            )
        elif self.kind == "speckle":
            share = self.sigma * sqrt(self.coefficients[2]) / (high - low)
            text = f"speckle of {share:.1%} of the brightness (typical sigma {self.sigma:.3g})"
        else:
            least, most = (self.sigma * sqrt(f(self.coefficients)) for f in (min, max))
            text = f"noise that varies with brightness (sigma {least:.3g} to {most:.3g})"
        ends = [f"{end:g}" for end, cut in zip(self.span, self.clipped, strict=True) if cut]
        return f"{text}, clipped at {' and '.join(ends)}" if ends else text


@lru_cache(maxsize=1024)
def _table(curve: Curve) -> Table:
    low, high = curve.span
    below = np.zeros(0) if curve.clipped[0] else -_OUTSIDE[::-1]
    above = np.zeros(0) if curve.clipped[1] else 1 + _OUTSIDE
    t = np.r_[below, _INSIDE, above]
    variance = curve.shape(t)
    deviation = np.sqrt(variance) * (curve.sigma / (high - low))
    shift, share = clipping(t, deviation, curve.clipped)
    observed = np.maximum.accumulate(t + shift)
    return Table(low + t * (high - low), low + observed * (high - low), variance * share)


def clipping(
    t: np.ndarray, deviation: np.ndarray, clipped: tuple[bool, bool]
) -> tuple[np.ndarray, np.ndarray]:
    """How far clipping at 0 and 1 moves the mean of Gaussian noise, and the variance it leaves."""
    if not any(clipped):
        return np.zeros_like(t), np.ones_like(t)
    deviation = np.maximum(deviation, 1e-30)
    a = np.clip(-t / deviation, -9, 9) if clipped[0] else np.full_like(t, -9)
    b = np.clip((1 - t) / deviation, -9, 9) if clipped[1] else np.full_like(t, 9)
    under, over = _normal_below(a), _normal_below(-b)
    at_a, at_b = (np.exp(-(end**2) / 2) / sqrt(2 * pi) for end in (a, b))
    mean = a * under + b * over + at_a - at_b
    square = a * a * under + b * b * over + (1 - under - over) + a * at_a - b * at_b
    return mean * deviation, np.maximum(square - mean**2, 1e-6)


def _normal_below(z: np.ndarray) -> np.ndarray:
    # SciPy would do, but importing it takes longer than denoising a small picture.
    return np.array([(1 + erf(value / sqrt(2))) / 2 for value in z])
