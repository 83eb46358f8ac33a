"""Simulated annealing over the atoms' states, layer by layer, with the beams following."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ....kernels.products import PLAIN, multiply
from ....model import Complex, Real
from ..compiled import inlined, kernel, kernel_now
from ..descent.evaluation import Evaluation
from ..descent.optics import BeamFields, Optics, make_onward, make_waves, modulate, trace_back
from ..descent.problem import DesignProblem
from ..descent.reference import refer
from .move_cost import MoveCost, change_of_cost, examine, fit, follow, make_move_cost

# The clock is read once in so many atoms.
_ATOMS_PER_CLOCK = 8


class Annealer(NamedTuple):
    """responses: (L, M, S), of each atom in the order of their phase. choices: (L, M), indices into them.
    transfer: the waves of each antenna. onward: as in `make_onward`.
    sent, heard: the cost of a move to the transmitted columns, and to the receive beams.
    """

    responses: Complex
    choices: NDArray[np.intp]
    coefficients: Complex
    transfer: BeamFields
    onward: Complex
    sent: MoveCost
    heard: MoveCost


def make_annealer(optics: Optics, problem: DesignProblem, responses: Complex) -> Annealer:
    layers, atoms = responses.shape[:2]
    channels = len(problem.channels)
    targets = len(problem.targets)
    antennas = optics.feed.shape[1]
    outward = channels - targets * problem.rank  # all but the round trips' left factors
    transfer = make_waves(optics, antennas)
    transfer.incident[0, :, :antennas] = optics.feed
    return Annealer(
        responses=responses,
        choices=np.zeros((layers, atoms), np.intp),
        coefficients=np.zeros((layers, atoms), np.complex128),
        transfer=transfer,
        onward=make_onward(optics, problem.channels),
        sent=make_move_cost(range(problem.sent), range(outward), range(optics.tx_antennas)),
        heard=make_move_cost(
            range(problem.sent, problem.sent + targets),
            range(outward, channels),
            range(optics.tx_antennas, antennas),
        ),
    )


@inlined
def _visit(
    sides: tuple[MoveCost, MoveCost],
    responses: Complex,
    choice: int,
    beta: Complex,
    phi: Complex,
    allowed: float,
) -> int:
    """Move one atom to its best other state, unless that costs more than allowed. Returns its state.

    The states tried are 1, 2, 4, … places away on either side.
    """
    for side in sides:
        examine(side, beta, phi)
    best, count, offset = choice, len(responses), 1
    while 2 * abs(offset) <= count:
        other = (choice + offset) % count
        delta = responses[other] - responses[choice]
        if delta != 0:
            cost = 0.0
            for side in sides:
                cost += change_of_cost(side, delta)
            if cost < allowed:
                best, allowed = other, cost
        offset = -offset if 0 < 2 * offset < count else 2 * abs(offset)
    if best != choice:
        for side in sides:
            follow(side, responses[best] - responses[choice], beta, phi)
    return best


@kernel
def anneal(
    annealer: Annealer,
    optics: Optics,
    evaluation: Evaluation,
    channels: Complex,
    allowances: Real,
    deadline: float,
) -> int:
    """Sweep once for each (L, M) slice of `allowances`, the rise of cost that each atom may cause.

    Returns the number of moves, and leaves G beside B in `annealer.transfer.field`.
    """
    return _anneal(refer(annealer), refer(optics), refer(evaluation), channels, allowances, deadline)


@inlined
def _anneal(
    annealer: Annealer,
    optics: Optics,
    evaluation: Evaluation,
    channels: Complex,
    allowances: Real,
    deadline: float,
) -> int:
    """The same on references."""
    coefficients, onward, waves = annealer.coefficients, annealer.onward, annealer.transfer
    layers, atoms = coefficients.shape
    for side in (annealer.sent, annealer.heard):
        fit(side, evaluation, channels)
    moves, late = 0, False
    for sweep in range(len(allowances)):
        trace_back(optics, coefficients, onward)
        for layer in range(layers):
            for m in range(atoms):
                late = late or (m % _ATOMS_PER_CLOCK == 0 and kernel_now() > deadline)
                if late:
                    break
                responses, choice = annealer.responses[layer, m], annealer.choices[layer, m]
                beta, phi = onward[layer, m], waves.incident[layer, m]
                chosen = _visit(
                    (annealer.sent, annealer.heard), responses, choice, beta, phi, allowances[sweep, layer, m]
                )
                annealer.choices[layer, m], coefficients[layer, m] = chosen, responses[chosen]
                moves += chosen != choice
            modulate(coefficients[layer], waves.incident[layer], waves.field)
            if layer < layers - 1:
                multiply(optics.gaps[optics.route[layer, 0]], PLAIN, waves.field, waves.incident[layer + 1])
        if late:
            break
    return moves
