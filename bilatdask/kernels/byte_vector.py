"""Vectors of bytes, for AVX-512's table look-ups (VBMI) and dot products (VNNI).

*Quads* are four bytes for each of `PIXELS` pixels. A number too long for a byte is a vector whose
planes are its digits in base 256, lowest first.
"""

from functools import cache
from typing import Any

import numba  # noqa: F401  # Unlike its submodules, it waits for a thread that is loading Numba.
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bilatdask.kernels.instructions import call_llvm, call_named, emit_weave, join, split
from bilatdask.kernels.policy import cpu_features
from bilatdask.kernels.vector import Vector

PIXELS = 32

_BYTE = ir.IntType(8)
_QUADS = Vector(types.uint8, 4 * PIXELS)
_INTEGERS = ir.VectorType(ir.IntType(32), PIXELS)
_FLOATS = ir.VectorType(ir.FloatType(), PIXELS)


@cache
def available() -> bool:
    return {"+avx512bw", "+avx512vbmi", "+avx512vnni"} <= set(cpu_features().split(","))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(first, ir.VectorType(_BYTE, count).as_pointer())


def _planes(builder: Any, vector: Any) -> list[Any]:
    return cgutils.unpack_tuple(builder, vector, vector.type.count)


@intrinsic
def load_quads(typing: Any, array: Any, indices: Any) -> Any:
    """The bytes from four indices on, interleaved."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        rows = [
            builder.load(_address(context, builder, array, values[0], index, PIXELS), align=1)
            for index in cgutils.unpack_tuple(builder, values[1])
        ]
        return cgutils.pack_array(builder, [emit_weave(builder, rows)])

    return _QUADS(array, indices), generate


@intrinsic
def gaps(typing: Any, a: Any, b: Any) -> Any:
    """|a - b|."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        x, y = (builder.extract_value(value, 0) for value in values)
        above, below = (call_llvm(builder, "usub.sat", *pair) for pair in ((x, y), (y, x)))
        return cgutils.pack_array(builder, [builder.or_(above, below)])

    return a(a, b), generate


@intrinsic
def any_upper(typing: Any, indices: Any) -> Any:
    """Whether any byte is 128 or more."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        either = builder.or_(*split(builder, builder.extract_value(values[0], 0), 64))
        lanes = builder.bitcast(builder.icmp_signed("<", either, either.type(0)), ir.IntType(64))
        return cgutils.is_not_null(builder, lanes)

    return types.boolean(indices), generate


@intrinsic(prefer_literal=True)
def look_up(typing: Any, tables: Any, start: Any, digits: Any, indices: Any, half: Any) -> Any:
    """The entries of `digits` tables of 256 bytes, which follow `start`.

    An instruction reaches only `half` 0 or 1 of a table. Indices in the other half give zero.
    """
    if not all(isinstance(constant, types.IntegerLiteral) for constant in (digits, half)):
        return None

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        address = _address(context, builder, tables, values[0], values[1], 64)

        def entries(digit: int, index: Any) -> Any:
            places = (cgutils.int32_t(4 * digit + 2 * half.literal_value + i) for i in (0, 1))
            low, high = (builder.load(builder.gep(address, [i]), align=1) for i in places)
            found = call_named(builder, "llvm.x86.avx512.vpermi2var.qi.512", low, index, high)
            within = builder.icmp_signed("<" if half.literal_value else ">=", index, index.type(0))
            return builder.select(within, found, found.type(0))

        registers = split(builder, builder.extract_value(values[3], 0), 64)
        planes = ([entries(digit, r) for r in registers] for digit in range(digits.literal_value))
        return cgutils.pack_array(builder, [join(builder, parts) for parts in planes])

    result = Vector(types.int8, 4 * PIXELS, digits.literal_value)
    return result(tables, types.intp, digits, indices, half), generate


@intrinsic
def add_products(typing: Any, sums: Any, quads: Any, weights: Any) -> Any:
    """For each digit and pixel: its sum plus four products of unsigned and signed bytes."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        def registers(vector: Any) -> list[Any]:
            return split(builder, builder.bitcast(vector, _INTEGERS), 16)

        unsigned = registers(builder.extract_value(values[1], 0))
        planes = []
        for total, digit in zip(*(_planes(builder, values[i]) for i in (0, 2)), strict=True):
            operands = zip(registers(total), unsigned, registers(digit), strict=True)
            parts = [call_named(builder, "llvm.x86.avx512.vpdpbusd.512", *o) for o in operands]
            planes.append(join(builder, parts))
        return cgutils.pack_array(builder, planes)

    return sums(sums, quads, weights), generate


@intrinsic
def minus_products(typing: Any, sums: Any, pixels: Any, totals: Any) -> Any:
    """sums - pixels * totals for each digit, exactly."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        factor = builder.zext(builder.extract_value(values[1], 0), _INTEGERS)
        pairs = zip(_planes(builder, values[0]), _planes(builder, values[2]), strict=True)
        return cgutils.pack_array(
            builder, [builder.sub(a, builder.mul(factor, b)) for a, b in pairs]
        )

    return sums(sums, pixels, totals), generate


@intrinsic
def from_digits(typing: Any, number: Any) -> Any:
    """Digits of any size as one float32."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        *lower, value = (builder.sitofp(digit, _FLOATS) for digit in _planes(builder, values[0]))
        for digit in reversed(lower):
            value = call_llvm(builder, "fmuladd", value, _FLOATS(256.0), digit)
        return cgutils.pack_array(builder, [value])

    return Vector(types.float32, PIXELS)(number), generate
