"""Simulated annealing over the atoms' states, layer by layer, with the beams following."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Complex, Real
from .bounds import Readings
from .compiled import inlined, kernel, kernel_now
from .following import Followers, change_of_cost, examine, fit, follow, make_followers
from .optics import Optics, Waves, make_reach, make_waves, modulate, trace_back
from .problem import Problem
from .products import PLAIN, multiply
from .reference import refer


class Annealer(NamedTuple):
    """responses: (L, M, S), of each atom in the order of their phase. choices: (L, M), indices into them.
    transfer: the waves of each antenna. reach: what leads from each atom to each probe.
    """

    responses: Complex
    choices: NDArray[np.intp]
    coefficients: Complex
    transfer: Waves
    reach: Complex
    sent: Followers
    heard: Followers


def make_annealer(optics: Optics, problem: Problem, responses: Complex) -> Annealer:
    layers, atoms = responses.shape[:2]
    probes, count, tx_antennas = len(problem.probes), len(problem.targets), optics.tx_antennas
    outward = probes - count * problem.rank
    transfer = make_waves(optics, optics.feed.shape[1])
    transfer.incident[0, :, : optics.feed.shape[1]] = optics.feed
    return Annealer(
        responses,
        np.zeros((layers, atoms), np.intp),
        np.zeros((layers, atoms), np.complex128),
        transfer,
        make_reach(optics, problem.probes),
        *(
            make_followers(range(problem.sent), range(outward), range(tx_antennas)),
            make_followers(
                range(problem.sent, problem.sent + count),
                range(outward, probes),
                range(tx_antennas, optics.feed.shape[1]),
            ),
        ),
    )


@inlined
def _visit(
    sides: tuple[Followers, Followers],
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
    readings: Readings,
    channels: Complex,
    allowances: Real,
    deadline: float,
) -> int:
    """Sweep once for each (L, M) slice of `allowances`, the rise of cost that each atom may cause.

    Returns the number of moves, and leaves G beside B in `annealer.transfer.field`.
    """
    return _anneal(refer(annealer), refer(optics), refer(readings), channels, allowances, deadline)


@inlined
def _anneal(
    annealer: Annealer,
    optics: Optics,
    readings: Readings,
    channels: Complex,
    allowances: Real,
    deadline: float,
) -> int:
    """The same on references."""
    coefficients, reach, waves = annealer.coefficients, annealer.reach, annealer.transfer
    layers, atoms = coefficients.shape
    for side in (annealer.sent, annealer.heard):
        fit(side, readings, channels)
    moves, late = 0, False
    for sweep in range(len(allowances)):
        trace_back(optics, coefficients, reach)
        for layer in range(layers):
            for m in range(atoms):
                late = late or (m % 8 == 0 and kernel_now() > deadline)
                if late:
                    break
                responses, choice = annealer.responses[layer, m], annealer.choices[layer, m]
                beta, phi = reach[layer, m], waves.incident[layer, m]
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
