"""From a filter's float result to the output's dtype."""

from functools import cache

import numpy as np

from bilatdask.chunked.block import Block, compiled_copy


def cast(values: np.ndarray, out: np.ndarray) -> None:
    """Store values in `out`, rounded to nearest and clipped to its dtype."""
    if np.can_cast(values.dtype, out.dtype):
        out[...] = values
    elif out.dtype.kind == "b":
        out[...] = values > 0.5
    elif out.dtype.kind == "f":
        top = float(np.finfo(out.dtype).max)
        out[...] = np.where(np.isinf(values), values, values.clip(-top, top))
    elif values.dtype.kind != "f":
        source, target = np.iinfo(values.dtype), np.iinfo(out.dtype)
        out[...] = values.clip(max(source.min, target.min), min(source.max, target.max))
    else:
        low, high = _float_limits(values.dtype, out.dtype)
        rounded = np.rint(values, dtype=high.dtype)
        with np.errstate(invalid="ignore"):
            out[...] = rounded.clip(low, high, out=rounded)


@cache
def _float_limits(source: np.dtype, target: np.dtype) -> tuple[np.floating, np.floating]:
    """An integer type's range, in a float type that is wide enough for both."""
    limits, kind = np.iinfo(target), np.result_type(source, target, "f4").type
    top = kind(limits.max)
    if int(top) > limits.max:  # No float equals the largest 64-bit integers.
        top = np.nextafter(top, 0)
    return kind(limits.min), top


def finish(block: Block, result: np.ndarray, out: np.ndarray) -> None:
    """Store a block's result: holes unchanged, and no valid pixel turned into a hole."""
    if result is not out and compiled_copy(result, out) is None:
        for plane, target in zip(result, out, strict=True):
            cast(plane, target)
    source, nodata = block.values, block.frame.nodata
    if source.dtype.kind in "iu" and source.itemsize == 8 and out.dtype == source.dtype:
        np.copyto(out, source, where=result == source)  # Bits that float64 could not carry.
    if nodata is not None and (hit := out == nodata).any():
        out[hit] = beside(nodata, result[hit], out.dtype)
    if block.holes is not None:
        holes = block.holes[block.core]
        kept = source[:, holes]
        if out.dtype.kind != "f" and kept.dtype.kind == "f":
            kept = np.where(np.isnan(kept), nodata or 0, kept)
        restored = np.empty(kept.shape, out.dtype)
        cast(kept, restored)
        out[:, holes] = restored


def beside(nodata: float, exact: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The value next to nodata, on the side of each exact result."""
    limits = (
        np.finfo(dtype) if dtype.kind == "f" else np.iinfo("u1" if dtype.kind == "b" else dtype)
    )
    upward = ((exact >= nodata) | (nodata <= limits.min)) & (nodata < limits.max)
    if dtype.kind == "f":
        return np.nextafter(dtype.type(nodata), np.where(upward, np.inf, -np.inf).astype(dtype))
    above, below = min(int(nodata) + 1, limits.max), max(int(nodata) - 1, limits.min)
    return np.where(upward, dtype.type(above), dtype.type(below))
