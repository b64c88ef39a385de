"""A SIMD value for Numba kernels, on generic LLVM vectors that lower to any CPU.

A vector holds `n` neighbouring pixels of a row, in one plane or in several (the channels).
`+ - * /`, unary minus, `abs` and comparisons act on each lane; a scalar or a single plane is
broadcast. Comparisons give masks, for `where`, `&` and `|`.

`load` and `store` count elements from an array's start, whatever its shape, and check no bounds.
`n` and `planes` must be compile-time constants: literals, or a factory's variables.
"""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numba  # noqa: F401  # Unlike its submodules, it waits for a thread that is loading Numba.
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

from bilatdask.kernels.instructions import call_llvm as _call
from bilatdask.kernels.instructions import emit_exp2, emit_rounding, emit_weave
from bilatdask.kernels.policy import cpu_features


@cache
def lanes(dtype: Any) -> int:
    """How many values fill one register. Loops run best two to four registers wide."""
    features = cpu_features().split(",")
    size = 64 if "+avx512f" in features else 32 if "+avx" in features else 16
    return size // np.dtype(dtype).itemsize


def loop_width(dtype: Any, channels: int) -> int:
    """How many pixels a loop along a row takes at once: the most whose sums stay in registers."""
    registers = 32 if lanes(np.uint8) == 64 else 16
    return lanes(dtype) * (registers // 8 if channels == 1 else 2 if channels <= 3 else 1)


def aligned_zeros(size: int, dtype: Any) -> np.ndarray:
    """A flat array that starts on a cache line, so that no vector store straddles two."""
    itemsize = np.dtype(dtype).itemsize
    room = np.zeros(size + 64 // itemsize, dtype)
    start = -room.ctypes.data % 64 // itemsize
    return room[start : start + size]


class Vector(types.Type):
    def __init__(self, dtype: Any, n: int, planes: int = 1) -> None:
        self.dtype, self.n, self.planes = dtype, n, planes
        super().__init__(f"Vector({dtype}, {n}, {planes})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.ArrayType(ir.VectorType(element, kind.n), kind.planes))


def _pack(builder: Any, planes: list[Any]) -> Any:
    return cgutils.pack_array(builder, planes)


def spread(builder: Any, scalar: Any, n: int) -> Any:
    one = builder.insert_element(ir.VectorType(scalar.type, n)(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), n)(None))


def _broadcast(kinds: Any) -> Vector | None:
    """The type that operands broadcast to. Masks decide it only if there is nothing else."""
    vectors = [kind for kind in kinds if isinstance(kind, Vector)]
    if not vectors or len({vector.n for vector in vectors}) > 1:
        return None
    lead = next((vector for vector in vectors if vector.dtype != types.boolean), vectors[0])
    return Vector(lead.dtype, lead.n, max(vector.planes for vector in vectors))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """A code generator that broadcasts its operands, then calls `emit` for each plane."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        common = _broadcast(sig.args)
        assert common is not None

        def operand(kind: Any, value: Any, plane: int) -> Any:
            if isinstance(kind, Vector):
                return builder.extract_value(value, plane % kind.planes)
            return spread(builder, context.cast(builder, value, kind, common.dtype), common.n)

        pairs = list(zip(sig.args, values, strict=True))
        planes = [[operand(*pair, plane) for pair in pairs] for plane in range(common.planes)]
        return _pack(builder, [emit(builder, *operands) for operands in planes])

    return generate


def _operator(function: Any, emit: Callable[..., Any], arity: int = 2, mask: bool = False) -> None:
    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, kinds: Any, keywords: Any) -> Any:
            result = _broadcast(kinds)
            if result is None:
                return None
            dtype = types.boolean if mask else result.dtype
            return signature(Vector(dtype, result.n, result.planes), *kinds)

    mixed = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    for kinds in mixed if arity == 2 else [(Vector,)]:
        lower_builtin(function, *kinds)(_lanewise(emit))


def _comparison(symbol: str) -> Callable[..., Any]:
    compare = ir.IRBuilder.fcmp_unordered if symbol == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: compare(builder, symbol, a, b)


for _name, _emit in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _operator(getattr(operator, _name), getattr(ir.IRBuilder, _emit))
    _operator(getattr(operator, "i" + _name), getattr(ir.IRBuilder, _emit))
for _name, _emit in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _operator(getattr(operator, _name), _comparison(_emit), mask=True)
_operator(operator.and_, ir.IRBuilder.and_)
_operator(operator.or_, ir.IRBuilder.or_)
_operator(operator.neg, ir.IRBuilder.fneg, arity=1)
_operator(abs, lambda builder, a: _call(builder, "fabs", a), arity=1)


def _typed(emit: Callable[..., Any], *kinds: Any) -> Any:
    result = _broadcast(kinds)
    return result and (result(*kinds), _lanewise(emit))


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the CPU has it."""
    return _typed(lambda builder, *values: _call(builder, "fmuladd", *values), a, b, c)


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    """a where the mask holds, else b. One of them must be a vector."""
    return _typed(ir.IRBuilder.select, mask, a, b)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller; b if either is NaN."""
    return _typed(lambda builder, x, y: builder.select(builder.fcmp_ordered("<", x, y), x, y), a, b)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger; b if either is NaN."""
    return _typed(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y), a, b)


@intrinsic
def floor(typing: Any, a: Any) -> Any:
    return _typed(lambda builder, x: _call(builder, "floor", x), a)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _typed(lambda builder, x: _call(builder, "sqrt", x), a)


@intrinsic
def exp2(typing: Any, x: Any, scale: Any) -> Any:
    """2 ** (x * scale), with no table and no call; to 3e-6 in float32.

    Lanes whose exponent leaves the normal range (+-125 in float32) hold garbage: clamp the
    argument, or discard them with `where`.
    """
    return _typed(emit_exp2, x, scale)


@intrinsic
def sum_planes(typing: Any, a: Any) -> Any:
    """The sum of a vector's planes, lane by lane."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        total, *rest = cgutils.unpack_tuple(builder, values[0], a.planes)
        for plane in rest:
            total = builder.fadd(total, plane)
        return _pack(builder, [total])

    return Vector(a.dtype, a.n)(a), generate


@intrinsic
def sum_squares(typing: Any, a: Any, start: Any) -> Any:
    """The scalar `start` plus the squares of a vector's planes, lane by lane."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        total = spread(builder, context.cast(builder, values[1], start, a.dtype), a.n)
        for plane in cgutils.unpack_tuple(builder, values[0], a.planes):
            total = _call(builder, "fmuladd", plane, plane, total)
        return _pack(builder, [total])

    return Vector(a.dtype, a.n)(a, start), generate


@intrinsic
def full_like(typing: Any, like: Any, value: Any) -> Any:
    """A vector of the same type, with a scalar in every lane."""
    return _typed(lambda builder, _, filled: filled, like, value)


def _pointers(context: Any, builder: Any, sig: Any, values: Any, kind: Vector) -> list[Any]:
    """The address of each plane, from the arguments (array, index[, stride], ...)."""
    data = context.make_array(sig.args[0])(context, builder, values[0]).data
    pointer = context.get_value_type(kind).element.as_pointer()
    indices = [context.cast(builder, values[1], sig.args[1], types.intp)]
    while len(indices) < kind.planes:
        stride = context.cast(builder, values[2], sig.args[2], types.intp)
        indices.append(builder.add(indices[-1], stride))
    return [builder.bitcast(builder.gep(data, [index]), pointer) for index in indices]


def loader(array: Any, n: Any, planes: Any, *kinds: Any, dtype: Any = None) -> Any:
    """An intrinsic that loads. With a `dtype`, it takes the array's bits for that type."""
    if not all(isinstance(count, types.IntegerLiteral) for count in (n, planes)):
        return None
    kind = Vector(dtype or array.dtype, n.literal_value, planes.literal_value)

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        pointers = _pointers(context, builder, sig, values, kind)
        return _pack(builder, [builder.load(pointer, align=1) for pointer in pointers])

    return kind(array, *kinds), generate


def storer(vector: Any, array: Any, *kinds: Any, dtype: Any = None) -> Any:
    """The counterpart of `loader`."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        for plane, pointer in enumerate(_pointers(context, builder, sig, values, vector)):
            builder.store(builder.extract_value(values[-1], plane), pointer, align=1)
        return context.get_dummy_value()

    if not isinstance(vector, Vector) or vector.dtype != (dtype or array.dtype):
        return None
    return types.void(array, *kinds, vector), generate


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, n: Any) -> Any:
    """`n` values from element `index` on."""
    return loader(array, n, types.literal(1), index, n)


@intrinsic(prefer_literal=True)
def load_planes(typing: Any, array: Any, index: Any, stride: Any, planes: Any, n: Any) -> Any:
    """`n` values from each of `planes` planes that lie `stride` elements apart."""
    return loader(array, n, planes, index, stride, planes, n)


@intrinsic
def load_like(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """`load` for inlined functions, where the width is known only from another vector."""
    return loader(array, types.literal(like.n), types.literal(1), index, like)


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    return storer(vector, array, index) if getattr(vector, "planes", 0) == 1 else None


@intrinsic
def store_planes(typing: Any, array: Any, index: Any, stride: Any, vector: Any) -> Any:
    return storer(vector, array, index, stride)


@intrinsic(prefer_literal=True)
def store_pixels(typing: Any, array: Any, index: Any, stride: Any, step: Any, vector: Any) -> Any:
    """`store_planes` into a result. For integers of up to 16 bits it rounds and clips.

    `step` is 1; or the number of planes, to interleave them. It must be a compile-time constant.
    """
    if not isinstance(step, types.IntegerLiteral):
        return None
    woven = step.literal_value
    stored = Vector(array.dtype, vector.n * woven, vector.planes // woven)

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        planes = cgutils.unpack_tuple(builder, values[-1], vector.planes)
        if array.dtype != vector.dtype:
            planes = [emit_rounding(builder, x, np.iinfo(str(array.dtype))) for x in planes]
        pointers = _pointers(context, builder, sig, values, stored)
        parts = [emit_weave(builder, planes)] if woven > 1 else planes
        for part, pointer in zip(parts, pointers, strict=True):
            builder.store(part, pointer, align=1)
        return context.get_dummy_value()

    return types.void(array, index, stride, step, vector), generate


@intrinsic
def convert(typing: Any, a: Any, dtype: Any) -> Any:
    """A vector of integers or floats as floats of `dtype` (np.float32 or np.float64)."""
    result = Vector(dtype.dtype, a.n, a.planes)

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        if a == result:
            return values[0]
        if isinstance(a.dtype, types.Integer):
            cast = builder.sitofp if a.dtype.signed else builder.uitofp
        else:
            cast = builder.fpext if a.dtype.bitwidth < result.dtype.bitwidth else builder.fptrunc
        target = context.get_value_type(result).element
        planes = cgutils.unpack_tuple(builder, values[0], a.planes)
        return _pack(builder, [cast(plane, target) for plane in planes])

    return result(a, dtype), generate
