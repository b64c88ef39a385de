"""How names and numbers are written on pages and figures."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bilatdask.report.table import is_missing, printable

_HEADINGS = {
    "mse": "MSE",
    "psnr": "PSNR (dB)",
    "snr": "SNR (dB)",
    "ssim": "SSIM",
    "iqi": "IQI",
    "sure": "Estimated MSE",
    "masked": "Masked loss",
    "seconds": "Time (s)",
    "data_range": "Data range",
    "pixels": "Pixels",
}
_DECIMALS = {"psnr": 2, "snr": 2, "ssim": 4, "iqi": 4}
_DIGITS = {"mse": 4, "sure": 4, "masked": 4, "seconds": 3}
_LONGEST = 400


def heading(key: str) -> str:
    return _HEADINGS.get(key, key)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def shown(value: Any, key: str = "") -> str:
    """A value as text. `key` names its column, which decides the digits of a score."""
    if is_missing(value):
        return "\N{EN DASH}"
    if isinstance(value, Mapping):
        value = ", ".join(f"{name}={shown(item)}" for name, item in value.items())
    elif isinstance(value, list | tuple):
        value = ", ".join(shown(item) for item in value)
    if not is_number(value):
        return shortened(printable(value), _LONGEST)
    if math.isinf(value):
        return "\N{INFINITY}" if value > 0 else "-\N{INFINITY}"
    if key in _DECIMALS:
        return f"{value:.{_DECIMALS[key]}f}"
    if isinstance(value, int | np.integer) or 1000 <= abs(value) < 1e12:
        return f"{value:,.0f}" if abs(value) >= 100_000 or key == "pixels" else f"{value:.0f}"
    if key in _DIGITS and value:  # With trailing zeros, so that a column lines up.
        return f"{value:#.{_DIGITS[key]}g}".rstrip(".")
    return f"{value:.4g}"


def shortened(text: str, length: int) -> str:
    """Text without its middle, if it is too long: the two ends of a path say the most."""
    if len(text) <= length:
        return text
    return f"{text[: length // 2]}\N{HORIZONTAL ELLIPSIS}{text[-(length // 2 - 1) :]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
