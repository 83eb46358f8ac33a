"""Products of a complex matrix with a few columns.

At these sizes BLAS spends as long on packing as on arithmetic, and numba does not vectorise loops
this short. So the innermost tile is written in LLVM's portable vector type.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .arrays import Complex
from .compiled import ANY_ORDER, Compiler
from .hermitian import scaled

step = Compiler([], ANY_ORDER, allocates=False).step

TILE = 4
# Not Python integers, for each of which numba would compile `multiply` again.
PLAIN, CONJUGATE, TRANSPOSE, ADJOINT = np.arange(4)


def padded(columns: int) -> int:
    """The width that `multiply` needs for this many columns."""
    return max(-(-columns // TILE), 1) * TILE


def _generate_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    real, lane, index = ir.DoubleType(), ir.IntType(32), context.get_value_type(types.intp)
    vector, lanes = ir.VectorType(real, 2 * TILE), ir.VectorType(lane, 2 * TILE)
    a, b, out = (context.make_array(signature.args[i])(context, builder, arguments[i]) for i in range(3))
    starts, stride, sign, rows, column = arguments[3:]
    depth, width = cgutils.unpack_tuple(builder, b.shape)

    def spread(value: Any) -> Any:
        first = builder.insert_element(vector(None), value, lane(0))
        return builder.shuffle_vector(first, first, lanes(None))

    def row_of(array: Any, row: Any) -> Any:
        element = builder.gep(array.data, [builder.add(builder.mul(row, width), column)])
        return builder.bitcast(element, vector.as_pointer())

    sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(TILE)]
    signs = builder.fmul(spread(sign), vector([-1.0, 1.0] * TILE))
    with cgutils.for_range(builder, depth, intp=index) as loop:
        x = builder.load(row_of(b, loop.index), align=8)
        j_x = builder.fmul(builder.shuffle_vector(x, x, lanes([i ^ 1 for i in range(2 * TILE)])), signs)
        for total, start in zip(sums, cgutils.unpack_tuple(builder, starts), strict=True):
            entry = builder.gep(a.data, [builder.add(start, builder.mul(loop.index, stride))])
            for part, factor in enumerate((x, j_x)):
                scalar = spread(builder.load(cgutils.gep_inbounds(builder, entry, 0, part)))
                term = builder.fmul(scalar, factor, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for total, row in zip(sums, cgutils.unpack_tuple(builder, rows), strict=True):
        builder.store(builder.load(total), row_of(out, row), align=8)


def _type_tile(
    _: Any, a: Any, b: Any, out: Any, starts: Any, stride: Any, sign: Any, rows: Any, column: Any
) -> Any:
    if all(array.layout == "C" and array.dtype == types.complex128 for array in (a, b, out)):
        return types.void(a, b, out, starts, types.intp, types.float64, rows, types.intp), _generate_tile
    return None


# out[rows[i], column : column + TILE] = Σ_k a.flat[starts[i] + k·stride]·b[k, column : column + TILE],
# with the imaginary parts of `a` multiplied by `sign`.
_tile: Any = intrinsic(_type_tile)


@step
def multiply(a: Complex, form: np.integer, b: Complex, out: Complex) -> None:
    """out = a·b, with `a` taken in the given form. The width of b and out is `padded`."""
    across, along = (1, a.shape[1]) if form & TRANSPOSE else (a.shape[1], 1)
    sign = -1.0 if form & CONJUGATE else 1.0
    last = len(out) - 1
    for i in range(0, len(out), TILE):
        rows = (i, min(i + 1, last), min(i + 2, last), min(i + 3, last))
        starts = (rows[0] * across, rows[1] * across, rows[2] * across, rows[3] * across)
        for column in range(0, out.shape[1], TILE):
            _tile(a, b, out, starts, along, sign, rows, column)


@step
def inner(a: complex, b: complex) -> float:
    """Re(conj(a)·b)."""
    return a.real * b.real + a.imag * b.imag


@step
def invert(matrix: Complex, size: int) -> None:
    """Invert the leading block of a positive definite matrix in place, by Gauss–Jordan elimination."""
    for k in range(size):
        pivot = 1 / matrix[k, k].real
        matrix[k, k] = 1
        for j in range(size):
            matrix[k, j] = scaled(pivot, matrix[k, j])
        for i in range(size):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
