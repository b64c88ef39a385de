"""Seeded noise for any array."""

from typing import Any

import numpy as np

from bilatdask.arrays.image import Image, bare, split_options
from bilatdask.chunked.layout import Layout
from bilatdask.chunked.threads import thread_map
from bilatdask.chunked.tiles import tile_shape
from bilatdask.chunked.window import Window, boxes
from bilatdask.errors import InputError
from bilatdask.quality.extent import lazy_extent
from bilatdask.quality.noise_model import Noise


def add_noise(image: Any, kind: Any, *, seed: int, **options: Any) -> Any:
    """Add noise to an image. One seed gives one result, whatever the chunking.

    Parameters
    ----------
    image : NumPy array, Dask array or xarray.DataArray
        The result is of the same kind. A Dask array stays lazy. Holes and alpha pass through.
    kind : str, or a list for a chain
        - `gaussian`: `sigma` in the image's units, or `variance` on a scale of 0..1 (0.01).
        - `speckle`: each value times 1 + a normal draw of `sigma` or `variance` (0.01).
        - `poisson`: photon counts; one is worth `gain` (1), or white is `peak` of them.
        - `salt`, `pepper`, `salt-pepper`, `random-impulse`: a share `amount` (0.05) of the
          samples becomes white, black, either, or anything between.

        A chain is `"gaussian+salt-pepper"`, or a list of dicts with a `kind` and its strength.
    seed : int
    **options
        The strengths above; `channel_axis`, `nodata` and `dtype` as for `denoise`; and

        - `data_range`: white, or (black, white). By default the dtype's range; for floats 0..1,
          widened to hold the image's values.
        - `clip`: keep the result between black and white. Integers never leave their dtype.

    Examples
    --------
    >>> noisy = add_noise(np.full((200, 200), 100, np.uint8), "gaussian", sigma=5, seed=0)
    >>> noisy.dtype, round(noisy.std())
    (dtype('uint8'), 5)
    """
    common, own = split_options(options)
    noise = Noise.of(kind, seed=seed, **own)
    wrapped = pointwise(image, **common)
    data, layout = wrapped.data, wrapped.layout
    halo = (0,) * layout.frame.ndim
    if wrapped.lazy:
        return wrapped.like_input(_lazily(noise, data, layout, halo))
    read = noise.settled(layout, data.__getitem__).reader(data.__getitem__, layout)
    out = np.empty(layout.shape, layout.out_dtype)
    tiles = boxes(layout.shape, tile_shape(layout, halo, layout.shape))
    for _ in thread_map(lambda box: np.copyto(out[box], read(box)), tiles):
        pass
    return wrapped.like_input(out)


def pointwise(image: Any, **common: Any) -> Image:
    """`Image.of` for work without a neighbourhood, where no choice of axes is ambiguous."""
    try:
        return Image.of(image, **common)
    except InputError:
        if common.get("axes") is not None:
            raise
    ndim, channel = bare(image).ndim, common.get("channel_axis")
    names = getattr(image, "dims", range(ndim))
    others = [axis for axis in range(ndim) if channel not in (axis, axis - ndim, names[axis])]
    return Image.of(image, **{**common, "axes": others[-3:]})


def _lazily(noise: Noise, data: Any, layout: Layout, halo: tuple[int, ...]) -> Any:
    import dask

    from bilatdask.chunked.lazy import map_windows, read_after

    settled = dask.delayed(noise, pure=True, traverse=False)
    if noise.needs_extent(layout):
        settled = dask.delayed(Noise.within, pure=True)(settled, lazy_extent(layout, data))
        data, _ = read_after(settled, data, None)
    return map_windows(_on_window, data, layout, halo, argument=settled, token="add-noise")


def _on_window(noise: Noise, window: Window) -> np.ndarray:
    return noise.apply(window.data, window.origin, window.layout)
