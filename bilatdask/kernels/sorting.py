"""Sorting networks on vectors: every lane sorts its own window, with no branch.

The vectors to sort lie one after another in a scratch array.
"""

from functools import lru_cache
from typing import Any

import numba  # noqa: F401  # Unlike its submodules, it waits for a thread that is loading Numba.
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from bilatdask.kernels import vector as v
from bilatdask.kernels.policy import inline

# The common windows. Each costs a compilation, and sorts in registers four times as fast.
_UNROLLED = (9, 25, 27, 49)


@lru_cache(maxsize=8)
def network(count: int) -> np.ndarray:
    """The pairs to put in order, by Batcher's merge exchange."""
    pairs = [np.empty((0, 2), np.uint32)]
    top = p = 1 << (count - 1).bit_length() >> 1
    while p:
        q, r, d = top, 0, p
        while d:
            first = np.flatnonzero(np.arange(count - d) & p == r)
            pairs.append(np.stack([first, first + d], axis=1).astype(np.uint32))
            q, r, d = q // 2, p, q - p
        p //= 2
    return np.concatenate(pairs)


def plan(count: int) -> tuple[int, np.ndarray]:
    """The arguments of `sort_in_registers` and `sort_in_memory`. One of them has nothing to do."""
    return (count, network(1)) if count in _UNROLLED else (0, network(count))


@intrinsic(prefer_literal=True)
def sort_in_registers(typing: Any, scratch: Any, count: Any, like: Any) -> Any:
    """Sort `count` vectors, a compile-time constant. No lane may be NaN."""
    if not isinstance(count, types.IntegerLiteral):
        return None
    size = count.literal_value

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        data = context.make_array(scratch)(context, builder, values[0]).data
        first = builder.bitcast(data, context.get_value_type(like).element.as_pointer())
        slots = [builder.gep(first, [ir.IntType(64)(index)]) for index in range(size)]
        rows = [builder.load(slot, align=1) for slot in slots]
        for i, j in network(max(size, 1)).tolist():
            a, b = rows[i], rows[j]
            rows[i] = builder.select(builder.fcmp_ordered("<", a, b), a, b)
            rows[j] = builder.select(builder.fcmp_ordered(">", a, b), a, b)
        for row, slot in zip(rows, slots, strict=True):
            builder.store(row, slot, align=1)
        return context.get_dummy_value()

    return types.void(scratch, count, like), generate


@inline
def sort_in_memory(scratch, pairs, n, like):  # type: ignore[no-untyped-def]
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0] * n, pairs[pair, 1] * n
        a, b = v.load_like(scratch, i, like), v.load_like(scratch, j, like)
        v.store(scratch, i, v.minimum(a, b))
        v.store(scratch, j, v.maximum(a, b))


@inline
def pick(ordered, count, n, rank):  # type: ignore[no-untyped-def]
    """The value at a rank that differs from lane to lane."""
    found = v.full_like(rank, np.nan)
    for index in range(count):
        found = v.where(rank == index, v.load_like(ordered, index * n, rank), found)
    return found
