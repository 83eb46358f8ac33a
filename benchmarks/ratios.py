"""The real-time kernels against bare BLAS, and its descent against scipy's SLSQP."""

import math
import time

import numpy as np
from numba import njit
from scipy.optimize import minimize

from isaccd.model import Estimate, Service, Stack
from isaccd.optimizer.realtime.compiled import kernel
from isaccd.optimizer.realtime.descent.design import TOLERANCE, Design
from isaccd.optimizer.realtime.descent.lagrangian import Lagrangian, evaluate
from isaccd.optimizer.realtime.descent.reference import refer
from isaccd.optimizer.realtime.pattern.search import Search

DB = 10 / math.log(10)


@kernel
def repeat_evaluation(lagrangian: Lagrangian, times: int) -> float:
    value, reference = 0.0, refer(lagrangian)
    for _ in range(times):
        value = evaluate(reference)
    return value


@njit(cache=True)
def repeat_product(a: np.ndarray, b: np.ndarray, out: np.ndarray, times: int) -> None:
    """Compiled, so that BLAS is not charged for Python's calls."""
    for _ in range(times):
        np.dot(a, b, out)


def cold_design(stack: Stack, service: Service, estimate: Estimate, seed: int) -> Design:
    relaxation = Search(stack, service).relaxation(estimate, None)
    relaxation.start_anywhere(np.random.default_rng(seed))
    return relaxation.design


def evaluation_and_blas_us(stack: Stack, service: Service, estimate: Estimate) -> tuple[float, float]:
    """One objective and gradient, and the matrix products in it with no padding. Each is the best of 15."""
    design = cold_design(stack, service, estimate, 0)
    design.descend(math.inf, TOLERANCE, 2)
    (layers, atoms), antennas = stack.shape, design.sent.shape[1]
    columns, probes = len(design.sent) + len(design.receivers), len(design.problem.channels)
    times = max(100_000 // atoms**2, 2)

    def best_us(function: object, *arguments: object) -> float:
        spans = []
        for _ in range(15):
            began = time.perf_counter()
            function(*arguments, times)
            spans.append(time.perf_counter() - began)
        return min(spans) / times * 1e6

    def product_us(rows: int, depth: int) -> float:
        shapes = (rows, depth), (depth, columns), (rows, columns)
        return best_us(repeat_product, *(np.ones(shape, complex) for shape in shapes))

    there_and_back = sum(
        product_us(atoms, side) + product_us(side, atoms) for side in (antennas, probes, columns)
    )
    return best_us(repeat_evaluation, design.lagrangian), there_and_back + 2 * (layers - 1) * product_us(
        atoms, atoms
    )


def descent_ms_and_db(design: Design) -> tuple[float, float]:
    began = time.perf_counter()
    design.run(math.inf, TOLERANCE)
    return (time.perf_counter() - began) * 1e3, -design.loss * DB


def slsqp_ms_and_db(design: Design) -> tuple[float, float]:
    """Minimise t with every target's loss under t and every limit met, on the same bounds and gradients.

    The kernel gives the gradient of a weighted sum, so each row of the Jacobian takes one evaluation.
    """
    lagrangian, limits, used = design.lagrangian, len(design.problem.constraints), np.flatnonzero(design.x)
    is_target = np.arange(len(design.multipliers)) >= limits
    best = math.inf

    def values(z: np.ndarray) -> np.ndarray:
        nonlocal best
        lagrangian.point.vector[used] = z[:-1]
        repeat_evaluation(lagrangian, 1)
        found = lagrangian.evaluation.values
        if found[:limits].max() < 1e-3:
            best = min(best, found[limits:].max())
        return z[-1] * is_target - found

    def slope(z: np.ndarray, *weighted: int) -> np.ndarray:
        design.multipliers[:] = 0
        design.multipliers[list(weighted)] = 1
        lagrangian.point.vector[used] = z[:-1]
        repeat_evaluation(lagrangian, 1)
        return lagrangian.gradient.vector[used]

    def jacobian(z: np.ndarray) -> np.ndarray:
        worst = limits + np.argmin(values(z)[limits:])
        of_targets = {i: slope(z, i) for i in range(limits, len(is_target))}
        of_limits = [
            (slope(z, i, worst) - of_targets[worst]) / max(lagrangian.evaluation.weights[i], 1e-300)
            for i in range(limits)
        ]
        return np.column_stack([-np.array([*of_limits, *of_targets.values()]), is_target])

    start = np.append(design.x[used], 0.0)
    start[-1] = -values(start)[limits:].min()
    only_t = np.eye(len(start))[-1]
    began = time.perf_counter()
    constraints = {"type": "ineq", "fun": values, "jac": jacobian}
    options = {"maxiter": 1000, "ftol": 1e-4}
    minimize(
        lambda z: z[-1], start, jac=lambda _: only_t, constraints=constraints, method="SLSQP", options=options
    )
    return (time.perf_counter() - began) * 1e3, -best * DB
