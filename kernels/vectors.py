"""Short complex vectors and small matrices, for a block of subbands at once (`lanes`).

A set of beams or directions is a matrix with one in each of its first index. Nothing is allocated.
"""

from typing import Any

from .arrays import Complex
from .compiled import IN_ORDER, Compiler
from .lanes import (
    Block,
    Lanes,
    complex_vector,
    each,
    gather,
    largest,
    maximum,
    scatter,
    sqrt,
    squared,
    where,
)

_compiler = Compiler([], IN_ORDER, allocates=False)

# Added to a divisor that may be zero.
TINY = 1e-300


@_compiler.step
def load(vector: Block, by_subband: Any, block: int) -> None:
    """From an (F, n) array."""
    for n in range(len(vector)):
        vector[n] = gather(by_subband[:, n], block)


@_compiler.step
def store(by_subband: Any, block: int, factor: Lanes, vector: Block) -> None:
    """factor·vector, into an (F, n) array."""
    for n in range(by_subband.shape[1]):
        scatter(by_subband[:, n], block, factor * vector[n])


@_compiler.step
def inner(a: Block, b: Block) -> Lanes:
    """aᴴ·b."""
    product = each(0j)
    for n in range(len(a)):
        product += a[n].conjugate() * b[n]
    return product


@_compiler.step
def energy(a: Block) -> Lanes:
    """‖a‖²."""
    squares = each(0.0)
    for n in range(len(a)):
        squares += squared(a[n])
    return squares


@_compiler.step
def put(y: Block, factor: Lanes, x: Block) -> None:
    """y = factor·x."""
    for n in range(len(y)):
        y[n] = factor * x[n]


@_compiler.step
def fill(y: Block, value: float) -> None:
    for n in range(len(y)):
        y[n] = value


@_compiler.step
def add(y: Block, factor: Lanes, x: Block) -> None:
    """y += factor·x."""
    for n in range(len(y)):
        y[n] += factor * x[n]


@_compiler.step
def normalise(y: Block) -> Lanes:
    """Scale y to the norm 1, unless it is zero. Returns the norm that it had."""
    norm = sqrt(energy(y))
    put(y, where(norm > 0, 1 / (norm + TINY), 0.0), y)
    return norm


@_compiler.step
def is_identity(matrix: Complex) -> bool:
    same = matrix.shape[0] == matrix.shape[1]
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            same &= matrix[i, j] == (i == j)
    return same


@_compiler.step
def apply(y: Block, matrix: Complex, identity: bool, x: Block) -> None:
    """y = matrix·x, with one matrix for the band. Measured channels have the `identity`, which is free."""
    for i in range(len(y)):
        y[i] = x[i] if identity else each(0j)
        for j in range(0 if identity else len(x)):
            y[i] += matrix[i, j] * x[j]


@_compiler.step
def apply_adjoint(x: Block, matrix: Complex, identity: bool, y: Block) -> None:
    """x = matrixᴴ·y."""
    for j in range(len(x)):
        x[j] = y[j] if identity else each(0j)
        for i in range(0 if identity else len(y)):
            x[j] += matrix[i, j].conjugate() * y[i]


@_compiler.step
def fill_gram(gram: Block, beams: Block) -> None:
    """gram[i, j] = beams[i]ᴴ·beams[j]."""
    for i in range(len(beams)):
        gram[i, i] = energy(beams[i])
        for j in range(i):
            gram[i, j] = inner(beams[i], beams[j])
            gram[j, i] = gram[i, j].conjugate()


@_compiler.step
def add_outer(covariance: Block, share: Lanes, x: Block) -> None:
    """covariance += share·x·xᴴ, in the lower triangle."""
    for i in range(len(x)):
        part = share * x[i]
        for j in range(i + 1):
            covariance[i, j] += part * x[j].conjugate()


@_compiler.step
def store_hermitian(by_subband: Complex, block: int, covariance: Block) -> None:
    """From the lower triangle into an (F, n, n) array, which is Hermitian to the last bit."""
    for i in range(len(covariance)):
        scatter(by_subband[:, i, i], block, covariance[i, i].real)
        for j in range(i):
            scatter(by_subband[:, i, j], block, covariance[i, j])
            scatter(by_subband[:, j, i], block, covariance[i, j].conjugate())


@_compiler.step
def factor(covariance: Block, floor: Lanes, beams: Block) -> int:
    """Cholesky's method with pivoting. It moves x·xᴴ out of the covariance's lower triangle for each of the
    first `beams`, until no diagonal entry is left above the floor, and returns how many that took.
    """
    n = len(covariance)
    for rank in range(n):
        pivot, highest = each(0.0), floor
        for i in range(n):
            pivot = where(covariance[i, i].real > highest, i + 1, pivot)
            highest = maximum(highest, covariance[i, i].real)
        if not largest(pivot):
            return rank
        beam = beams[rank]
        fill(beam, 0.0)
        for j in range(n):
            for i in range(n if largest(pivot == j + 1) else 0):
                entry = covariance[i, j] if i >= j else covariance[j, i].conjugate()
                beam[i] = where(pivot == j + 1, entry, beam[i])
        put(beam, 1 / sqrt(highest + TINY), beam)
        add_outer(covariance, -1.0, beam)
    return n


@_compiler.step
def invert(matrix: Block) -> Lanes:
    """A Hermitian matrix in place, by Gauss–Jordan elimination. Gives 1 where it is positive definite.

    Elsewhere the result means nothing.
    """
    n, definite = len(matrix), each(1.0)
    pivot_row = complex_vector(n)
    for k in range(n):
        pivot = 1.0 * matrix[k, k].real
        definite *= pivot > 0
        matrix[k, k] = 1.0
        put(pivot_row, 1 / where(pivot > 0, pivot, 1.0), matrix[k])
        for i in range(n):
            above = -matrix[i, k]
            matrix[i, k] = 0.0
            add(matrix[i], above, pivot_row)
        put(matrix[k], 1.0, pivot_row)
    return definite


@_compiler.step
def steer(beam: Block, wanted: Block, nulls: Block) -> None:
    """beam = (I + Σ weight·v·vᴴ)⁻¹·wanted, for the directions v that `place_null` has put into `nulls`.

    It points along `wanted`, and has a null towards each v that is the deeper the larger its weight is.
    """
    put(beam, 1.0, wanted)
    for i in range(len(nulls)):
        add(beam, -inner(nulls[i], wanted), nulls[i])


@_compiler.step
def place_null(nulls: Block, count: int, direction: Block, weight: Lanes) -> None:
    """Add one to the first `count`. Sherman and Morrison's formula keeps the inverse as I − Σ g·gᴴ."""
    g = nulls[count]
    steer(g, direction, nulls[:count])
    put(g, sqrt(weight / (1 + weight * maximum(inner(direction, g).real, 0.0))), g)
