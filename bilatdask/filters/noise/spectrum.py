"""Telling noise from texture in the spectrum of the quietest patches.

Three things set them apart. Texture falls steeply with frequency, where noise levels off: at the
fine end if it is white, or towards the coarse end if it was blurred. Noise is as strong in the
next quietest patches, where texture is stronger. And what is faint does little harm if mistaken.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bilatdask.filters.noise.patches import Patches

FINE, MIDDLE, COARSE = 6.0, 4.3, 2.9  # Where bands begin, in `Patches.fineness`.
TEXTURE_FALL = 0.35  # In natural texture, the fine band's power over the middle band's.

_EDGES = (0.1, 1.5, COARSE, MIDDLE, FINE, 99)
_QUIETEST, _NEXT = 0.03, 0.15
_GROUPS = 5
_FAINT, _NEGLIGIBLE = 0.044, 0.005  # Amplitudes, as shares of the image's contrast.
# Pairs are where a measure stops looking wholly like noise, and where it is wholly texture.
_GROWTH = (1.06, 1.42)  # Of the amplitude, from the quietest patches to the next.
_SLOPE = (0.57, 0.96)  # Of the amplitude against frequency, both as logarithms.
_SHOULDER = 0.91  # The share of a spectrum's flat part that counts as noise.
_SHARED = 0.9  # The share of one component's noise that the others may have too.
# Neighbouring frequencies of correlated noise rise and fall together, so the quietest patches
# have less than their due. The growth to the next quietest, to this power, makes up for it.
_MAKE_UP = 1.7


@dataclass(frozen=True)
class Quiet:
    """Each component's power at each frequency, on the quietest patches and on the next."""

    quietest: np.ndarray
    next: np.ndarray
    fineness: np.ndarray

    @classmethod
    def of(cls, patches: Patches, power: np.ndarray) -> "Quiet":
        """Each frequency is measured on patches that were chosen by other frequencies."""
        fineness, count = patches.fineness(), power.shape[1]
        places = np.indices(patches.shape).reshape(len(patches.shape), -1)
        groups = np.array([1, 2, 3])[: len(places)] @ places % _GROUPS
        first = min(max(int(_QUIETEST * count), int(25 * patches.overlap)), count // 2)
        second = min(max(int(_NEXT * count), 3 * first), count)
        others = (groups[:, None] != np.arange(_GROUPS)) & (fineness[:, None] > 1.2)
        found = np.zeros((2, len(power), len(groups)))
        for group, busy in enumerate((power.sum(axis=0) @ others.astype(np.float32)).T):
            order, mine = np.argpartition(busy, (first, second - 1)), groups == group
            for into, chosen in zip(found, (order[:first], order[first:second]), strict=True):
                into[:, mine] = _robust_mean(power[:, chosen][..., mine])
        return cls(found[0], found[1], fineness)

    def band(self, low: float, high: float) -> np.ndarray:
        return (self.fineness >= low) & (self.fineness < high)

    def level(self, low: float, high: float) -> np.ndarray:
        """The median, which stripes and other regular patterns do not raise."""
        return np.median(self.quietest[:, self.band(low, high)], axis=1)

    def white(self) -> np.ndarray:
        """Each component's white noise: the fine band, less the texture that reaches into it."""
        fine, middle = self.level(FINE, 99), self.level(MIDDLE, FINE)
        left = fine - texture_in_fine(fine, middle, 0.08)
        return np.where(left > 0.2 * fine, left, 0)

    def correlated(self, contrast: float) -> np.ndarray | None:
        """The noise's power at each frequency, or None if all there is is white.

        `contrast` is the range of the first component, in the units of the power's root.
        """
        white = self.white()
        falling = self.level(MIDDLE, FINE) > 1.25 * self.level(FINE, 99)
        wide = self.band(1.5, MIDDLE)
        growth = self.next[:, wide].sum(axis=1) / (self.quietest[:, wide].sum(axis=1) + 1e-30)
        shares = np.interp(growth**0.5, _GROWTH, (1, 0))[:, None]
        tops = np.array([self._shoulder(power) for power in self.quietest])
        # A sensor's noise reaches brightness and colour alike, though it shows better in one.
        tops = np.maximum(tops, _SHARED * tops.max())
        if self.level(COARSE, MIDDLE)[0] > (_NEGLIGIBLE * contrast) ** 2:
            tops = np.maximum(tops, (_FAINT * contrast) ** 2)
        lift = ((self.next + 1e-30) / (self.quietest + 1e-30)) ** (_MAKE_UP * shares)
        noise = np.minimum(self.quietest * lift, tops[:, None]) * shares
        noise[:, 0] = noise[:, self.fineness == self.fineness[1:].min()].mean(axis=1)
        noise = np.maximum(noise, np.minimum(white[:, None], self.quietest))
        strong = np.median(noise[:, self.band(COARSE, MIDDLE)], axis=1) > 1.5 * white
        if not (falling & strong).any():
            return None
        return np.where(falling[:, None], noise, white[:, None])

    def _shoulder(self, power: np.ndarray) -> float:
        """The level at which the spectrum flattens, if it does so before its finest band."""
        bands = [band for edges in pairwise(_EDGES[:-1]) if (band := self.band(*edges)).any()]
        top = 0.0
        for low, high in pairwise(bands):
            fall = np.log((power[low].mean() + 1e-30) / (power[high].mean() + 1e-30)) / 2
            slope = fall / np.log(self.fineness[high].mean() / self.fineness[low].mean())
            level = min(np.quantile(power[low], 0.75), 1.6 * np.quantile(power[high], 0.9))
            top = max(top, _SHOULDER * level * np.interp(slope, _SLOPE, (1, 0)))
        return top


def texture_in_fine(fine: np.ndarray, middle: np.ndarray, error: float) -> np.ndarray:
    """How much of the fine band's power is texture, if the noise is white."""
    return np.maximum(middle - (1 + error) * fine, 0) * (TEXTURE_FALL / (1 - TEXTURE_FALL))


def _robust_mean(power: np.ndarray) -> np.ndarray:
    """Over patches. An edge that shows at one frequency alone can pass for a quiet patch."""
    mean = power.mean(axis=1, keepdims=True)
    for _ in range(4):
        # Squares of Gaussian values lose 2% to this limit.
        mean = np.minimum(power, 6.5 * mean).mean(axis=1, keepdims=True) / 0.98
    return mean[:, 0]
