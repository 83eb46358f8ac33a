"""The real-time method: a local solver of the robust design problem, on a time budget.

docs/optimizer.md states the problem. Read the files in this order:

- `descent`, the function to minimise: problem, evaluation, constraints, sensing, optics, lagrangian.
  Its minimisation: multipliers, lbfgs, preconditioner, design.
- `beams` for a given pattern: beam_solver, isotropic, diagnosis. For a band: subbands, loading.
- The search for a `pattern`: search, incumbent, state_table, relaxation, refinement, annealing, move_cost.

Sizes: L layers of M atoms with S states, Nt and Nr antennas, K users, Q targets, F subbands.
Logarithms are natural, so a difference of 1 in ln SINR is 4.34 dB.
"""

from .solver import RealtimeSolver
from .start_up import warm_up

__all__ = ["RealtimeSolver", "warm_up"]
