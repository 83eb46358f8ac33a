"""Patterns to measure, and to judge a fit on."""

import numpy as np

from ..model import Stack, States


def random_states(stack: Stack, rng: np.random.Generator, count: int) -> States:
    """(count, L, M)."""
    assert stack.table is not None
    return rng.integers(stack.table.shape[2], size=(count, *stack.shape), dtype=np.uint16)


def focused_states(stack: Stack, rng: np.random.Generator, count: int) -> States:
    """(count, L, M): patterns like the optimizer's, each of which sends its power in a few directions.

    Their G is worse conditioned than a random pattern's, and neighbouring atoms act together.
    """
    assert stack.table is not None
    states = random_states(stack, rng, count)
    directions = stack.geometry.steering(*rng.uniform(-0.8, 0.8, (2, count, 3))).conj()
    directions *= (np.arange(3) <= np.arange(count)[:, None] % 3)[..., None]
    for _ in range(6):
        fields = stack.arriving(stack.responses(states))
        for layer in reversed(range(len(fields))):
            responses = stack.responses(states)
            rows = stack.onward(directions, responses)[layer]
            seen = (rows * responses[:, layer, None]) @ fields[layer]
            seen /= (np.abs(seen) ** 2).sum(axis=-1, keepdims=True) + 1e-300  # no direction is favoured
            slope = (rows * (seen.conj() @ fields[layer].mT)).sum(axis=1)
            states[:, layer] = [(row[:, None] * stack.table[layer]).real.argmax(axis=1) for row in slope]
    return states
