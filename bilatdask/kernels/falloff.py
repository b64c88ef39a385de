"""A bilateral weight on vectors: `vector.exp2` and a cut-off, in as few steps as the CPU allows.

A weight is `gain(dtype) * 2 ** (u * scale)`, for u >= 0 > scale. Below 2 ** -60 it may be exactly
zero; below 2 ** -127, and for NaN, it is. The gain depends on the CPU, and cancels in a mean.
"""

from math import log, sqrt
from typing import Any

import numba  # noqa: F401  # Unlike its submodules, it waits for a thread that is loading Numba.
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from bilatdask.kernels import vector as v
from bilatdask.kernels.instructions import call_llvm, emit_exp2, emit_saturation, has_scaling
from bilatdask.kernels.policy import inline

_CUT_OFF = 60

# ((m^2 + A) m + B)^2 + C is GAIN x 2^(m - 1) on [1, 2], to 7.4e-6: a minimax fit that takes three
# multiply-adds, where a polynomial as good takes four.
_A, _B, _C, _GAIN = 31.1747987, 33.1737247, 2176.21920, 6446.60127

# In fixed point an exponent has 23 binary places. With this bias, 0 has the bits of -1.0.
_UNIT = 2.0**23
FIXED_BIAS = -129 * _UNIT


def fixed_point(dtype: Any) -> bool:
    """Whether weights of this type are made from an exponent in fixed point."""
    return np.dtype(dtype) == np.float32 and not has_scaling()


def gain(dtype: Any) -> float:
    """The weight of u = 0."""
    return _GAIN if fixed_point(dtype) else 1.0


def scale_of(sigma_range: float) -> float:
    return -1 / (2 * log(2) * sigma_range**2)


def fixed_zoom(sigma_range: float) -> float:
    """The factor on values after which minus a squared difference is an exponent in fixed point."""
    return sqrt(-scale_of(sigma_range) * _UNIT)


def curve_of(sigma_range: float, dtype: Any) -> np.ndarray:
    """The constants of a weight, for `read_curve`."""
    scale = scale_of(sigma_range)
    if fixed_point(dtype):
        return np.array([scale * _UNIT, FIXED_BIAS, 1, _A, -_B, _C], dtype)
    return np.array([scale, -_CUT_OFF / scale, 0, 0, 0, 0], dtype)


@inline
def read_curve(curve: Any) -> Any:
    """Call it just before a loop. LLVM would load true constants again in each turn."""
    return curve[0], curve[1], curve[2], curve[3], curve[4], curve[5]


@inline
def exponent(difference: Any, distance: Any, l1: bool) -> Any:
    """u: the squared difference of values, plus the squared distance in the same units."""
    if l1:
        return v.sum_squares(v.sum_planes(abs(difference)), distance)
    return v.sum_squares(difference, distance)


@intrinsic
def falloff(typing: Any, u: Any, curve: Any) -> Any:
    """The weights of a vector of one plane."""

    def emit(builder: Any, x: Any, scale: Any, second: Any, *rest: Any) -> Any:
        if fixed_point(str(u.dtype)):
            return _from_bits(builder, call_llvm(builder, "fmuladd", x, scale, second), *rest)
        near = builder.fcmp_ordered("<", x, second)
        return builder.select(near, emit_exp2(builder, x, scale), x.type(0.0))

    return _typed(emit, u, curve)


@intrinsic
def falloff_fixed(typing: Any, fixed: Any, curve: Any) -> Any:
    """`falloff` less its first step, of FIXED_BIAS - u in the units of `fixed_zoom`.

    It is NaN for a type without `fixed_point`: Numba compiles even a branch that is never taken.
    """

    def emit(builder: Any, x: Any, scale: Any, second: Any, *rest: Any) -> Any:
        return _from_bits(builder, x, *rest) if fixed_point(str(fixed.dtype)) else x.type(np.nan)

    return _typed(emit, fixed, curve)


def _typed(emit: Any, vector: Any, curve: Any) -> Any:
    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        constants = (
            v.spread(builder, c, vector.n) for c in cgutils.unpack_tuple(builder, values[1])
        )
        weight = emit(builder, builder.extract_value(values[0], 0), *constants)
        return cgutils.pack_array(builder, [weight])

    suits = vector.planes == 1 and curve.dtype == vector.dtype
    return (vector(vector, curve), generate) if suits else None


def _from_bits(builder: Any, fixed: Any, one: Any, a: Any, minus_b: Any, c: Any) -> Any:
    """As an integer, the exponent has the bits of -2^whole x m, where m is 1 + its fraction.

    It overflows at the cut-off, and so saturates to the bits of -0.0.
    """

    def fma(*values: Any) -> Any:
        return call_llvm(builder, "fmuladd", *values)

    bits = emit_saturation(builder, fixed)
    mask = builder.bitcast(one, ir.VectorType(ir.IntType(32), fixed.type.count))
    power = builder.bitcast(builder.and_(bits, mask), fixed.type)
    minus_m = builder.bitcast(builder.or_(bits, mask), fixed.type)
    cubic = fma(fma(minus_m, minus_m, a), minus_m, minus_b)
    return builder.fmul(fma(cubic, cubic, c), power)
