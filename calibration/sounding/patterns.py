"""Patterns to measure, and to judge a fit on."""

import numpy as np

from ...model import Stack, States

# A focused pattern has up to so many beams, whose direction cosines are at most this.
_MOST_BEAMS = 3
_WIDEST_COSINE = 0.8
_FOCUSING_SWEEPS = 6


def random_states(stack: Stack, rng: np.random.Generator, count: int) -> States:
    """(count, L, M): each atom's state drawn uniformly and independently."""
    assert stack.table is not None
    return rng.integers(stack.table.shape[2], size=(count, *stack.shape), dtype=np.uint16)


def focused_states(stack: Stack, rng: np.random.Generator, count: int) -> States:
    """(count, L, M): patterns like the optimizer's, each of which sends its power in a few directions.

    Their G is worse conditioned than a random pattern's, and neighbouring atoms act together.
    Layer by layer, each atom takes the state θ with the largest Re(θ·∂F/∂θ), for F = Σ ln‖direction·G‖².
    """
    assert stack.table is not None
    states = random_states(stack, rng, count)
    directions = stack.geometry.steering(
        *rng.uniform(-_WIDEST_COSINE, _WIDEST_COSINE, (2, count, _MOST_BEAMS))
    ).conj()
    directions *= (np.arange(_MOST_BEAMS) <= np.arange(count)[:, None] % _MOST_BEAMS)[..., None]
    for _ in range(_FOCUSING_SWEEPS):
        fields = stack.arriving(stack.responses(states))
        for layer in reversed(range(len(fields))):
            responses = stack.responses(states)
            rows = stack.onward(directions, responses)[layer]
            seen = (rows * responses[:, layer, None]) @ fields[layer]
            seen /= (np.abs(seen) ** 2).sum(axis=-1, keepdims=True) + 1e-300  # no direction is favoured
            gradient = (rows * (seen.conj() @ fields[layer].mT)).sum(axis=1)
            states[:, layer] = [(row[:, None] * stack.table[layer]).real.argmax(axis=1) for row in gradient]
    return states
