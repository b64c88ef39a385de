"""A filter is a value: frozen, validated parameters that know how to filter one block."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, PlainSerializer, ValidationError

from bilatdask.chunked.block import Block
from bilatdask.chunked.frame import Frame
from bilatdask.chunked.passes import Pass
from bilatdask.chunked.rounding import finish
from bilatdask.chunked.tiles import USUAL_SCRATCH
from bilatdask.errors import InputError, suggest


class Filter(BaseModel):
    """The base of every method. Its fields are the method's parameters, wherever users give them.

    A filter with `passes` is unsettled. They return one that has every whole-image statistic in
    its fields, and only that one filters blocks. The first line of a subclass's docstring is its
    summary in `bilatdask methods`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    name: ClassVar[str]
    takes_guide: ClassVar[bool] = False

    def __init__(self, **parameters: Any) -> None:
        try:
            super().__init__(**{key: _plain(value) for key, value in parameters.items()})
        except ValidationError as error:
            raise InputError(self._explain(error, parameters)) from None

    def halo(self, frame: Frame) -> tuple[int, ...]:
        """How far the result depends on the input, for each filtered axis, wherever a block starts.

        Settling never widens it. It raises InputError if the filter does not suit the image.
        """
        raise NotImplementedError

    def alignment(self, frame: Frame) -> tuple[int, ...]:
        """Blocks that start on multiples of this waste no work. Any others are still right."""
        return (1,) * frame.ndim

    def passes(self, frame: Frame) -> tuple[Pass, ...]:
        """The readings of the image that settle this filter, in order."""
        return ()

    def apply(self, block: Block) -> np.ndarray:
        """The filtered core as floats, of shape (channels, *block.shape). Holes may be anything."""
        raise NotImplementedError

    def write(self, block: Block, out: np.ndarray) -> None:
        """Store the filtered core in `out`: rounded to its dtype, and with holes unchanged."""
        finish(block, self.apply(block), out)

    def scratch(self, frame: Frame) -> float:
        """About how many float copies of a padded tile `apply` holds at once."""
        return USUAL_SCRATCH

    def check(self, frame: Frame) -> None:
        """Raise InputError, before any work, if the filter does not suit the image."""
        if frame.guided and not self.takes_guide:
            raise InputError(f"Method {self.name!r} takes no guide. Leave guide out.")
        self.halo(frame)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})

    @classmethod
    def parameter_fields(cls) -> dict[str, Any]:
        """The fields that users set: all but the measured statistics."""
        return {key: field for key, field in cls.model_fields.items() if field.repr}

    def parameters(self) -> dict[str, Any]:
        """The parameters that have a value, as JSON types. `denoise` accepts them."""
        return self.model_dump(mode="json", include=set(self.parameter_fields()), exclude_none=True)

    def to_dict(self) -> dict[str, Any]:
        """The whole filter, statistics included, as JSON types. `from_dict` is the inverse."""
        return {"method": self.name, **self.model_dump(mode="json", exclude_none=True)}

    @classmethod
    def _explain(cls, error: ValidationError, given: Mapping[str, Any]) -> str:
        problem = error.errors()[0]
        cause = problem.get("ctx", {}).get("error")
        if isinstance(cause, InputError) or not problem["loc"]:
            return str(cause)
        key, fields = str(problem["loc"][0]), cls.parameter_fields()
        if problem["type"] == "extra_forbidden":
            return f"Method {cls.name!r} has no parameter {key!r}. {suggest(key, fields)}"
        hint = cls.model_fields[key].description or ""
        if problem["type"] == "missing":
            return f"Method {cls.name!r} needs {key}. {hint}"
        rule = str(cause) if cause else problem["msg"].replace("Input should", "must")
        return f"{key} {rule}, got {_plain(given.get(key))!r}. {hint}".strip()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _revive(value: Any) -> Any:
    from bilatdask.filters.registry import from_dict

    return from_dict(value) if isinstance(value, Mapping) else value


# The type of a field that holds another filter.
AnyFilter = Annotated[Filter, BeforeValidator(_revive), PlainSerializer(Filter.to_dict)]
