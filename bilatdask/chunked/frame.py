"""What a filter knows of the whole image."""

import re
from dataclasses import dataclass

import numpy as np

from bilatdask.errors import InputError, suggest

MODES = ("mirror", "reflect", "nearest", "wrap", "constant", "ignore")

_PREFIXES = {"pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3, "centi": 1e-2, "kilo": 1e3}
METRES = {
    "pm": 1e-12,
    "a": 1e-10,
    "å": 1e-10,
    "angstrom": 1e-10,
    "nm": 1e-9,
    "mm": 1e-3,
    "um": 1e-6,
    "\N{MICRO SIGN}m": 1e-6,
    "\N{GREEK SMALL LETTER MU}m": 1e-6,
    "micron": 1e-6,
    "cm": 1e-2,
    "m": 1.0,
    "km": 1e3,
    "inch": 0.0254,
    "ft": 0.3048,
    "foot": 0.3048,
    **{p + m: size for p, size in {**_PREFIXES, "": 1.0}.items() for m in ("meter", "metre")},
}

Length = float | str


def metres(unit: str | None) -> float | None:
    """The size of a unit of length, or None if it is none that we know."""
    word = (unit or "").strip().lower()
    return METRES.get(word) or (METRES.get(word[:-1]) if len(word) > 4 else None)


def split_length(text: str) -> tuple[float, str]:
    """'0.5 um' as (0.5, 'um'). Raises ValueError if it does not start with a number."""
    match = re.fullmatch(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*([^\W\d]*)\s*", text)
    if not match:
        raise ValueError(text)
    return float(match[1]), match[2]


@dataclass(frozen=True)
class Frame:
    """The filtered axes of an image, and the rules for its borders and missing pixels."""

    shape: tuple[int, ...]
    dtype: np.dtype
    channels: int = 1
    mode: str = "mirror"
    nodata: float | None = None
    spacing: tuple[float, ...] | None = None
    units: tuple[str | None, ...] | None = None
    guided: bool = False

    def __post_init__(self) -> None:
        if self.mode not in MODES:
            raise InputError(f"mode {self.mode!r} is unknown. {suggest(self.mode, MODES)}")

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def working(self) -> np.dtype:
        """The float type that holds every value of the image: what filters compute in."""
        return np.promote_types("f8" if self.dtype.itemsize > 4 else self.dtype, "f4")

    def per_axis(self, name: str, value: object) -> tuple:
        """One value for each filtered axis, from one or several."""
        if not isinstance(value, tuple):
            return (value,) * self.ndim
        if len(value) != self.ndim:
            raise InputError(
                f"{name} has {len(value)} values, {value}, but {self.ndim} axes are filtered. "
                "Give one number, or one for each filtered axis."
            )
        return value

    def in_pixels(self, name: str, length: Length | tuple[Length, ...]) -> tuple[float, ...]:
        """A length in pixels of each axis.

        A single number counts pixels of the finest axis. Text such as '0.5um' is physical.
        """
        if isinstance(length, int | float):
            sizes = self._comparable_spacing()
            return tuple(length * (min(sizes) / size) for size in sizes)
        return tuple(
            self._physical(name, value, axis) if isinstance(value, str) else float(value)
            for axis, value in enumerate(self.per_axis(name, length))
        )

    def _comparable_spacing(self) -> tuple[float, ...]:
        units = self.units or (None,) * self.ndim
        if self.spacing and len(set(units)) == 1:
            return self.spacing
        scales = [scale for unit in units if (scale := metres(unit))]
        if self.spacing and len(scales) == self.ndim:
            return tuple(size * scale for size, scale in zip(self.spacing, scales, strict=True))
        return (1.0,) * self.ndim

    def _physical(self, name: str, text: str, axis: int) -> float:
        number, unit = split_length(text)
        wanted, stored = metres(unit), metres(self.units[axis]) if self.units else None
        if not (self.spacing and wanted and stored):
            raise InputError(
                f"{name} is {text!r}, but the image does not state its pixel size in a unit of "
                "length for every filtered axis. Give it in pixels."
            )
        # Rounded, so that 0.6um at 0.3um a pixel is 2 and does not gain a pixel of radius.
        return float(f"{number * wanted / (self.spacing[axis] * stored):.12g}")
