"""The real-time method: robust alternating optimisation on a time budget."""

from .solver import RealtimeSolver
from .start_up import warm_up

__all__ = ["RealtimeSolver", "warm_up"]
