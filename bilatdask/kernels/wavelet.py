"""One level of a two-channel filter bank along one axis, in either direction.

In polyphase form, analysis and synthesis are the same loop: two input streams and two output
streams. Analysis takes the even and odd samples to low and high; synthesis does the reverse.
"""

from functools import cache
from math import prod
from typing import Any

import numpy as np

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import inline, kernel
from bilatdask.kernels.windows import flat, roomy

_SEGMENT = 2048  # Output pairs of the last axis that are gathered at once.


def filter_bank(
    array: np.ndarray,
    axis: int,
    sources: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    length: int,
    *,
    gains: tuple[float, float] | None = None,
    holed: bool = False,
) -> np.ndarray:
    """out[targets[2 j + p]] = sum over k of weights[p, k] * array[sources[2 j + k]].

    A source of -1 is zero, a target of -1 is dropped, and `out` is `length` long on the axis.
    With `gains`, the sums of the weights, it adds up differences from a window's first value, so
    that a flat area has no detail at all. If `holed`, a NaN repeats the valid value before it
    in the window (at the start, the one after it).
    """
    dtype, n = array.dtype, 2 * v.lanes(array.dtype)
    shape = (*array.shape[:axis], length, *array.shape[axis + 1 :])
    out, taps = roomy(shape, dtype), weights.shape[1]
    step = prod(shape[axis + 1 :])
    _bank_kernel(n)(
        flat(array),
        (prod(shape[:axis]), array.shape[axis], length, step),
        (sources.astype(np.int64), targets.astype(np.int64)),
        (np.ascontiguousarray(weights, dtype), np.array(gains or (0, 0), dtype)),
        (gains is not None, holed),
        roomy((4 * (_SEGMENT + taps + n),), dtype),
        np.empty(taps, np.int64),
        out.reshape(-1),
    )
    return out


@inline
def _pair(source, start, places, bank, flags, zero):  # type: ignore[no-untyped-def]
    """Both outputs of the window whose taps lie at start + places."""
    weights, gains = bank
    centered, holed = flags
    base = zero
    if centered:
        for tap in range(len(places) - 1 if holed else 0, -1, -1):
            value = zero if places[tap] < 0 else v.load_like(source, start + places[tap], zero)
            base = value if tap == len(places) - 1 else v.where(value == value, value, base)
    first, second, held = zero, zero, base
    for tap in range(len(places)):
        value = zero if places[tap] < 0 else v.load_like(source, start + places[tap], zero)
        held = v.where(value == value, value, held) if holed else value
        first = v.fma(held - base, weights[0, tap], first)
        second = v.fma(held - base, weights[1, tap], second)
    return v.fma(base, gains[0], first), v.fma(base, gains[1], second)


@cache
def _bank_kernel(n: int) -> Any:
    @kernel
    def bank(source, loops, tables, bank, flags, streams, places, out):  # type: ignore[no-untyped-def]
        lines, size, length, step = loops
        sources, targets = tables
        pairs, taps, pitch = len(targets) // 2, len(places), len(streams) // 4
        zero = v.full_like(v.load(streams, 0, n), 0)
        if step == 1:  # Gather each stream, so that vectors can run along it.
            for tap in range(taps):
                places[tap] = tap % 2 * pitch + tap // 2
            for line in range(lines):
                for done in range(0, pairs, _SEGMENT):
                    count = min(_SEGMENT, pairs - done)
                    for i in range(2 * count + taps - 2):
                        at = sources[np.uintp(2 * done + i)]
                        value = source[np.uintp(line * size + at)] if at >= 0 else 0
                        streams[np.uintp((i & 1) * pitch + (i >> 1))] = value
                    for x in range(0, count, n):
                        first, second = _pair(streams, x, places, bank, flags, zero)
                        v.store(streams, 2 * pitch + x, first)
                        v.store(streams, 3 * pitch + x, second)
                    for i in range(2 * count):
                        at = targets[np.uintp(2 * done + i)]
                        if at >= 0:
                            value = streams[np.uintp((2 + (i & 1)) * pitch + (i >> 1))]
                            out[np.uintp(line * length + at)] = value
            return
        for line in range(lines):
            for j in range(pairs):
                for tap in range(taps):
                    places[tap] = sources[2 * j + tap] * step
                for x in range(0, step, n):
                    results = _pair(source, line * size * step + x, places, bank, flags, zero)
                    for phase in range(2):
                        if targets[2 * j + phase] < 0:
                            continue
                        at = (line * length + targets[2 * j + phase]) * step + x
                        result = results[1] if phase else results[0]
                        if x + n <= step:
                            v.store(out, at, result)
                        else:  # A whole vector would run into a row that is done.
                            v.store(streams, 0, result)
                            for lane in range(step - x):
                                out[np.uintp(at + lane)] = streams[lane]

    return bank
