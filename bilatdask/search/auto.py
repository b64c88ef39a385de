"""The method that needs no parameter. The command line loads this for its flags: keep it light."""

from collections.abc import Mapping, Sequence
from math import ceil
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.filters.base import AnyFilter, Filter
from bilatdask.filters.bilateral import Bilateral
from bilatdask.filters.dual_domain import DualDomain
from bilatdask.filters.impulse import ImpulseBilateral
from bilatdask.filters.noise.fit import sample_pass
from bilatdask.filters.noise.impulses import Impulses
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.filters.parameters import measured
from bilatdask.filters.registry import filter_class
from bilatdask.search.tune_climb import widest_sigma

if TYPE_CHECKING:
    from bilatdask.search.auto_choice import Choice

Effort = Literal["fast", "normal"]


class Auto(Filter):
    """Measures the noise, then picks the method and parameters with the least estimated error."""

    name = "auto"

    effort: Effort = Field(
        default="normal", description="fast keeps to the plain bilateral filter."
    )
    chosen: AnyFilter | None = measured()
    model: NoiseModel | None = measured()
    impulses: Impulses | None = measured()
    error: float | None = measured()

    @classmethod
    def of(cls, choice: "Choice", effort: Effort = "normal") -> "Auto":
        return cls(effort=effort, **vars(choice))

    def halo(self, frame: Frame) -> tuple[int, ...]:
        if self.chosen is not None:
            return self.chosen.halo(frame)
        halos = [(ceil(2.5 * widest_sigma(frame)),) * frame.ndim]
        if self.effort != "fast":
            sigma = widest_sigma(frame)
            halos.append(DualDomain(patch=16).halo(frame))
            halos.append(ImpulseBilateral(finish="dual-domain").halo(frame))
            halos.append(ImpulseBilateral(sigma_spatial=sigma).halo(frame))
        return tuple(max(widths) for widths in zip(*halos, strict=True))

    def scratch(self, frame: Frame) -> float:
        costliest = Bilateral() if self.effort == "fast" else ImpulseBilateral()
        return (self.chosen or costliest).scratch(frame)

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        return () if self.chosen is not None else (sample_pass(frame, Auto._tuned),)

    def _tuned(self, blocks: Sequence[Block]) -> "Auto":
        from bilatdask.search.auto_choice import choose, choose_parameters

        if self.effort == "fast":
            return self.of(choose_parameters(blocks, Bilateral(), ()), self.effort)
        return self.of(choose(blocks), self.effort)

    def apply(self, block: Block) -> np.ndarray:
        assert self.chosen is not None, "settle the filter first"
        return self.chosen.apply(block)

    def found(self) -> str:
        """The noise, as a phrase."""
        assert self.model is not None and self.impulses is not None, "settle the filter first"
        if not self.impulses.share:
            return self.model.describe()
        rest = self.model.describe() if self.model.sigma else "no other noise"
        return f"{self.impulses.describe()}, and {rest}"

    def explain(self) -> list[str]:
        """What was found and chosen, in sentences."""
        if self.chosen is None:
            return []
        if self.chosen.parameters().get("radius") == 0:
            return [f"Found {self.found()}, so the image is left as it is."]
        left = f" An error of about {self.error:.2g} should remain." if self.error else ""
        flags = " ".join(as_flags(self.chosen.name, chosen_parameters(self.chosen)))
        return [f"Found {self.found()}.", f"Chose {self.chosen.name}.{left} To repeat: {flags}"]


def chosen_parameters(method: Filter) -> dict[str, Any]:
    """The parameters that differ from their defaults, and a bilateral filter's two sigmas."""
    fields = filter_class(method.name).parameter_fields()
    values = method.parameters()
    return {
        key: value
        for key, value in values.items()
        if key not in fields
        or value != fields[key].default
        or (key == "sigma_spatial" and "sigma_range" in values)
    }


def as_flags(method: str, parameters: Mapping[str, Any]) -> list[str]:
    """The words of a command line."""
    words = ["--method", method]
    for key, value in parameters.items():
        words.append("--" + key.replace("_", "-"))
        if key != "stabilize":
            words.append(",".join(map(_text, value)) if isinstance(value, list) else _text(value))
    return words


def _text(value: Any) -> str:
    return str(value).removesuffix(".0")
