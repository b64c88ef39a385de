"""Any filter, applied on a scale on which the noise is the same at every brightness."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from pydantic import TypeAdapter, ValidationError

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.errors import InputError
from bilatdask.filters.base import AnyFilter, Filter
from bilatdask.filters.noise.fit import model_pass
from bilatdask.filters.noise.model import NoiseModel
from bilatdask.filters.noise.stabilizer import stabilizer
from bilatdask.filters.parameters import measured


def with_stabilization(inner: Filter, stabilize: Any) -> Filter:
    """`stabilize` is a yes or no, or the noise model that `Stabilized.to_dict` stored."""
    if isinstance(inner, Stabilized):
        inner = inner.inner
    if isinstance(stabilize, dict | NoiseModel):
        return Stabilized(inner=inner, model=stabilize)  # type: ignore[arg-type]
    try:
        wanted = TypeAdapter(bool).validate_python(stabilize)
    except ValidationError:
        raise InputError(f"stabilize must be true or false, got {stabilize!r}.") from None
    if wanted and inner.name == "auto":
        raise InputError(
            "Method 'auto' already allows for noise that depends on brightness. "
            "Leave stabilize out, or name another method."
        )
    return Stabilized(inner=inner) if wanted else inner


class Stabilized(Filter):
    """It goes by its inner filter's name and parameters, with `stabilize` as one more.

    The scale is stretched so that the noise everywhere is what it was at a typical pixel, so the
    inner filter's levels keep their size.
    """

    inner: AnyFilter
    model: NoiseModel | None = measured()

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    def check(self, frame: Frame) -> None:
        self.inner.check(frame)

    def halo(self, frame: Frame) -> tuple[int, ...]:
        return self.inner.halo(frame)

    def alignment(self, frame: Frame) -> tuple[int, ...]:
        return self.inner.alignment(frame)

    def scratch(self, frame: Frame) -> float:
        return 4 + self.inner.scratch(frame)

    def replace(self, **changes: Any) -> Self:
        stabilize = changes.pop("stabilize", self.model or True)
        return with_stabilization(self.inner.replace(**changes), stabilize)  # type: ignore[return-value]

    def parameters(self) -> dict[str, Any]:
        return {**self.inner.parameters(), "stabilize": True}

    def to_dict(self) -> dict[str, Any]:
        stored = self.model.model_dump(mode="json", exclude_none=True) if self.model else True
        return {**self.inner.to_dict(), "stabilize": stored}

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        first = () if self.model else (model_pass(frame, Stabilized._with_model),)
        return first + tuple(
            Pass(partial(_measure, one), one.combine, partial(_settle, one), one.halo, one.sample)
            for one in self.inner.passes(frame)
        )

    def _with_model(self, model: NoiseModel) -> "Stabilized":
        return Stabilized(inner=self.inner, model=model)

    def _uneven(self) -> list[tuple[int, Any]]:
        assert self.model is not None, "settle the filter first"
        curves = enumerate(self.model.curves)
        return [(index, stabilizer(curve)) for index, curve in curves if curve.kind != "gaussian"]

    def stabilized(self, block: Block) -> Block:
        """The block as the inner filter gets it."""
        if not self._uneven():
            return block
        data = block.data.astype(block.frame.working)
        if block.holes is not None:
            data[:, block.holes] = np.nan
        for index, scale in self._uneven():
            data[index] = scale.forward(data[index])
        return replace(block, data=data, frame=replace(block.frame, nodata=None))

    def apply(self, block: Block) -> np.ndarray:
        even = self.stabilized(block)
        out = self.inner.apply(even)
        if even is not block:
            out = out.astype(np.result_type(out, block.frame.working))
        for index, scale in self._uneven():
            # The inverse allows for noise that was averaged. Where none was, it must not.
            untouched = out[index] == even.values[index]
            out[index] = np.where(untouched, block.values[index], scale.inverse(out[index]))
        return out


def _measure(inner: Pass, state: Stabilized, block: Block) -> Any:
    return inner.measure(state.inner, state.stabilized(block))


def _settle(inner: Pass, state: Stabilized, total: Any) -> Stabilized:
    return Stabilized(inner=inner.settle(state.inner, total), model=state.model)
