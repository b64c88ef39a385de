"""The keys that say how to read an image, which every job on images has."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from bilatdask.batch.job import Job
from bilatdask.batch.table import Whole


def _axis(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("must be an axis's name or number")
    return value


def _names(value: Any) -> Any:
    return value if isinstance(value, str | list | tuple | None) else (value,)


Axis = Annotated[int | str, BeforeValidator(_axis)]


class ImageKeys(Job):
    """A job that reads images. The keys are the flags of the same names."""

    dims: str | tuple[str, ...] | None = Field(None, description="It names the axes: 'zyx'.")
    variable: str | None = None
    series: Whole | None = None
    level: Whole | None = None
    stack: bool = False
    axes: Annotated[tuple[Axis, ...] | str | None, BeforeValidator(_names)] = None
    channel_axis: Axis | None = None
    nodata: float | None = None

    def reading(self) -> dict[str, Any]:
        """The options of `open_source` that are set."""
        return self._set("dims", "variable", "series", "level", "stack")

    def common(self) -> dict[str, Any]:
        """The options of `lay_out` that are set."""
        return self._set("axes", "channel_axis", "nodata", "mode", "dtype")

    def _set(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name, None) for name in names}
        return {key: value for key, value in values.items() if not (value is None or value is False)}
