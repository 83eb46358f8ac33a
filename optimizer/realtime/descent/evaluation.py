"""The arrays in which the constraints and the objective meet the rest of the Lagrangian.

Both read Z, P and the powers of problem.py, and add their gradients to the arrays whose names begin with d.
For the Lagrangian f these are defined by

    δf = Re Σ conj(dZ)·δZ + ½·Re Σ conj(dP)·δP + Σ d_powers·δpowers + d_stream_power·δstream_power
"""

from typing import NamedTuple

import numpy as np

from ....kernels.products import padded
from ....model import Complex, Real
from .problem import DesignProblem

# Keeps roots, logarithms and quotients finite. Its square is still a normal double.
TINY = 1e-140
# The entries of a row of `Evaluation.d_loss` that follow the Q echoes: see sensing.py.
LOSS_EXTRAS = 4
# The matrices that pooling.py works in.
_POOLING_MATRICES = 21


class Evaluation(NamedTuple):
    """What one evaluation of the Lagrangian works in and leaves behind. C is `padded`.

    Z, dZ: (N, C). P, dP: (C, C).
    curvature: (N, C), roughly the factor on |δZ|² in f: half the diagonal of its Hessian in Z.
    powers, d_powers: (C,). Entry 0 is p, and a receive beam's entry is ‖u‖². The others are not used.
    stream_power, d_stream_power: (1,), the covert streams' part of p.
    sums: the memory of all the above but Z and P, to be cleared in one go.
    values: each constraint's violation g, and then each target's loss ℓ = −ln SINR.
    weights: ∂f/∂values, which are also the next multipliers.
    scratch: (2, C). d_loss: (Q, Q + 4), the derivatives of each target's loss.
    pooling, pooled_sizes: (·, C, C) and (2, Q), room for pooling.py.
    """

    Z: Complex
    P: Complex
    dZ: Complex
    dP: Complex
    curvature: Real
    powers: Real
    d_powers: Real
    stream_power: Real
    d_stream_power: Real
    sums: Real
    values: Real
    weights: Real
    scratch: Complex
    d_loss: Real
    pooling: Complex
    pooled_sizes: Real


def make_evaluation(problem: DesignProblem) -> Evaluation:
    targets = len(problem.targets)
    channels = len(problem.channels)
    columns = padded(problem.sent + targets)
    terms = len(problem.constraints) + targets

    # In rows of C reals: dZ and dP, which are complex, then the curvature, then three rows for the powers.
    complex_rows = 2 * (channels + columns)
    sums = np.zeros((complex_rows + channels + 3, columns))
    gradients = sums[:complex_rows].reshape(-1, 2 * columns).view(np.complex128)
    return Evaluation(
        Z=np.empty((channels, columns), np.complex128),
        P=np.empty((columns, columns), np.complex128),
        dZ=gradients[:channels],
        dP=gradients[channels:],
        curvature=sums[complex_rows:-3],
        powers=sums[-2],
        d_powers=sums[-1],
        stream_power=sums[-3, :1],
        d_stream_power=sums[-3, 1:2],
        sums=sums.ravel(),
        values=np.zeros(terms),
        weights=np.zeros(terms),
        scratch=np.empty((2, columns), np.complex128),
        d_loss=np.zeros((targets, targets + LOSS_EXTRAS)),
        pooling=np.zeros((_POOLING_MATRICES * problem.pooled, columns, columns), np.complex128),
        pooled_sizes=np.zeros((2, targets)),
    )
