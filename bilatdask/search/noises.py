"""The noise settings of a sweep."""

import re
from collections.abc import Mapping
from itertools import product
from math import prod
from typing import Any

from bilatdask import limits
from bilatdask.errors import InputError
from bilatdask.quality.noise_model import STRENGTHS, Noise
from bilatdask.search.values import read_values


def read_noises(given: Any, seed: int) -> dict[str, Noise]:
    """Every noise setting by its label, from one entry or a list of them.

    An entry has the arguments of `add_noise`, as a mapping or as text. Strengths and `seed` may be
    lists or ranges.

    >>> list(read_noises("gaussian:sigma=10,20", seed=0))
    ['gaussian sigma=10', 'gaussian sigma=20']
    """
    entries = given if isinstance(given, list | tuple) else [given]
    noises = list(dict.fromkeys(noise for entry in entries for noise in _expand(entry, seed)))
    if not noises:
        raise InputError("The list of noise settings is empty. Give one, or leave noise out.")
    varied = [key for key in ("seed", "clip", "scale") if len({vars(n)[key] for n in noises}) > 1]
    return {
        " ".join([noise.label, *(f"{key}={vars(noise)[key]}" for key in varied)]): noise
        for noise in noises
    }


def _expand(entry: Any, seed: int) -> list[Noise]:
    options = {"seed": seed, **(entry if isinstance(entry, Mapping) else _from_text(entry))}
    if "kind" not in options:
        raise InputError(f"The noise setting {entry} has no kind. Add one, such as 'gaussian'.")
    swept = {key: read_values(key, options[key]) for key in options if key in (*STRENGTHS, "seed")}
    if prod(map(len, swept.values())) > limits.MAX_SWEEP_VALUES:
        raise InputError(
            f"The noise has more than the limit of {limits.MAX_SWEEP_VALUES:,} settings. Use fewer."
        )
    return [
        Noise.of(**{**options, **dict(zip(swept, values, strict=True))})
        for values in product(*swept.values())
    ]


def _from_text(text: Any) -> dict[str, Any]:
    if not isinstance(text, str):
        raise InputError(
            f"A noise setting must be text such as 'gaussian:sigma=10,20', or a mapping with a "
            f"kind, got {text!r}."
        )
    words = re.split(r"[\s:]+(?=\w+=)|\s*\+\s*(?=[A-Za-z])", text.strip())
    options: dict[str, Any] = dict(word.split("=", 1) for word in words if "=" in word)
    if "clip" in options:
        options["clip"] = read_values("clip", options["clip"])[0]
    return {**options, "kind": "+".join(word for word in words if "=" not in word)}
