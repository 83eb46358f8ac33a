"""Which group of users gets each row, so that the least rate over the band is as high as it can be.

The rows take turns, each choosing its best group while the others stay. Judged by the least rate itself,
that would stop as soon as two users tie. So it is judged by Σ_k rate_k^(−α), which is the α-fair utility
of Mo and Walrand (2000) and tends to the least rate as α grows from sweep to sweep.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...kernels.arrays import Real
from ...kernels.compiled import IN_ORDER, Compiler

_compiler = Compiler([], IN_ORDER, allocates=False)

_FAIRNESS = (1, 1, 2, 4, 8, 16, 32)
# Added to each user's sum, as a share of the largest rate, so that a user with no row yet is merely urgent.
_TRIFLE = 1e-6


def assign_rows(rates: Real) -> NDArray[np.intp]:
    """(F,): each row's group, given what each of the G groups would bring each user, as `rates` (F, G, K)."""
    rows, _, users = rates.shape
    # A user to whom no row brings anything would drown the others in the utility.
    reachable = np.ascontiguousarray(rates[:, :, rates.any(axis=(0, 1))]) / (rates.max() or 1.0)
    chosen = np.zeros(rows, np.intp)
    sums = reachable[:, 0].sum(axis=0) + _TRIFLE * users
    for alpha in _FAIRNESS:
        _sweep(reachable, alpha, chosen, sums)
    return chosen


@_compiler.kernel
def _sweep(rates: Real, alpha: int, chosen: NDArray[np.intp], sums: Real) -> None:
    """`sums` (K,) holds each user's rates in the `chosen` groups, and is kept up to date."""
    rows, groups, users = rates.shape
    for f in range(rows):
        for k in range(users):
            sums[k] -= rates[f, chosen[f], k]
        least_cost = math.inf
        for group in range(groups):
            cost = 0.0
            for k in range(users):
                cost += (1 / (sums[k] + rates[f, group, k])) ** alpha
            if cost < least_cost:
                least_cost, chosen[f] = cost, group
        for k in range(users):
            sums[k] += rates[f, chosen[f], k]
