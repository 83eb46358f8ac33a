"""Which group of users gets each subband, so that the least rate over the band is as high as it can be.

The subbands take turns, each choosing its best group while the others stay. Judged by the least rate itself,
that would stop as soon as two users tie. So it is judged by Σ_k rate_k^(−α), which is the α-fair utility
of Mo and Walrand (2000) and tends to the least rate as α grows from sweep to sweep.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ...kernels.arrays import Real
from .compiled import IN_PLACE

# In each sweep α is 2 to this power.
_DOUBLINGS = (0, 0, 1, 2, 3, 4, 5)
# Added to each user's sum, as a share of the largest rate, so that a user with no subband yet is merely
# urgent.
_TRIFLE = 1e-6


def assign_subbands(rates: Real) -> NDArray[np.intp]:
    """(F,): each subband's group, given the `rates` (F, G, K) that each of G groups would bring."""
    chosen = np.zeros(len(rates), np.intp)
    _assign(rates, chosen, np.empty(rates.shape[2]))
    return chosen


@IN_PLACE.kernel
def _assign(rates: Real, chosen: NDArray[np.intp], sums: Real) -> None:
    """`sums` (K,) is kept at each user's rates in the `chosen` groups."""
    subbands, groups, users = rates.shape
    largest = 0.0
    for k in range(users):
        most = sums[k] = 0.0
        for f in range(subbands):
            sums[k] += rates[f, 0, k]
            for group in range(groups):
                most = max(most, rates[f, group, k])
        # A user to whom no subband brings anything would drown the others in the utility.
        sums[k], largest = sums[k] if most else math.inf, max(largest, most)
    for k in range(users):
        sums[k] += _TRIFLE * users * largest

    for doublings in _DOUBLINGS:
        for f in range(subbands):
            for k in range(users):
                sums[k] -= rates[f, chosen[f], k]
            least_cost = math.inf
            for group in range(groups):
                cost = 0.0
                for k in range(users):
                    urgency = largest / (sums[k] + rates[f, group, k])
                    for _ in range(doublings):
                        urgency *= urgency
                    cost += urgency
                if cost < least_cost:
                    least_cost, chosen[f] = cost, group
            for k in range(users):
                sums[k] += rates[f, chosen[f], k]
