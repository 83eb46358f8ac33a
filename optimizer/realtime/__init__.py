"""The real-time method: a local solver of the robust design problem, on a time budget.

docs/optimizer.md states the problem. Read the files in this order:

- The function to minimise: problem, evaluation, constraints, sensing, optics, lagrangian.
- Its minimisation: descent, lbfgs, preconditioner, design.
- Beams for a given pattern: beams, antennas, floodlight, diagnosis. For a band: rows, loading, tracking.
- The search for a pattern: search, incumbent, state_table, relaxation, refinement, annealing, move_cost.
- Compilation: compiled, products, reference, start_up.

Sizes: L layers of M atoms with S states, Nt and Nr antennas, K users, Q targets, F rows of a band.
Logarithms are natural, so a difference of 1 in ln SINR is 4.34 dB.
"""

from .solver import RealtimeSolver
from .start_up import warm_up

__all__ = ["RealtimeSolver", "warm_up"]
