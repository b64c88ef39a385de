"""Files as lazy arrays: `bd.open` and `bd.save`."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bilatdask.arrays.image import bare, is_lazy
from bilatdask.chunked.threads import thread_count
from bilatdask.errors import InputError
from bilatdask.formats.dims import name_axes, role, unnamed
from bilatdask.formats.image import ImageInfo, usable_nodata
from bilatdask.formats.output import Output, default_chunks
from bilatdask.formats.registry import open_source, plan_output
from bilatdask.formats.source import Source, whole_chunks
from bilatdask.formats.storage import unique

if TYPE_CHECKING:
    import xarray as xr

_TASK_BYTES = 2**23


def open(
    path: str | os.PathLike,
    *,
    dims: str | Sequence[str] | None = None,
    variable: str | None = None,
    series: int | None = None,
    level: int | None = None,
    stack: bool = False,
    channel_axis: int | None = None,
    nodata: float | None = None,
    chunks: Any = None,
) -> "xr.DataArray":
    """Open an image as a lazy DataArray with named axes. No pixel is read yet.

    Axes z, y and x are filtered, s is colour, and c (channels), t and all others are independent.
    Packed values come in physical units, and palettes as colours.

    Parameters
    ----------
    path : str or path
        A file, a Zarr store (local, or an address such as s3://...), or a folder of slices.
    dims : str or list of str, optional
        Names for the axes, such as "zyxc", in place of the file's.
    variable : str, optional
        The array to read in a NetCDF or HDF5 file or a Zarr group.
    series, level : int, optional
        The image and the resolution to read in a TIFF or OME-Zarr, from 0.
    stack : bool
        Read the files of a folder or glob, in natural order, as the slices of one volume.
    channel_axis : int, optional
        The axis of colour samples, where the file does not say.
    nodata : float, optional
        The value of missing pixels, in place of the file's.
    chunks : optional
        Dask chunks, or a dict of them by axis name. By default, several megabytes of whole
        stored chunks.

    Examples
    --------
    >>> open("cells.ome.tif").dims  # doctest: +SKIP
    ('c', 'z', 'y', 'x')
    """
    from bilatdask.formats.labels import labelled

    source = open_source(
        path,
        dims=dims,
        variable=variable,
        series=series,
        level=level,
        stack=stack,
        channel_axis=channel_axis,
    )
    info = _with_nodata(source.info, nodata)
    array = labelled(lazy_array(source, chunks), info, lazy_array)
    array.encoding["source"] = source.path
    return array


def lazy_array(source: Source, chunks: Any = None) -> Any:
    """A source as a Dask array, whose name is new so that no scheduler serves stale chunks."""
    import dask.array as da

    info, usual = source.info, _task_shape(source)
    try:
        if isinstance(chunks, dict):
            if unknown := chunks.keys() - set(info.dims):
                raise ValueError(f"there is no axis {unknown.pop()!r}")
            chunks = tuple(chunks.get(dim, n) for dim, n in zip(info.dims, usual, strict=True))
        chunks = da.core.normalize_chunks(
            usual if chunks is None else chunks, info.shape, dtype=info.dtype
        )
    except (ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"chunks {chunks!r} do not fit axes {info.sizes}: {error}.") from None
    meta = np.empty((0,) * info.ndim, info.dtype)
    return da.from_array(_Indexed(source), chunks, name=f"open-{unique()}", meta=meta, fancy=False)


def _task_shape(source: Source) -> tuple[int, ...]:
    """Whole stored chunks, doubled along the shortest filtered axis until worth a task."""
    info = source.info
    stored = (info.chunks or default_chunks(info)) if source.piecewise else whole_chunks(info)
    roles = [role(dim) for dim in info.dims]
    shape = [
        n if r == "s" else min(c, n) for c, n, r in zip(stored, info.shape, roles, strict=True)
    ]
    # The graph of a vast image must itself fit in memory.
    wanted = max(_TASK_BYTES, min(info.nbytes // 2**14, 2**28))
    while math.prod(shape) * info.dtype.itemsize < wanted and tuple(shape) != info.shape:
        short = (axis for axis in reversed(range(info.ndim)) if shape[axis] < info.shape[axis])
        axis = min(short, key=lambda axis: (roles[axis] not in tuple("zyx"), shape[axis]))
        shape[axis] = min(2 * shape[axis], info.shape[axis])
    return tuple(shape)


class _Indexed:
    """A source as Dask indexes it: by numbers, and by slices with any step."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.shape, self.dtype, self.ndim = source.info.shape, source.info.dtype, source.info.ndim

    def __getitem__(self, key: Any) -> np.ndarray:
        box: list[slice] = []
        within: list[Any] = []
        for index, size in zip(key if isinstance(key, tuple) else (key,), self.shape, strict=False):
            picked = range(size)[index]
            ends = [picked] if isinstance(picked, int) else [*picked[:1], *picked[-1:]]
            box.append(slice(min(ends, default=0), max(ends, default=-1) + 1))
            within.append(0 if isinstance(picked, int) else slice(None, None, picked.step))
        return self.source.read(box)[tuple(within)]


def save(
    array: Any,
    path: str | os.PathLike,
    *,
    dims: str | Sequence[str] | None = None,
    channel_axis: int | None = None,
    nodata: float | None = None,
    chunks: Sequence[int] | None = None,
    compression: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write an array in the format that the name's ending says, chunk by chunk.

    The output appears only when whole. An array from `open` keeps its file's metadata, also when
    filtered or cropped; what the format cannot hold is named in a warning.

    Parameters
    ----------
    array : NumPy array, Dask array or xarray.DataArray
    path : str or path
        A name with no ending is a folder of slices.
    dims, channel_axis, nodata : optional
        As for `open`.
    chunks : list of int, optional
        The stored chunks of a Zarr output.
    compression : "none", "lz4", "zstd" or "deflate", optional
    overwrite : bool
        Replace an existing image, once the new one is whole.

    Examples
    --------
    >>> save(np.zeros((64, 64, 3), np.uint8), "black.png", channel_axis=-1)  # doctest: +SKIP
    """
    data = bare(array, "array")
    if hasattr(array, "coords"):
        from bilatdask.formats.labels import info_of

        info = info_of(array)
    else:
        info = ImageInfo(data.shape, data.dtype, unnamed(data.ndim))
    if data.dtype == bool:
        data = data.astype(np.uint8)
        info = info.replace(dtype=data.dtype).with_meta(depth={"bits": 1, "top": 1})
    if dims is None and channel_axis is None and _is_colour_picture(info, path):
        channel_axis = -1
    info = _with_nodata(name_axes(info, "The array", dims, channel_axis), nodata)
    origin = getattr(array, "encoding", {}).get("source") if is_lazy(data) else None
    output = plan_output(
        path,
        info,
        source=origin and _Named(origin),
        chunks=chunks,
        overwrite=overwrite,
        compression=compression,
    )
    if not is_lazy(data):
        output.write_whole(data)
        return
    output = output.private()
    try:
        output.create()
        # Each task holds whole stored chunks, so none has two writers and no lock is needed.
        units = zip(data.chunksize, output.chunks, info.shape, strict=True)
        aligned = tuple(min(max(own // unit, 1) * unit, size) for own, unit, size in units)
        _store(data.rechunk(aligned), output)
        output.finish()
        output.publish()
    finally:
        output.discard()


def _store(data: Any, output: Output) -> None:
    import dask

    if dask.base.get_scheduler(collections=[data]) is not dask.threaded.get:
        data.store(_Target(output), lock=False)
        return
    # After a failure, Dask's own pool would go on writing into a folder that has been removed.
    with ThreadPoolExecutor(thread_count()) as pool:
        data.store(_Target(output), lock=False, pool=pool)


def _is_colour_picture(info: ImageInfo, path: str | os.PathLike) -> bool:
    """Whether the format leaves no doubt that the last of three unnamed axes is colour."""
    picture = str(path).lower().endswith((".png", ".jpg", ".jpeg", ".bmp"))
    return picture and info.dims == unnamed(3) and info.shape[-1] <= 4


def _with_nodata(info: ImageInfo, nodata: float | None) -> ImageInfo:
    if nodata is None:
        return info
    usable = usable_nodata(nodata, info.dtype)
    if usable is None and not (isinstance(nodata, float) and math.isnan(nodata)):
        raise InputError(f"nodata is {nodata!r}, which {info.dtype} cannot hold. Correct it.")
    return info.replace(nodata=usable)


class _Named(Source):
    """The file that a lazy array still reads from, which the output must not harm."""

    def __init__(self, path: str) -> None:
        self.path = path


@dataclass(frozen=True)
class _Target:
    output: Output

    def __setitem__(self, box: tuple[slice, ...], values: np.ndarray) -> None:
        self.output.write(box, np.asarray(values))
