"""Compiled lanes do what their numpy form says, and the algebra on them is numpy's."""

import numpy as np
import pytest

from isaccd.kernels import vectors
from isaccd.kernels.compiled import IN_ORDER, Compiler
from isaccd.kernels.lanes import (
    as_lanes,
    blocks,
    complex_matrix,
    complex_vector,
    each,
    gather,
    largest,
    log1p,
    maximum,
    minimum,
    scatter,
    sqrt,
    squared,
    storage,
    total,
    where,
    within,
)
from isaccd.model.scenes import complex_normal

kernel = Compiler([], IN_ORDER, allocates=False).kernel


@kernel
def everything(z, x, kept, out, flags):
    in_all, highest, memory = each(0j), -np.inf, as_lanes(kept)
    for b in range(blocks(len(z))):
        a, c, r = gather(z[:, 0], b), gather(z[:, 1], b), gather(x, b)
        memory[b] = (a * c.conjugate() - 2j + r) * (1 / (1 + squared(a))) - (-c).real
        scatter(out[:, 0], b, memory[b])
        scatter(out[:, 1], b, where(r >= 0, sqrt(maximum(r, 0.0)), a) + log1p(minimum(squared(c), 1.0)))
        scatter(out[:, 2], b, (r < 0.1) + 2 * (r <= r) + 4 * (r == 0) + 8 * (0.5 > r))  # noqa: SIM300
        scatter(flags, b, r > 0)
        in_all += within(len(z), b) * a * gather(flags, b)
        highest = max(highest, largest(a.real))
    return total(in_all), highest


@pytest.mark.parametrize("rows", [1, 7, 8, 9, 20])
def test_the_machine_code_agrees_with_numpy_and_writes_no_row_beyond_the_band(rows):
    rng, results = np.random.default_rng(rows), []
    z, x = complex_normal(rng, rows, 2), rng.normal(size=rows)
    x[rows // 2], x[rows // 3] = 0, np.nan
    for run in (everything, everything.py_func):
        out, flags = np.full((rows + 8, 3), 7 + 0j), np.ones(rows + 8, bool)
        sums = run(z, x, storage(blocks(rows), dtype=complex), out[:rows], flags[:rows])
        assert (out[rows:] == 7).all() and flags[rows:].all()
        results.append(np.concatenate([out.ravel(), flags, sums]))
    np.testing.assert_allclose(*results, 1e-14)


@kernel
def algebra(covariance, directions, weights, inverse, root, beam):
    n = covariance.shape[1]
    matrix, columns, nulls = complex_matrix(n, n), complex_matrix(n, n), complex_matrix(weights.shape[1], n)
    v, steered, rank = complex_vector(n), complex_vector(n), 0
    for b in range(blocks(len(covariance))):
        for i in range(n):
            vectors.load(matrix[i], covariance[:, i], b)
            matrix[i, i] += 1
        definite = vectors.invert(matrix)
        for i in range(n):
            vectors.store(inverse[:, i], b, definite, matrix[i])
            vectors.load(matrix[i], covariance[:, i], b)
        rank = vectors.factor(matrix, each(1e-12), columns)
        for c in range(rank):
            vectors.store(root[:, c], b, each(1.0), columns[c])
        for i in range(len(nulls)):
            vectors.load(v, directions[:, i], b)
            vectors.place_null(nulls, i, v, gather(weights[:, i], b))
        vectors.load(v, directions[:, -1], b)
        vectors.steer(steered, v, nulls)
        vectors.store(beam, b, each(1.0), steered)
    return rank


def test_inverses_factors_and_nulls_in_rows_of_different_rank():
    rng = np.random.default_rng(0)
    S = complex_normal(rng, 6, 5, 3) * (np.arange(3) < np.arange(6)[:, None, None] % 4)
    covariance, directions, weights = (
        S @ S.conj().mT,
        complex_normal(rng, 6, 4, 5),
        10 ** rng.uniform(-2, 5, (6, 3)),
    )
    covariance[4] = -2 * np.eye(5)
    inverse, root, beam = np.zeros_like(covariance), np.zeros_like(covariance), np.zeros((6, 5), complex)
    assert algebra(covariance, directions, weights, inverse, root, beam) == 3
    assert not inverse[4].any() and not root[4].any()
    covariance[4], inverse[4] = 0, np.eye(5)
    np.testing.assert_allclose(inverse, np.linalg.inv(covariance + np.eye(5)), atol=1e-12)
    np.testing.assert_allclose(root.mT @ root.conj(), covariance, atol=1e-12)
    nulled = np.eye(5) + (directions[:, :3].mT * weights[:, None]) @ directions[:, :3].conj()
    np.testing.assert_allclose(beam, np.linalg.solve(nulled, directions[:, 3, :, None])[..., 0], atol=1e-9)


def test_scratch_that_would_overrun_the_stack_is_refused():
    wide = np.zeros((1, 101, 101), complex)
    with pytest.raises(ValueError, match="too many antennas"):
        algebra(wide, wide, np.zeros((1, 1)), wide, wide, wide[0, :1])
