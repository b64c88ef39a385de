"""A user's array with the roles of its axes, whichever library it comes from."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from bilatdask.chunked.layout import Layout, lay_out
from bilatdask.chunked.passes import Pass, run_passes
from bilatdask.errors import InputError, suggest

COMMON = ("channel_axis", "axes", "mode", "nodata", "dtype")


def _is(value: object, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller does not use."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_lazy(value: object) -> bool:
    return _is(value, "dask.array", "Array")


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Keyword arguments as (the common options, the rest)."""
    common = {key: value for key, value in options.items() if key in COMMON}
    return common, {key: value for key, value in options.items() if key not in COMMON}


def bare(image: Any, name: str = "image") -> Any:
    """The NumPy or Dask array behind anything that users pass as an image."""
    if isinstance(image, str | PathLike):
        raise InputError(f"{name} is the path {str(image)!r}, not an array. Open it with bd.open.")
    if _is(image, "xarray", "Dataset"):
        raise InputError(f"{name} is a Dataset. Choose one of its variables: {list(image)}.")
    if _is(image, "xarray", "DataArray"):
        image = image.data
    if _is(image, "zarr", "Array"):
        import dask.array as da

        return da.from_array(image, chunks=image.shards or image.chunks, name=False)
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        raise InputError(
            f"{name} is a masked array, whose mask would be lost. "
            f"Pass {name}.filled(value) with nodata=value."
        )
    return image if is_lazy(image) else np.asarray(image)


@dataclass(frozen=True, eq=False)
class Image:
    """Build it with `Image.of`."""

    data: Any  # A NumPy or Dask array of layout.shape.
    layout: Layout
    guide: Any = None  # Like data, but for its number of colour samples.
    original: Any = None

    @classmethod
    def of(cls, image: Any, *, guide: Any = None, **common: Any) -> "Image":
        """Check an image, and a guide for it, against the common options."""
        for key in common.keys() - set(COMMON):
            raise InputError(f"There is no option {key!r}. {suggest(key, COMMON)}")
        data = bare(image)
        if _is(image, "xarray", "DataArray"):
            attrs = image.attrs
            if common.get("nodata") is None:
                common["nodata"] = attrs.get("nodata", attrs.get("_FillValue"))
            common.update(dims=image.dims, alpha=attrs.get("alpha") is True)
            if isinstance(attrs.get("spacing"), dict):
                common.update(spacing=attrs["spacing"], units=attrs.get("spacing_units"))
            if _is(guide, "xarray", "DataArray") and set(guide.dims) == set(image.dims):
                guide = guide.transpose(*image.dims)
        layout = lay_out(data.shape, data.dtype, guided=guide is not None, **common)
        plain = cls(data, layout, original=image)
        return plain if guide is None else plain._guided(bare(guide, "guide"))

    @property
    def lazy(self) -> bool:
        return is_lazy(self.data)

    def _guided(self, guide: Any) -> "Image":
        data, layout = self.data, self.layout
        if guide.dtype.kind not in "biuf":
            raise InputError(f"guide has dtype {guide.dtype}. Give an array of real numbers.")
        given, channel = guide.shape, layout.channel_axis
        if channel is None and guide.ndim == data.ndim + 1:  # A colour guide for a grey image.
            channel, data = data.ndim, data[..., None]
            layout = replace(layout, shape=data.shape, channel_axis=channel)
        elif channel is not None and guide.ndim == data.ndim - 1:
            guide = guide[(slice(None),) * channel + (None,)]
        sizes = zip(guide.shape, data.shape, strict=False)
        matches = all(a == b or axis == channel for axis, (a, b) in enumerate(sizes))
        if guide.ndim != data.ndim or not matches or not guide.size:
            raise InputError(
                f"guide has shape {given} and the image {self.data.shape}. "
                "They must match, but for the number of colour samples."
            )
        if is_lazy(data) or is_lazy(guide):
            import dask.array as da

            data, guide = da.asarray(data), da.asarray(guide)
        return replace(self, data=data, layout=layout, guide=guide)

    def measure(self, passes: Sequence[Pass], state: Any) -> Any:
        """The state of each group after the passes: a tuple, or a Delayed for a lazy image."""
        if self.lazy:
            from bilatdask.chunked.lazy import lazy_passes

            return lazy_passes(passes, state, self.layout, self.data, self.guide)
        guide = None if self.guide is None else self.guide.__getitem__
        return run_passes(passes, state, self.layout, self.data.__getitem__, guide=guide)

    def like_input(self, result: Any) -> Any:
        """An array of layout.shape in the form that the user gave."""
        if result.ndim > np.ndim(self.original):
            result = result[..., 0]
        if not _is(self.original, "xarray", "DataArray"):
            return result
        labelled = self.original.copy(deep=False, data=result)
        if result.dtype != self.original.dtype:
            for packing in ("dtype", "scale_factor", "add_offset"):
                labelled.encoding.pop(packing, None)
        return labelled
