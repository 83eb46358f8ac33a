"""The phase block: one layer at a time, for fixed transmit and receive beams."""

from dataclasses import replace

import numpy as np

from ...model import Complex, Plan, Stack
from .bisection import PENALTY, PENALTY_GROWTH, Trial, better, bisect, ceiling, disturbances, objective
from .conic import Cut
from .cuts import SLACK, solve_with_cuts
from .layer import LayerConstraints

_SCA_STEPS = 4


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
            constraints = LayerConstraints(best, self._stack, layer)
            for tries in range(_SCA_STEPS):
                solved = solve_layer(constraints, level, self._penalties[layer], self._sensing_lmi)
                if solved is None:
                    return None
                candidate = self._recover(best, layer, solved[0])
                if candidate.covert:
                    top = ceiling(level, solved[1], disturbances(best).max() / plan.service.echo_noise_w)
                    if objective(candidate) > objective(best) * (1 - SLACK):
                        best = better(best, candidate)
                        if not tries:
                            self._penalties[layer] = max(self._penalties[layer] / 2, PENALTY)
                        return Trial(objective(candidate), top)
                self._penalties[layer] = min(self._penalties[layer] * PENALTY_GROWTH, 1e3)
            return None

        bisect(attempt, plan.certificate.sensing_sinr.min(), tolerance_db=0.1, trials=3)
        return best

    def _recover(self, plan: Plan, layer: int, phi: Complex) -> Plan:
        coefficients = plan.pattern.coefficients.copy()
        coefficients[layer] *= np.exp(1j * np.angle(np.linalg.eigh(phi)[1][:, -1]))
        return replace(plan, pattern=self._stack.continuous(coefficients))


def solve_layer(
    constraints: LayerConstraints,
    level: float,
    penalty: float,
    sensing_lmi: bool,
    tolerance: float = SLACK / 2,
) -> tuple[Complex, float] | None:
    """One SDP around the layer's present phases. Return Φ and the sensing margin at `level`."""

    def separate(phi: Complex) -> list[Cut]:
        sensing = (
            constraints.sensing_lmi_cuts(phi, level) if sensing_lmi else constraints.norm_bound_cuts(level)
        )
        return constraints.service_cuts(phi) + sensing

    ones = np.ones_like(constraints.after)
    off_axis = np.eye(len(ones)) - ones / len(ones)
    return solve_with_cuts(separate, ones, penalty * off_axis, unit_diagonal=True, tolerance=tolerance)
