"""The keys that say how to read an image, which every job on images has."""

import os
import re
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from bilatdask.batch.job import Job
from bilatdask.batch.table import Whole
from bilatdask.chunked.layout import Layout
from bilatdask.errors import InputError
from bilatdask.formats import ImageInfo, Source, open_source
from bilatdask.formats.listing import is_pattern
from bilatdask.formats.registry import ZARR, format_by_name, is_zarr_folder
from bilatdask.formats.storage import is_remote, normal_path


def _axis(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("must be an axis's name or number")
    return value


def _names(value: Any) -> Any:
    return value if isinstance(value, str | list | tuple | None) else (value,)


def _chunks(value: Any) -> Any:
    if isinstance(value, str):
        return re.split(r"\s*[,x]\s*", value.strip())
    return value if isinstance(value, list | tuple | None) else (value,)


def _dtype(value: Any) -> str | None:
    try:
        if value is None or np.dtype(value).kind in "iuf":
            return value and np.dtype(value).name
    except (TypeError, ValueError, SyntaxError):
        pass
    raise ValueError("must be an integer or float type, such as uint16 or float32")


def _suffix(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    suffix = "." + value.strip().lstrip(".")
    entry = format_by_name(suffix)
    if not (entry and entry.writer and re.fullmatch(r"[\w.]+", suffix)):
        raise ValueError("must be the ending of a format, such as png, tif or ome.zarr")
    return suffix


Axis = Annotated[int | str, BeforeValidator(_axis)]
Chunks = Annotated[
    tuple[Annotated[Whole, Field(ge=1)], ...] | None,
    BeforeValidator(_chunks),
    Field(description="Give one size, one for each filtered axis, or one for each axis."),
]
Dtype = Annotated[str | None, BeforeValidator(_dtype)]
Suffix = Annotated[str | None, BeforeValidator(_suffix)]


def is_collection(path: str) -> bool:
    """Whether a path is a glob, or a folder that is no Zarr store."""
    path = normal_path(path)
    if is_remote(path):
        return False
    is_store = format_by_name(path) is ZARR or is_zarr_folder(path)
    return is_pattern(path) or (os.path.isdir(path) and not is_store)


def chunks_for(
    given: tuple[int, ...] | None, info: ImageInfo, layout: Layout
) -> tuple[int, ...] | None:
    """`chunks` for every axis, from one size, or one for each filtered axis."""
    if given is None or len(given) == info.ndim:
        return given
    if len(given) not in (1, len(layout.axes)):
        filtered = ", ".join(info.dims[axis] for axis in layout.axes)
        raise InputError(
            f"chunks has {len(given)} sizes, {given}. Give one size, one for each filtered axis "
            f"({filtered}), or one for each axis ({', '.join(info.dims)})."
        )
    sizes = layout.spread(given * (len(layout.axes) // len(given)), elsewhere=1)
    return tuple(
        n if axis == layout.channel_axis else sizes[axis] for axis, n in enumerate(info.shape)
    )


class ImageKeys(Job):
    """A job that reads images. The keys are the flags of the same names."""

    dims: str | tuple[str, ...] | None = Field(
        default=None, description="It names the axes: 'zyx'."
    )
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

    def is_many(self, path: str) -> bool:
        """Whether a path is a data set of many images."""
        return not self.stack and is_collection(path)

    def open(self, path: str, *, guided: bool = False) -> tuple[Source, Layout]:
        """An image's metadata, and the roles that these keys give its axes."""
        numbered = str(self.channel_axis).removeprefix("-").isdecimal()
        channel = int(self.channel_axis or 0) if numbered else None
        source = open_source(path, **self.reading(), channel_axis=channel)
        return source, source.info.layout(guided=guided, **self.common())

    def _set(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name, None) for name in names}
        return {
            key: value for key, value in values.items() if not (value is None or value is False)
        }
