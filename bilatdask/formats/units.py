"""The many spellings of units of length and time."""

import math

from bilatdask.chunked.frame import metres

# Ours -> its size, its name in OME-Zarr, and its symbol in OME-XML.
_LENGTHS = {
    "pm": (1e-12, "picometer", "pm"),
    "angstrom": (1e-10, "angstrom", "Å"),
    "nm": (1e-9, "nanometer", "nm"),
    "um": (1e-6, "micrometer", "\N{MICRO SIGN}m"),
    "mm": (1e-3, "millimeter", "mm"),
    "cm": (1e-2, "centimeter", "cm"),
    "inch": (0.0254, "inch", "in"),
    "ft": (0.3048, "foot", "ft"),
    "m": (1.0, "meter", "m"),
    "km": (1e3, "kilometer", "km"),
}
_TIMES = {
    "ns": (1e-9, "nanosecond", "ns"),
    "us": (1e-6, "microsecond", "\N{MICRO SIGN}s"),
    "ms": (1e-3, "millisecond", "ms"),
    "s": (1.0, "second", "s"),
    "min": (60.0, "minute", "min"),
    "h": (3600.0, "hour", "h"),
    "d": (86400.0, "day", "d"),
}
_ALL = _LENGTHS | _TIMES
_SPELLINGS = {word: unit for unit, (_, *words) in _ALL.items() for word in (unit, *words)}
_SPELLINGS |= {"sec": "s", "msec": "ms", "usec": "us", "hr": "h", "\\u00B5m": "um"}


def short(unit: object) -> str:
    """Our spelling of a unit, such as `um`. An unknown one stays as it is, and pixels are none."""
    word = str(unit or "").strip()
    if word.lower() in ("pixel", "pixels", "unknown", "reference frame"):
        return ""
    if word in _SPELLINGS:
        return _SPELLINGS[word]
    size = metres(word) or 0.0
    return next((name for name, row in _LENGTHS.items() if math.isclose(row[0], size)), word)


def ngff_name(unit: str | None) -> str | None:
    return _ALL[unit][1] if unit in _ALL else None


def ome_symbol(unit: str | None) -> str | None:
    return _ALL[unit][2] if unit in _ALL else None


def convert(value: float, unit: str | None, wanted: str | None) -> float | None:
    """A length or a time in another unit; None if the two are not of one known kind."""
    for table in (_LENGTHS, _TIMES):
        if unit in table and wanted in table:
            return float(f"{value * table[unit][0] / table[wanted][0]:.15g}")
    return None
