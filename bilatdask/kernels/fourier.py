"""Short Fourier transforms for Numba kernels, with an independent transform in every lane.

A buffer holds complex points, each as `n` real parts followed by `n` imaginary parts. The
butterflies are unrolled here, in Python, so that Numba has no arithmetic to type.
"""

import cmath
from typing import Any

import numba  # noqa: F401 (only this form waits while another thread imports Numba)
from numba.core import cgutils, types
from numba.extending import intrinsic

from bilatdask.kernels import vector as v
from bilatdask.kernels.instructions import call_llvm

SIZES = (2, 4, 8, 16)

Point = tuple[Any, Any]


class _Butterflies:
    """Emits the split-radix algorithm."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def transform(self, points: list[Point]) -> list[Point]:
        size, add, sub = len(points), self.builder.fadd, self.builder.fsub
        if size == 1:
            return points
        if size == 2:
            return list(self._sum_and_difference(*points))
        even, ones, threes = map(self.transform, (points[::2], points[1::4], points[3::4]))
        out, quarter = list(points), size // 4
        for k in range(quarter):
            a, b = self._turned(ones[k], k / size), self._turned(threes[k], 3 * k / size)
            total, (re, im) = self._sum_and_difference(a, b)
            out[k], out[k + 2 * quarter] = self._sum_and_difference(even[k], total)
            x, y = even[k + quarter]
            out[k + quarter] = add(x, im), sub(y, re)
            out[k + 3 * quarter] = sub(x, im), add(y, re)
        return out

    def _sum_and_difference(self, a: Point, b: Point) -> tuple[Point, Point]:
        add, sub = self.builder.fadd, self.builder.fsub
        return (add(a[0], b[0]), add(a[1], b[1])), (sub(a[0], b[0]), sub(a[1], b[1]))

    def _turned(self, point: Point, turns: float) -> Point:
        if not turns:
            return point
        (x, y), factor, builder = point, cmath.exp(-2j * cmath.pi * turns), self.builder
        cos, sin, minus_sin = (x.type(part) for part in (factor.real, factor.imag, -factor.imag))
        return (
            call_llvm(builder, "fmuladd", x, cos, builder.fmul(y, minus_sin)),
            call_llvm(builder, "fmuladd", y, cos, builder.fmul(x, sin)),
        )


@intrinsic(prefer_literal=True)
def transform_lines(typing: Any, buffer: Any, starts: Any, step: Any, size: Any, n: Any) -> Any:
    """Transform in place the `size` points, `step` elements apart, from each of `starts`.

    `size` is one of SIZES. Nothing is normalised. Transforming twice reverses a line.
    """
    if not isinstance(n, types.IntegerLiteral):
        return None
    lanes = n.literal_value

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        data, lines = (context.make_array(sig.args[i])(context, builder, values[i]) for i in (0, 1))
        pointer = context.get_value_type(v.Vector(buffer.dtype, lanes)).element.as_pointer()
        stride, length = (context.cast(builder, values[i], sig.args[i], types.intp) for i in (2, 3))
        for count in SIZES:
            with (
                builder.if_then(builder.icmp_signed("==", length, length.type(count))),
                cgutils.for_range(builder, lines.nitems) as loop,
            ):
                start = builder.load(builder.gep(lines.data, [loop.index]))
                places = []
                for _ in range(count):
                    real = builder.bitcast(builder.gep(data.data, [start]), pointer)
                    places.append((real, builder.gep(real, [length.type(1)])))
                    start = builder.add(start, stride)
                points = [(builder.load(a, align=1), builder.load(b, align=1)) for a, b in places]
                for point, place in zip(
                    _Butterflies(builder).transform(points), places, strict=True
                ):
                    for value, address in zip(point, place, strict=True):
                        builder.store(value, address, align=1)
        return context.get_dummy_value()

    return types.void(buffer, starts, step, size, n), generate
