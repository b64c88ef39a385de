"""Finding the best parameters of one method, by walking downhill from its defaults."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from bilatdask.chunked.frame import Frame
from bilatdask.errors import InputError
from bilatdask.filters.base import Filter

_MOST_TRIALS = 80
# In noise deviations, for parameters in the image's units.
_LEVELS = {
    "sigma_range": (0.1, 2.5, 60),
    "threshold": (0.1, 3, 60),
    "h": (0.05, 0.7, 10),
}
# (least, most), for those that start from the method's default.
_FACTORS = {
    "strength": (0.3, 3),
    "noise_factor": (0.2, 20),
    "threshold": (0.2, 20),
    "k": (0.03, 30),
}


@dataclass(frozen=True)
class Knob:
    """A parameter that can be turned: by a factor, or by one if it starts as an int."""

    least: float
    start: float
    most: float

    def at(self, octaves: float) -> float:
        if isinstance(self.start, int):
            return int(min(max(self.start + round(2 * octaves), self.least), self.most))
        return float(f"{min(max(self.start * 2**octaves, self.least), self.most):.3g}")


def widest_sigma(frame: Frame) -> float:
    """The largest sigma_spatial tried. More costs much, and gains next to nothing."""
    return 2.0 if sum(size > 1 for size in frame.shape) == 3 else 4.0


def knobs_of(method: type[Filter], frame: Frame, noise: float) -> dict[str, Knob]:
    """The parameters of a method that decide how much it smooths."""
    defaults = {key: field.default for key, field in method.parameter_fields().items()}
    found = {}
    for key, default in defaults.items():
        if key in _LEVELS and default is None:
            scale = noise * (frame.channels**0.5 if key == "sigma_range" else 1)
            found[key] = Knob(*(float(scale * level) for level in _LEVELS[key]))
        elif key in _FACTORS and isinstance(default, float):
            found[key] = Knob(_FACTORS[key][0], default, _FACTORS[key][1])
        elif key == "sigma_spatial":
            most = widest_sigma(frame)
            found[key] = Knob(0.3, most**0.25, most)
        elif key == "levels" or (key == "radius" and isinstance(default, int)):
            found[key] = Knob(1, default, 5 if frame.ndim < 3 else 3)
        elif key == "sigma_noise" and "levels" in defaults:
            found[key] = Knob(0.3 * noise, float(noise), 3 * noise)
    return found


def climb(
    error: Callable[[dict[str, Any]], float],
    knobs: Mapping[str, Knob],
    steps: tuple[float, ...] = (0.5, 0.25, 0.125),
) -> tuple[dict[str, Any], float]:
    """The values with the least error, and that error. `steps` are in octaves."""
    known: dict[tuple[float, ...], float] = {}

    def values(point: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(knob.at(octaves) for knob, octaves in zip(knobs.values(), point, strict=True))

    def tried(point: tuple[float, ...]) -> float:
        key = values(point)
        if key not in known and len(known) < _MOST_TRIALS:
            try:
                known[key] = error(dict(zip(knobs, key, strict=True)))
            except InputError:  # Such as a radius too small for a parameter that the user fixed.
                if not known:
                    raise
                known[key] = float("inf")
        return known.get(key, float("inf"))

    # Width and strength trade against each other, so the valley runs along a diagonal.
    moves = [move for move in product((1, -1, 0), repeat=len(knobs)) if _useful(move)]
    moves.sort(key=lambda move: sum(map(abs, move)))
    best = (0.0,) * len(knobs)
    tried(best)
    for step in steps:
        moved = True
        while moved:
            moved = False
            for move in moves:
                while tried(near := _moved(best, move, step)) < tried(best):
                    best, moved = near, True
    return dict(zip(knobs, values(best), strict=True)), tried(best)


def _useful(move: tuple[int, ...]) -> bool:
    return sorted(filter(None, move)) in ([1], [-1], [-1, 1])


def _moved(point: tuple[float, ...], move: tuple[int, ...], step: float) -> tuple[float, ...]:
    return tuple(octaves + step * sign for octaves, sign in zip(point, move, strict=True))
