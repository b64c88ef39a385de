"""Vector operations that move lanes and planes about, without a trip through memory."""

from typing import Any

import numba  # noqa: F401  # Unlike its submodules, it waits for a thread that is loading Numba.
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from bilatdask.kernels.instructions import pick_lanes
from bilatdask.kernels.vector import Vector

_INT = ir.IntType(32)


@intrinsic
def stack(typing: Any, vectors: Any) -> Any:
    """A tuple of one-plane vectors as the planes of one."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0])
        return cgutils.pack_array(builder, [builder.extract_value(part, 0) for part in parts])

    return Vector(vectors[0].dtype, vectors[0].n, len(vectors))(vectors), generate


@intrinsic(prefer_literal=True)
def plane(typing: Any, a: Any, index: Any) -> Any:
    """One plane of a vector. `index` is a constant, and counts from the end if negative."""
    if not isinstance(index, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        chosen = builder.extract_value(values[0], index.literal_value % a.planes)
        return cgutils.pack_array(builder, [chosen])

    return Vector(a.dtype, a.n)(a, index), generate


@intrinsic(prefer_literal=True)
def slide(typing: Any, previous: Any, a: Any, by: Any) -> Any:
    """The vector that starts `by` lanes before `a` in its row. `by` is a constant, up to n."""
    if not isinstance(by, types.IntegerLiteral):
        return None
    start = a.n - by.literal_value

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        order = ir.VectorType(_INT, a.n)(list(range(start, start + a.n)))
        pairs = zip(*(cgutils.unpack_tuple(builder, v, a.planes) for v in values[:2]), strict=True)
        return cgutils.pack_array(builder, [builder.shuffle_vector(*pair, order) for pair in pairs])

    return a(previous, a, by), generate


@intrinsic(prefer_literal=True)
def load_pixels(
    typing: Any, array: Any, index: Any, stride: Any, step: Any, planes: Any, n: Any
) -> Any:
    """`vector.load_planes` if the constant `step` is 1; else of pixels that lie `step` apart."""
    if not all(isinstance(count, types.IntegerLiteral) for count in (step, planes, n)):
        return None
    kind, apart = Vector(array.dtype, n.literal_value, planes.literal_value), step.literal_value

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data

        def load(plane: int, count: int) -> Any:
            at = builder.add(values[1], builder.mul(values[2], values[2].type(plane)))
            pointer = ir.VectorType(context.get_data_type(array.dtype), count).as_pointer()
            return builder.load(builder.bitcast(builder.gep(data, [at]), pointer), align=1)

        if apart == 1:
            return cgutils.pack_array(builder, [load(i, kind.n) for i in range(kind.planes)])
        woven = load(0, (kind.n - 1) * apart + kind.planes)
        picks = (range(i, kind.n * apart, apart) for i in range(kind.planes))
        return cgutils.pack_array(builder, [pick_lanes(builder, woven, woven, i) for i in picks])

    return kind(array, types.intp, types.intp, step, planes, n), generate


@intrinsic
def transposed(typing: Any, a: Any) -> Any:
    """A vector of as many planes as lanes, with the two exchanged."""
    n, near = a.n, min(128 // a.dtype.bitwidth, a.n)  # Shuffles within 128 bits are the cheap ones.

    def zipped(half: int) -> list[int]:
        return [i // near * near + (half * near + i % near) // 2 + i % 2 * n for i in range(n)]

    def swapped(bit: int, half: int) -> list[int]:
        return [(i & ~bit) + half * bit + (n if i & bit else 0) for i in range(n)]

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, values[0], n)
        for bit in (2**power for power in range(n.bit_length() - 1)):
            before, rows = rows, []
            for i in range(n):
                if bit < near:
                    first = i // near * near + i % near // 2
                    second, picks = first + near // 2, zipped(i % 2)
                else:
                    first, second, picks = i & ~bit, i | bit, swapped(bit, i // bit % 2)
                rows.append(pick_lanes(builder, before[first], before[second], picks))
        return cgutils.pack_array(builder, rows)

    return (a(a), generate) if a.planes == n else None


@intrinsic
def all_true(typing: Any, mask: Any) -> Any:
    """Whether a mask of one plane holds in every lane."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(mask.n))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return (types.boolean(mask), generate) if mask.planes == 1 else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to load the cache line of an element. It may lie outside the array."""

    def generate(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        declared = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, declared, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate
