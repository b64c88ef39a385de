"""Small integers as parts of 32-bit words, so that one transposition moves several of them.

An array's *word* is one of its floats, or as many of its integers as fill 32 bits.
"""

from typing import Any

import numba  # noqa: F401  # Unlike its submodules, it waits for a thread that is loading Numba.
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bilatdask.kernels.instructions import emit_rounding
from bilatdask.kernels.vector import Vector, loader, spread, storer

_WORD = ir.IntType(32)


def _is_packed(array: Any) -> bool:
    return isinstance(array.dtype, types.Integer)


@intrinsic
def per_word(typing: Any, array: Any) -> Any:
    """How many of an array's elements make a word. LLVM sees a constant."""
    count = 32 // array.dtype.bitwidth if _is_packed(array) else 1
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic(prefer_literal=True)
def load_words(typing: Any, array: Any, index: Any, stride: Any, n: Any) -> Any:
    """`n` words from each of `n` planes. The index and the stride count elements."""
    word = types.int32 if _is_packed(array) else array.dtype
    return loader(array, n, n, index, stride, n, dtype=word)


@intrinsic
def store_words(typing: Any, array: Any, index: Any, stride: Any, words: Any) -> Any:
    return storer(words, array, index, stride, dtype=types.int32 if _is_packed(array) else None)


@intrinsic
def unpacked(typing: Any, array: Any, part: Any, words: Any) -> Any:
    """One element of each of an array's words, as a float."""
    if not _is_packed(array):
        return words(array, part, words), lambda context, builder, sig, values: values[2]

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        shift = _shift(builder, array, values[1], words.n)
        narrow = ir.VectorType(ir.IntType(array.dtype.bitwidth), words.n)
        widen = builder.sext if array.dtype.signed else builder.zext
        planes = [
            widen(builder.trunc(builder.lshr(plane, shift), narrow), plane.type)
            for plane in cgutils.unpack_tuple(builder, values[2], words.planes)
        ]
        floats = ir.VectorType(ir.FloatType(), words.n)
        return cgutils.pack_array(builder, [builder.sitofp(plane, floats) for plane in planes])

    return Vector(types.float32, words.n, words.planes)(array, types.intp, words), generate


@intrinsic
def packed(typing: Any, array: Any, part: Any, words: Any, floats: Any) -> Any:
    """An array's words with floats, rounded and clipped, in an element that was zero."""
    kinds = array, types.intp, words, floats
    if not _is_packed(array):
        return floats(*kinds), lambda context, builder, sig, values: values[3]

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        shift, limits = _shift(builder, array, values[1], words.n), np.iinfo(str(array.dtype))
        planes = []
        for plane in range(words.planes):
            word, x = (builder.extract_value(values[i], plane) for i in (2, 3))
            whole = builder.zext(emit_rounding(builder, x, limits), word.type)
            planes.append(builder.or_(word, builder.shl(whole, shift)))
        return cgutils.pack_array(builder, planes)

    return words(*kinds), generate


def _shift(builder: Any, array: Any, part: Any, n: int) -> Any:
    return spread(builder, builder.mul(builder.trunc(part, _WORD), _WORD(array.dtype.bitwidth)), n)
