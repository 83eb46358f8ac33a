"""Eigenvalues and eigenvectors of a small Hermitian matrix, where LAPACK spends most of its time on set-up.

The method is LAPACK's own, and as stable: Householder reflections to a tridiagonal matrix, and then the QL
iteration with Wilkinson's shift. Nothing is allocated, so the solver's kernels can call it too.
"""

import math

from .arrays import Complex, Real
from .compiled import IN_ORDER, Compiler

_compiler = Compiler([], IN_ORDER, allocates=False)

_EPSILON = 2.0**-53
# An entry this much smaller than the largest one is far under the rounding of the others.
_NEGLIGIBLE = 1e-20
_MOST_SHIFTS = 60


@_compiler.step
def power(z: complex) -> float:
    """|z|²."""
    return z.real * z.real + z.imag * z.imag


@_compiler.step
def scaled(factor: float, z: complex) -> complex:
    """factor·z, for which numba would make the factor complex first."""
    return complex(factor * z.real, factor * z.imag)


@_compiler.kernel
def decompose(matrix: Complex, values: Real, axes: Complex, couplings: Real) -> None:
    """Find `values` (n,) and unit `axes` (n, n), in no order, with matrix = Σ values[i]·axes[i]·axes[i]ᴴ.

    `matrix` and `couplings` (n,) are overwritten. If an entry is not finite, all values are NaN.
    """
    n = len(values)
    size = 1e-300
    for i in range(n):
        for j in range(n):
            size += abs(matrix[i, j].real) + abs(matrix[i, j].imag)
    for i in range(n):
        for j in range(n):
            matrix[i, j] = scaled(1 / size, matrix[i, j])
            axes[i, j] = 1.0 if i == j else 0.0

    _tridiagonalise(matrix, values, axes, couplings)
    converged = size < math.inf and _diagonalise(values, axes, couplings)
    for i in range(n):
        values[i] = values[i] * size if converged else math.nan


@_compiler.inlined
def _tridiagonalise(A: Complex, diagonal: Real, axes: Complex, couplings: Real) -> None:
    """In the basis `axes`, A becomes real, with `couplings[k]` between its entries k and k + 1."""
    n = len(diagonal)
    phase = 1 + 0j
    for k in range(n):
        diagonal[k], couplings[k] = A[k, k].real, 0.0
        for c in range(n):
            axes[k, c] *= phase
        if k == n - 1:
            break
        tail = 0.0
        for i in range(k + 2, n):
            tail += power(A[i, k])
        head = math.sqrt(power(A[k + 1, k]))
        turn = scaled(1 / head, A[k + 1, k]) if head > _NEGLIGIBLE else 1 + 0j
        if tail <= _NEGLIGIBLE**2:
            couplings[k] = head
            phase *= turn
            continue

        # H = I − β·v·vᴴ takes the column under the diagonal to −turn·length·e₁. Row k makes room for v.
        length = math.sqrt(head * head + tail)
        beta = 1 / (length * (length + head))
        couplings[k] = length
        phase *= -turn
        for i in range(k + 2, n):
            A[k, i] = A[i, k]
        A[k, k + 1] = scaled(head + length, turn)

        # H·A·H = A − v·qᴴ − q·vᴴ, with p = β·A·v and q = p − (β/2)·(vᴴ·p)·v. Column k makes room for q.
        along = 0.0
        for i in range(k + 1, n):
            total = 0j
            for j in range(k + 1, n):
                total += A[i, j] * A[k, j]
            A[i, k] = scaled(beta, total)
            along += (A[k, i].conjugate() * A[i, k]).real
        for i in range(k + 1, n):
            A[i, k] -= scaled(beta * along / 2, A[k, i])
        for i in range(k + 1, n):
            v, q = A[k, i], A[i, k]
            for j in range(k + 1, n):
                A[i, j] -= v * A[j, k].conjugate() + q * A[k, j].conjugate()

        for c in range(1, n):
            total = 0j
            for j in range(k + 1, n):
                total += A[k, j] * axes[j, c]
            for i in range(k + 1, n):
                axes[i, c] -= A[k, i].conjugate() * scaled(beta, total)


@_compiler.inlined
def _diagonalise(d: Real, axes: Complex, e: Real) -> bool:
    """Rotate the couplings e away from the diagonal d, from the top down. False if that does not end."""
    n = len(d)
    first = shifts = 0
    while first < n - 1:
        last = first
        while last < n - 1 and abs(e[last]) > _EPSILON * (abs(d[last]) + abs(d[last + 1])) + _NEGLIGIBLE:
            last += 1
        if last == first:
            first, shifts = first + 1, 0
            continue
        shifts += 1
        if shifts > _MOST_SHIFTS:
            return False

        # The shift is that eigenvalue of the leading 2 × 2 block which is nearer to d[first].
        half = (d[first + 1] - d[first]) / (2 * e[first])
        g = d[last] - d[first] + e[first] / (half + math.copysign(math.sqrt(half * half + 1), half))

        # Each rotation leaves a bulge beside the band, which the next one chases upwards.
        sine, cosine, moved = 1.0, 1.0, 0.0
        for i in range(last - 1, first - 1, -1):
            bulge, beside = sine * e[i], cosine * e[i]
            e[i + 1] = length = math.sqrt(bulge * bulge + g * g)
            sine, cosine = (bulge / length, g / length) if length > 1e-150 else (0.0, 1.0)
            below = d[i + 1] - moved
            mixed = (d[i] - below) * sine + 2 * cosine * beside
            moved = sine * mixed
            d[i + 1] = below + moved
            g = cosine * mixed - beside
            for c in range(n):
                upper, lower = axes[i, c], axes[i + 1, c]
                axes[i + 1, c] = scaled(sine, upper) + scaled(cosine, lower)
                axes[i, c] = scaled(cosine, upper) - scaled(sine, lower)
        d[first] -= moved
        e[first], e[last] = g, 0.0
    return True


@_compiler.step
def solve_definite(system: Complex, x: Complex) -> None:
    """Solve A·x = b by elimination, for `system` = [A b] with a positive definite A.

    Only A's upper triangle is read, and `system` is overwritten.
    """
    n = len(x)
    for k in range(n):
        for i in range(k + 1, n):
            factor = scaled(1 / system[k, k].real, system[k, i].conjugate())
            for j in range(i, n + 1):
                system[i, j] -= factor * system[k, j]
    for i in range(n - 1, -1, -1):
        rest = system[i, n]
        for j in range(i + 1, n):
            rest -= system[i, j] * x[j]
        x[i] = scaled(1 / system[i, i].real, rest)
