"""A method for isaccd: coordinate ascent on the weakest target's echo, one atom at a time.

It pays no heed to users or to covertness. The daemon solves for the beams under each pattern that it
proposes, certifies them, and keeps the pattern only if that is worth it.
"""

import time

import numpy as np

from isaccd.optimizer.plugin import Problem


def search(problem: Problem) -> np.ndarray:
    """Go over the layers and their atoms until the budget is spent or nothing changes."""
    deadline = time.monotonic() + problem.budget_ms / 1e3
    stack = problem.stack
    states = np.random.default_rng(problem.seed).integers(stack.table.shape[2], size=stack.shape)
    changed = len(problem.estimate.a) > 0
    while changed and time.monotonic() < deadline:
        before = states.copy()
        for layer in range(len(states)):
            improve_layer(problem, states, layer)
        changed = (states != before).any()
    return states


def improve_layer(problem: Problem, states: np.ndarray, layer: int) -> None:
    """Give each atom of one layer its best state.

    Target q hears the antennas through aᴴ·[G B], which is a sum with one term for each atom of the layer.
    Its echo is as strong as ‖aᴴ·G‖²·‖aᴴ·B‖².
    """
    stack = problem.stack
    responses = stack.responses(states)
    onward = stack.onward(problem.estimate.a.conj(), responses)[layer]  # (targets, atoms)
    arriving = stack.arriving(responses)[layer]  # (atoms, antennas)
    heard = onward * responses[layer] @ arriving
    for atom, options in enumerate(stack.table[layer]):
        term = np.outer(onward[:, atom], arriving[atom])
        tries = heard + (options - options[states[layer, atom]])[:, None, None] * term
        out, back = np.split(np.abs(tries) ** 2, [stack.geometry.tx_antennas], axis=2)
        states[layer, atom] = (out.sum(axis=2) * back.sum(axis=2)).min(axis=1).argmax()
        heard = tries[states[layer, atom]]
