"""The two forms of SDP that Algorithm 1 needs, each compiled by cvxpy once per shape.

All data reach cvxpy as real parameters. A Hermitian matrix H travels as its d² `coordinates`
Re H + Im H, in which tr(A·B) is the dot product.
"""

import math
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.settings import SOLUTION_PRESENT
from scipy import sparse

from ...model import Complex, Real
from .size import LARGEST_CLARABEL_CONE

# The data are of order one and the constraints have slack, so the default accuracy would only cost time.
_CLARABEL = {
    "tol_gap_abs": 1e-5,
    "tol_gap_rel": 1e-5,
    "tol_feas": 1e-6,
    "max_iter": 60,
    "equilibrate_enable": False,  # it blows up the zero rows of a G that lacks full rank
    "iterative_refinement_enable": False,
    "input_sparse_dropzeros": True,
    "direct_solve_method": "faer",
    "max_threads": 1,
}
_SCS = {"eps_abs": 1e-4, "eps_rel": 1e-4, "max_iters": 2000}


def coordinates(matrices: Complex) -> Real:
    """(..., d, d) Hermitian to (..., d²) real."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


def hermitian(values: Real) -> Complex:
    """The inverse of `coordinates`."""
    size = math.isqrt(values.shape[-1])
    square = values.reshape(*values.shape[:-1], size, size)
    return ((1 + 1j) * square + (1 - 1j) * square.swapaxes(-1, -2)) / 2


def positive_part(matrix: Complex) -> Complex:
    """The nearest positive semidefinite matrix."""
    eigenvalues, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(eigenvalues, 0)) @ axes.conj().T


@lru_cache(maxsize=16)
def _embedding(size: int) -> Any:
    """The map from the coordinates of H to the entries of [[Re H, −Im H], [Im H, Re H]]."""
    row, column = np.divmod(np.arange(4 * size * size), 2 * size)
    (lower, i), (right, j) = np.divmod(row, size), np.divmod(column, size)
    sign = lower - right
    values = np.concatenate([np.where(sign, sign, 1), np.where(sign, -sign, 1)]) / 2
    places = np.tile(np.arange(len(row)), 2), np.concatenate([i * size + j, j * size + i])
    matrix = sparse.csr_array((values, places), shape=(len(row), size * size))
    matrix.eliminate_zeros()
    return matrix


def _semidefinite(values: Any, size: int) -> Any:
    return cp.reshape(_embedding(size) @ values, (2 * size, 2 * size), order="C") >> 0


def _multiplier(constraint: Any) -> Complex:
    return hermitian(_embedding(constraint.shape[0] // 2).T @ constraint.dual_value.ravel())


def _solve(problem: cp.Problem, data: list[Any], values: list[Real], largest_cone: int) -> bool:
    """Whether there is a point. An inaccurate one will do, since the certificate judges what comes of it."""
    if not all(np.isfinite(value).all() for value in values):
        return False
    for parameter, value in zip(data, values, strict=True):
        parameter.value = value
    if largest_cone > LARGEST_CLARABEL_CONE:
        return _run(problem, cp.SCS, _SCS)
    careful = _CLARABEL | {"iterative_refinement_enable": True, "accept_unknown": True}
    return _run(problem, cp.CLARABEL, _CLARABEL) or _run(problem, cp.CLARABEL, careful)


def _run(problem: cp.Problem, solver: str, options: dict[str, Any]) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=solver, warm_start=False, enforce_dpp=True, **options)
    except BaseException as error:
        # A panic in Clarabel is no Exception, and its class cannot be imported.
        if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":
            return False
        raise
    values: list[Any] = [x.value for x in problem.variables()]
    return problem.status in SOLUTION_PRESENT and all(x is not None and np.isfinite(x).all() for x in values)


@dataclass(frozen=True)
class LmiPoint:
    """A solution x with the multipliers of the inequalities and of the LMIs."""

    x: Real
    row_multipliers: Real
    lmi_multipliers: list[Complex]


@lru_cache(maxsize=8)
def _lmi_problem(length: int, matrices: int, size: int, rows: int, lmis: tuple[int, ...]) -> tuple[Any, ...]:
    x = cp.Variable(length)
    data = [cp.Parameter(length), cp.Parameter(length), cp.Parameter((rows, length))]
    data += [cp.Parameter((side * side, length)) for side in lmis]
    constraints = [data[1] @ x == 1, data[2] @ x >= 0]
    constraints += [_semidefinite(pencil @ x, side) for pencil, side in zip(data[3:], lmis, strict=True)]
    constraints += [_semidefinite(x[i * size**2 : (i + 1) * size**2], size) for i in range(matrices)]
    return cp.Problem(cp.Minimize(data[0] @ x), constraints), data, x


def solve_lmis(
    cost: Real, unit: Real, rows: Real, pencils: list[Real], matrices: int, size: int
) -> LmiPoint | None:
    """Minimise cost·x with unit·x = 1, rows·x ≥ 0 and each pencil·x the coordinates of a PSD matrix.

    x begins with the coordinates of `matrices` PSD matrices of the given size.
    """
    sides = tuple(math.isqrt(len(pencil)) for pencil in pencils)
    problem, data, x = _lmi_problem(len(cost), matrices, size, len(rows), sides)
    if not _solve(problem, data, [cost, unit, rows, *pencils], max((size, *sides))):
        return None
    multipliers = [_multiplier(lmi) for lmi in problem.constraints[2 : 2 + len(pencils)]]
    return LmiPoint(x.value, problem.constraints[1].dual_value, multipliers)


@dataclass(frozen=True)
class Cut:
    """tr(matrix·X) ≥ bound, and on a sensing constraint ≥ bound + margin."""

    matrix: Complex
    bound: float
    sensing: bool

    def excess(self, point: Complex, margin: float) -> float:
        return float(np.vdot(self.matrix, point).real) - self.bound - self.sensing * margin


def _off_diagonal(cut: Cut) -> Cut:
    """The same cut for an X of unit diagonal, made orthogonal to that constraint: SCS then ends sooner."""
    matrix = cut.matrix - np.diag(cut.matrix.diagonal())
    scale = 1.0 if cut.sensing else float(np.linalg.norm(matrix)) or 1.0
    return Cut(matrix / scale, (cut.bound - cut.matrix.trace().real) / scale, cut.sensing)


@lru_cache(maxsize=16)
def _cut_problem(size: int, rows: int, unit_diagonal: bool) -> tuple[Any, ...]:
    """The dual, whose few variables make it the cheaper side. X is the multiplier of its LMI."""
    places = np.arange(size) * (size + 1), np.arange(size) * unit_diagonal
    diagonal = sparse.csr_array((np.ones(size), places), shape=(size * size, size if unit_diagonal else 1))
    y, weights = cp.Variable(size if unit_diagonal else 1), cp.Variable(rows, nonneg=True)
    data = [
        cp.Parameter(size * size),
        cp.Parameter((size * size, rows)),
        cp.Parameter(rows),
        cp.Parameter(rows),
    ]
    penalty, matrices, bounds, sensing = data
    constraints = [_semidefinite(diagonal @ y + penalty - matrices @ weights, size), sensing @ weights == 1]
    return cp.Problem(cp.Minimize(cp.sum(y) - bounds @ weights), constraints), data


def solve_cuts(cuts: list[Cut], penalty: Complex, unit_diagonal: bool) -> tuple[Complex, float] | None:
    """The X ⪰ 0, of unit diagonal or else unit trace, and the margin that maximise margin − tr(penalty·X)."""
    size = len(penalty)
    cuts = [_off_diagonal(cut) for cut in cuts] if unit_diagonal else cuts
    rows = max(8, 1 << (len(cuts) - 1).bit_length())  # few shapes to compile; spare rows say 0 ≥ −1
    padded = cuts + [Cut(np.zeros_like(penalty), -1.0, False)] * (rows - len(cuts))
    values = [
        coordinates(penalty),
        coordinates(np.array([cut.matrix for cut in padded])).T,
        np.array([cut.bound for cut in padded]),
        np.array([float(cut.sensing) for cut in padded]),
    ]
    problem, data = _cut_problem(size, rows, unit_diagonal)
    if not _solve(problem, data, values, size):
        return None
    point = _multiplier(problem.constraints[0])
    return point, min(cut.excess(point, 0.0) for cut in cuts if cut.sensing)
