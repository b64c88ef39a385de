"""`bd.tune`: the best method and parameters, from the noisy image alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from bilatdask.arrays.image import Image, split_options
from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.errors import InputError
from bilatdask.filters.base import Filter
from bilatdask.filters.noise.fit import sample_pass
from bilatdask.filters.registry import make_filter
from bilatdask.search.auto import Auto, as_flags, chosen_parameters
from bilatdask.search.auto_choice import choose_parameters


@dataclass(frozen=True)
class Tuning:
    """What `tune` found. `denoise(image, result.method, **result.parameters)` applies it."""

    method: str
    parameters: dict[str, Any]
    noise: str  # What was found, in words.
    sigma: float  # The noise's deviation at a typical pixel, impulses apart.
    error: float | None  # The root mean square error that should remain, if it can be told.
    channels: tuple["Tuning", ...] = ()  # One for each acquisition channel, if there are several.

    @property
    def flags(self) -> list[str]:
        """The words that make `bilatdask denoise` do the same."""
        return as_flags(self.method, self.parameters)

    def to_dict(self) -> dict[str, Any]:
        found = {**vars(self), "channels": [one.to_dict() for one in self.channels]}
        return {key: value for key, value in found.items() if value != []}

    def __str__(self) -> str:
        if self.channels:
            each = (f"Channel {i}: {one}" for i, one in enumerate(self.channels))
            return "\n".join(text.replace("\n", " ") for text in each)
        if self.parameters.get("radius") == 0:
            return f"Found {self.noise}.\nThe image is best left as it is."
        settings = ", ".join(f"{key}={value}" for key, value in self.parameters.items())
        left = f" An error of about {self.error:.2g} should remain." if self.error else ""
        return f"Found {self.noise}.\nChose {self.method}{f' ({settings})' * bool(settings)}.{left}"


def tune(image: Any, method: str | Filter | None = None, **options: Any) -> Tuning:
    """Find the method and parameters that leave the least error, with no clean image.

    It fits a model of the noise to a fixed sample of about a million pixels, and scores candidates
    there by Stein's unbiased risk estimate. So its cost does not grow with the image, and its
    answer does not depend on chunks or workers. Of a lazy image, the sample is computed at once.

    Parameters
    ----------
    image : NumPy array, Dask array or xarray.DataArray
    method : str, optional
        Tune only this method's parameters. By default, choose as `auto` does.
    **options
        `effort="fast"` keeps the choice to the plain bilateral filter. With a method, any of its
        parameters to hold fixed. `channel_axis`, `axes`, `mode` and `nodata` are as for `denoise`.

    Returns
    -------
    Tuning
        With `.method` and `.parameters`; print it for an account in words. Acquisition channels
        are tuned apart, in `.channels`; `.parameters` then has only what they agree on.

    Examples
    --------
    >>> import numpy as np
    >>> noisy = np.random.default_rng(0).normal(100, 5, (200, 200))
    >>> result = tune(noisy, "bilateral")
    >>> result.method, round(result.sigma), sorted(result.parameters)
    ('bilateral', 5, ['sigma_range', 'sigma_spatial'])
    """
    common, parameters = split_options(options)
    request = Request.of(method, parameters)
    wrapped = Image.of(image, **common)
    settled = wrapped.measure(request.passes(wrapped.layout.frame), request.method)
    return request.result(settled.compute() if wrapped.lazy else settled)


@dataclass(frozen=True)
class Request:
    """What to tune. Its passes turn `method` into a settled `Auto` for each group."""

    method: Filter
    fixed: tuple[str, ...]

    @classmethod
    def of(cls, method: str | Filter | None, parameters: dict[str, Any]) -> "Request":
        if "guide" in parameters:
            raise InputError("tune takes no guide. To compare guided filters, use sweep.")
        given = chosen_parameters(method) if isinstance(method, Filter) else {}
        given |= {key: value for key, value in parameters.items() if value is not None}
        return cls(make_filter(method, **parameters), tuple(given))

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        self.method.check(frame)
        if isinstance(self.method, Auto):
            return self.method.passes(frame)
        return (sample_pass(frame, partial(_tuned, self.fixed)),)

    def result(self, settled: Sequence[Auto]) -> Tuning:
        each = tuple(map(self._of_one, settled))
        if len(each) == 1:
            return each[0]
        method, first = self.method.name, each[0]
        shared = {
            key: value
            for key, value in first.parameters.items()
            if all(one.parameters.get(key) == value for one in each)
        }
        if isinstance(self.method, Auto):  # Only it can treat each channel differently.
            shared = chosen_parameters(self.method)
        sigma = (sum(one.sigma**2 for one in each) / len(each)) ** 0.5
        return Tuning(method, shared, "noise that differs by channel", sigma, None, each)

    def _of_one(self, auto: Auto) -> Tuning:
        assert auto.chosen is not None and auto.model is not None
        held = {k: v for k, v in auto.chosen.parameters().items() if k in self.fixed}
        parameters = held | chosen_parameters(auto.chosen)
        return Tuning(auto.chosen.name, parameters, auto.found(), auto.model.sigma, auto.error)


def _tuned(fixed: tuple[str, ...], method: Filter, blocks: list[Block]) -> Auto:
    return Auto.of(choose_parameters(blocks, method, fixed))
