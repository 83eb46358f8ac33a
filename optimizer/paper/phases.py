"""The phase block: one layer at a time, for fixed transmit and receive beams."""

from dataclasses import replace

import numpy as np

from ...model import Complex, Plan, Stack
from .bisection import PENALTY, PENALTY_GROWTH, Trial, better, bisect, ceiling, disturbances, objective
from .conic import Cut
from .cuts import SLACK, solve_with_cuts
from .layer import LayerConstraints

_SCA_STEPS = 8
_LARGEST_PENALTY = 100.0


class PhaseBlock:
    """Remembers for each layer how large a penalty its last accepted step needed."""

    def __init__(self, stack: Stack, sensing_lmi: bool) -> None:
        self._stack, self._sensing_lmi = stack, sensing_lmi
        self._penalties = [PENALTY] * stack.shape[0]

    def step(self, plan: Plan, layer: int) -> Plan:
        """The best certified plan of a bisection, which is `plan` itself if none is better."""
        best = plan

        def attempt(level: float) -> Trial | None:
            nonlocal best
            found = self._rank_one(best, layer, level)
            if found is None:
                return None
            top = ceiling(level, found[1], disturbances(best).max() / plan.service.echo_noise_w)
            best = better(best, found[0])
            return Trial(objective(found[0]), top)

        bisect(attempt, plan.certificate.sensing_sinr.min(), tolerance_db=0.1, trials=3)
        return best

    def _rank_one(self, plan: Plan, layer: int, level: float) -> tuple[Plan, float] | None:
        """SCA on the rank penalty, until the certificate accepts the recovered phases. Adds the margin."""
        constraints = LayerConstraints(plan, self._stack, layer)
        penalty = max(self._penalties[layer] / 2, PENALTY)
        present = dominant = np.ones(self._stack.shape[1], complex)
        for _ in range(_SCA_STEPS):
            solved = solve_layer(constraints, level, dominant, penalty, self._sensing_lmi)
            if solved is None:
                break
            dominant = np.linalg.eigh(solved[0])[1][:, -1]
            coefficients = plan.pattern.coefficients.copy()
            coefficients[layer] *= np.exp(1j * np.angle(dominant))
            candidate = replace(plan, pattern=self._stack.continuous(coefficients))
            if objective(candidate) > objective(plan) * (1 - SLACK):
                self._penalties[layer] = penalty
                return candidate, solved[1]
            if candidate.covert:  # too far for the linearised echoes
                dominant = present
            penalty *= PENALTY_GROWTH
            if penalty > _LARGEST_PENALTY:
                break
        return None


def solve_layer(
    constraints: LayerConstraints,
    level: float,
    dominant: Complex,
    penalty: float,
    sensing_lmi: bool,
    tolerance: float = SLACK / 2,
) -> tuple[Complex, float] | None:
    """One SDP, with the rank penalty linearised at `dominant`. Return Φ and the sensing margin at `level`."""

    def separate(phi: Complex) -> list[Cut]:
        if sensing_lmi:
            return constraints.service_cuts(phi) + constraints.sensing_lmi_cuts(phi, level)
        return constraints.service_cuts(phi) + constraints.norm_bound_cuts(level)

    along = np.outer(dominant, dominant.conj()) / np.vdot(dominant, dominant).real
    off_axis = np.eye(len(along)) - along
    return solve_with_cuts(separate, len(along) * along, penalty * off_axis, True, tolerance)
