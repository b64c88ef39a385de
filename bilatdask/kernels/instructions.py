"""LLVM code for the vector operations that are more than one instruction."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numba  # noqa: F401  # Unlike its submodules, it waits for a thread that is loading Numba.
from llvmlite import ir
from numba.core import cgutils

from bilatdask.kernels.policy import cpu_features

# 2^f = 1 + f (c1 + f (c2 + ...)), lowest power first. The float32 ones are minimax fits with a
# relative error of 2.9e-6; for float64 it is Taylor's series, to 2e-13.
_AROUND_ZERO = {  # On [-1/2, 1/2].
    32: (1.0, 0.693124193, 0.240240986, 0.0559064246, 0.00958285304),
    64: tuple(math.log(2) ** power / math.factorial(power) for power in range(11)),
}
_FROM_ZERO = (1.0, 0.693044682, 0.241281116, 0.0522410248, 0.0134273978)  # On [0, 1].

_I32 = ir.IntType(32)


def call_llvm(builder: Any, name: str, *values: Any) -> Any:
    """One of LLVM's generic intrinsics, on vectors."""
    kind = values[0].type
    return call_named(builder, f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", *values)


def emit_exp2(builder: Any, x: Any, scale: Any) -> Any:
    """2 ** (x * scale): a polynomial of the fraction, and the whole part put in the exponent."""
    single = x.type.element == ir.FloatType()
    if single and x.type.count in (16, 32, 64, 128) and has_scaling():
        return _exp2_avx512(builder, x, scale)
    bits, mantissa = (32, 23) if single else (64, 52)
    integers = ir.VectorType(ir.IntType(bits), x.type.count)
    # Adding this rounds to a whole number, and leaves it in the mantissa's low bits.
    magic = x.type(1.5 * 2.0**mantissa)
    rounded = call_llvm(builder, "fmuladd", x, scale, magic)
    fraction = call_llvm(builder, "fmuladd", x, scale, builder.fsub(magic, rounded))
    power = _polynomial(builder, _AROUND_ZERO[bits], fraction)
    exponent = builder.shl(builder.bitcast(rounded, integers), integers(mantissa))
    return builder.bitcast(builder.add(builder.bitcast(power, integers), exponent), x.type)


@cache
def has_scaling() -> bool:
    """Whether the CPU has instructions to split a float and to scale it."""
    return "+avx512dq" in cpu_features().split(",")


def emit_rounding(builder: Any, x: Any, limits: Any) -> Any:
    """Float32s below 2^22 as the nearest integers within `limits`, an `iinfo` of up to 16 bits."""
    integers, magic = ir.VectorType(_I32, x.type.count), x.type(1.5 * 2.0**23)
    whole = builder.sub(*(builder.bitcast(y, integers) for y in (builder.fadd(x, magic), magic)))
    whole = call_llvm(builder, "smax", whole, integers(int(limits.min)))
    whole = call_llvm(builder, "smin", whole, integers(int(limits.max)))
    return builder.trunc(whole, ir.VectorType(ir.IntType(limits.bits), x.type.count))


def emit_saturation(builder: Any, x: Any) -> Any:
    """Whole float32s below 2^31 as int32s. Those too small give the least; NaN gives that or 0."""
    integers, features = ir.VectorType(_I32, x.type.count), cpu_features().split(",")
    for feature, name, width in (("+avx", "avx.cvtt.ps2dq.256", 8), ("+sse2", "sse2.cvttps2dq", 4)):
        if feature in features and x.type.count % width == 0:  # x86 saturates so by itself.
            kind, parts = ir.VectorType(_I32, width), split(builder, x, width)
            return join(
                builder, [call_named(builder, f"llvm.x86.{name}", p, kind=kind) for p in parts]
            )
    name = f"llvm.fptosi.sat.v{x.type.count}i32.v{x.type.count}f32"
    return call_named(builder, name, x, kind=integers)


def emit_weave(builder: Any, planes: list[Any]) -> Any:
    """Two to four vectors as one, a lane of each in turn."""
    count, n, four = len(planes), planes[0].type.count, (planes * 2)[:4]
    order = [lane % count * n + lane // count for lane in range(count * n)]
    return pick_lanes(builder, join(builder, four[:2]), join(builder, four[2:]), order)


def _exp2_avx512(builder: Any, x: Any, scale: Any) -> Any:
    """AVX-512 has an instruction to take the fraction and one to scale: seven in all, not nine."""
    every_lane, current_rounding, quiet_floor = ir.IntType(16)(-1), _I32(4), _I32(9)

    def instruction(name: str, a: Any, b: Any) -> Any:
        name = f"llvm.x86.avx512.mask.{name}.ps.512"
        return call_named(builder, name, a, b, a.type(0.0), every_lane, current_rounding)

    # The top coefficient moves to the exponent, so that one step leaves the busy multipliers.
    top = _FROM_ZERO[-1]
    exponents = split(builder, call_llvm(builder, "fmuladd", x, scale, x.type(math.log2(top))), 16)
    fraction = join(builder, [instruction("reduce", part, quiet_floor) for part in exponents])
    power = _polynomial(builder, tuple(c / top for c in _FROM_ZERO), fraction)
    pairs = zip(split(builder, power, 16), exponents, strict=True)
    return join(builder, [instruction("scalef", *pair) for pair in pairs])


def _polynomial(builder: Any, coefficients: tuple[float, ...], x: Any) -> Any:
    value = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        value = call_llvm(builder, "fmuladd", value, x, x.type(coefficient))
    return value


def pick_lanes(builder: Any, a: Any, b: Any, picks: Sequence[int]) -> Any:
    """A vector of these lanes of a followed by b."""
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(picks))(list(picks)))


def split(builder: Any, x: Any, width: int) -> list[Any]:
    """A vector as registers of `width` lanes."""
    return [
        pick_lanes(builder, x, x, range(at, at + width)) for at in range(0, x.type.count, width)
    ]


def join(builder: Any, parts: list[Any]) -> Any:
    """The inverse of `split`, for a power of two of parts."""
    while len(parts) > 1:
        both = range(2 * parts[0].type.count)
        parts = [
            pick_lanes(builder, a, b, both) for a, b in zip(parts[::2], parts[1::2], strict=True)
        ]
    return parts[0]


def call_named(builder: Any, name: str, *values: Any, kind: Any = None) -> Any:
    """An intrinsic by its full name. Its result is of `kind`, or else like its first operand."""
    declared = ir.FunctionType(kind or values[0].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, declared, name), values)
