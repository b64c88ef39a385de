"""A bilateral weight on vectors: `vector.exp2` and a cut-off, in as few steps as the CPU allows.

A weight is `gain(dtype) * 2 ** (u * scale)`, for u >= 0 > scale. It is exactly zero from about
2 ** -60 down, and for NaN. The gain depends on the CPU, and cancels in a weighted mean.
"""

from typing import Any

import numba  # noqa: F401  # Unlike its submodules, it waits for a thread that is loading Numba.
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from bilatdask.kernels import vector as v
from bilatdask.kernels.instructions import call_llvm, emit_exp2, has_scaling

_CUT_OFF = 60

# With m = f + 2, ((m^2 + A) m + B)^2 + C is 13203.296 x 2^f on [-1/2, 1/2], to 2.3e-6: a minimax
# fit that takes three multiply-adds, where a polynomial as good takes four. The whole part of the
# exponent is biased to be 0 at the cut-off, where its bits are those of 0.0. That leaves a factor
# of 2^-67, which the sixth power of a zoom on m and the fit's own factor make up for.
_ZOOM = 2.0**9
_A, _B, _C = 31.8097254 * _ZOOM**2, 32.8289992 * _ZOOM**3, 2293.78984 * _ZOOM**6
_GAIN = 13203.2961 * _ZOOM**6 / 2**67

_WIDEST = 32  # Lanes.


def gain(dtype: Any) -> float:
    """The weight of u = 0."""
    return _GAIN if _uses_cubic(np.dtype(dtype).itemsize * 8) else 1.0


def levels_of(scale: float, center: float, dtype: Any) -> np.ndarray:
    """An array of these two values, followed by constants for `falloff`.

    LLVM would keep constants in registers, of which AVX2 has too few. It reads an array in place.
    """
    levels = v.aligned_zeros(3 * _WIDEST, dtype)
    levels[:2], levels[_WIDEST:] = (scale, center), np.repeat([_B, _C], _WIDEST)
    return levels


@intrinsic
def falloff(typing: Any, u: Any, scale: Any, levels: Any) -> Any:
    """The weights of a vector of one plane. `scale` is levels[0], read outside the loop."""
    cubic = _uses_cubic(u.dtype.bitwidth)
    if u.planes > 1 or scale != u.dtype or (cubic and u.n > _WIDEST):
        return None

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        x, factor = builder.extract_value(values[0], 0), v.spread(builder, values[1], u.n)
        limit = builder.fdiv(x.type(-_CUT_OFF), factor)
        if cubic:
            data = context.make_array(levels)(context, builder, values[2]).data
            places = (builder.gep(data, [cgutils.intp_t(i * _WIDEST)]) for i in (1, 2))
            b, c = (builder.load(builder.bitcast(p, x.type.as_pointer()), align=64) for p in places)
            weight = _by_cubic(builder, x, factor, limit, b, c)
        else:
            near = builder.fcmp_ordered("<", x, limit)
            weight = builder.select(near, emit_exp2(builder, x, factor), x.type(0.0))
        return cgutils.pack_array(builder, [weight])

    return u(u, scale, levels), generate


def _uses_cubic(bits: int) -> bool:
    return bits == 32 and not has_scaling()


def _by_cubic(builder: Any, u: Any, scale: Any, limit: Any, b: Any, c: Any) -> Any:
    def fma(*values: Any) -> Any:
        return call_llvm(builder, "fmuladd", *values)

    floats, integers = u.type, ir.VectorType(ir.IntType(32), u.type.count)
    bits = call_llvm(builder, "umin", *(builder.bitcast(x, integers) for x in (u, limit)))
    u, scale = builder.bitcast(bits, floats), builder.fmul(scale, floats(_ZOOM))
    # Adding this rounds to a whole number, and leaves it in the mantissa's low bits.
    magic = _ZOOM * (1.5 * 2.0**23 + _CUT_OFF)
    rounded = fma(u, scale, floats(magic))
    m = fma(u, scale, builder.fsub(floats(magic + 2 * _ZOOM), rounded))
    cubic = fma(fma(m, m, floats(_A)), m, b)
    whole = builder.shl(builder.bitcast(rounded, integers), integers(23))
    return builder.fmul(fma(cubic, cubic, c), builder.bitcast(whole, floats))
