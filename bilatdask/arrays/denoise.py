"""The functions that users filter arrays with."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bilatdask.arrays.filtering import filter_image
from bilatdask.arrays.image import Image, split_options
from bilatdask.filters.base import Filter
from bilatdask.filters.registry import make_filter


def denoise(image: Any, method: str | Filter | None = None, **options: Any) -> Any:
    """Remove noise from an image with any method.

    Parameters
    ----------
    image : NumPy array, Dask array or xarray.DataArray
        The result is of the same kind and shape. A Dask array stays lazy.
    method : str, optional
        One of `bilatdask methods`. By default `auto`, or `bilateral` if parameters are given.
    **options
        The method's parameters, in the image's own units, and the common options:

        - `channel_axis`: the axis of colour samples, which share one weight.
        - `axes`: the axes to filter; the others are independent planes.
        - `mode`: the border: mirror (default), reflect, nearest, wrap, constant or ignore.
        - `nodata`: a value that marks holes. Holes, NaN and infinities have no weight.
        - `dtype`: the result's. By default the image's, rounded to nearest and clipped.

    Examples
    --------
    >>> denoise(np.array([[10, 12, 200, 202]], np.uint8), sigma_range=20)
    array([[ 11,  11, 201, 201]], dtype=uint8)
    """
    wrapped, chosen = _prepare(image, method, options)
    return wrapped.like_input(filter_image(wrapped, chosen))


def bilateral(
    image: Any,
    *,
    sigma_spatial: float | str | Sequence[float | str] = 1.8,
    sigma_range: float | None = None,
    radius: int | Sequence[int] | None = None,
    window: str = "disc",
    color_distance: str = "l2",
    guide: Any = None,
    iterations: int = 1,
    center_weight: float = 1.0,
    **common: Any,
) -> Any:
    """The exact bilateral filter of Tomasi and Manduchi, bit-identical at any chunking.

    Each pixel p becomes the mean of its window, weighted by
    exp(-|p - q|^2 / 2 sigma_spatial^2 - d^2 / 2 sigma_range^2), d being a difference of values.

    Parameters
    ----------
    image : NumPy array, Dask array or xarray.DataArray
    sigma_spatial : float, str, or one for each filtered axis
        In pixels, or with a unit such as "0.5um" if the image states its spacing.
    sigma_range : float, optional
        In the image's own units (the guide's, if given). By default 1.95 x the estimated noise.
    radius : int, or one for each filtered axis, optional
        By default ceil(2.5 * sigma_spatial).
    window : "disc" or "square"
    color_distance : "l2" or "l1"
        d for colour: Euclidean, or the sum of absolute differences as in OpenCV.
    guide : array, optional
        The image that d is taken from. It may have another number of colour samples.
    iterations : int
        Repeats the filter, without rounding in between.
    center_weight : float
        The weight of the pixel itself; 0 leaves it out.
    **common
        `channel_axis`, `axes`, `mode`, `nodata` and `dtype`, as for `denoise`.

    Examples
    --------
    >>> bilateral(np.array([[1, 3, -9999, 5]]), sigma_range=1e3, radius=1, nodata=-9999)
    array([[    2,     3, -9999,     5]])
    """
    return denoise(
        image,
        "bilateral",
        sigma_spatial=sigma_spatial,
        sigma_range=sigma_range,
        radius=radius,
        window=window,
        color_distance=color_distance,
        guide=guide,
        iterations=iterations,
        center_weight=center_weight,
        **common,
    )


def separate(image: Any, method: str | Filter = "bilateral", **options: Any) -> tuple[Any, Any]:
    """Split an image into its filtered base and the signed residual, which add up to it.

    The base is what `denoise` gives. The residual has a dtype wide enough for any difference
    (int16 for uint8), and is 0 at holes.

    Examples
    --------
    >>> base, residual = separate(np.array([[10, 12, 200, 202]], np.uint8), sigma_range=20)
    >>> residual
    array([[-1,  1, -1,  1]], dtype=int16)
    """
    wrapped, chosen = _prepare(image, method, options)
    base = filter_image(wrapped, chosen)
    if wrapped.lazy:
        import dask.array as da

        dtype = residual_dtype(wrapped.data.dtype, base.dtype)
        rest = da.map_blocks(residual, wrapped.data, base, dtype=dtype)
    else:
        rest = residual(wrapped.data, base)
    rest = wrapped.like_input(rest)
    for marker in ("nodata", "_FillValue"):  # The residual has no holes, and 0 is a real value.
        getattr(rest, "attrs", {}).pop(marker, None)
    return wrapped.like_input(base), rest


def residual_dtype(image: np.dtype, base: np.dtype) -> np.dtype:
    """The dtype that holds image - base."""
    common = np.result_type(image, base)
    if common.kind == "f":
        return np.result_type(common, np.float32)
    return np.dtype(f"i{min(2 * common.itemsize, 8)}")


def residual(image: np.ndarray, base: np.ndarray) -> np.ndarray:
    """image - base, and 0 where the image is NaN or infinite."""
    dtype = residual_dtype(image.dtype, base.dtype)
    out = np.zeros(image.shape, dtype)
    return np.subtract(image, base, out, dtype=dtype, casting="unsafe", where=np.isfinite(image))


def _prepare(image: Any, method: Any, options: dict[str, Any]) -> tuple[Image, Filter]:
    common, parameters = split_options(options)
    guide = parameters.pop("guide", None)
    if method is None and guide is not None:
        method = "bilateral"
    chosen = make_filter(method, **parameters)
    return Image.of(image, guide=guide, **common), chosen
