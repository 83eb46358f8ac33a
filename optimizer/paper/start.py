"""Starting points, which the paper leaves open, and the other parts that need no cvxpy."""

import numpy as np

from ...model import Beams, Complex, Estimate, Pattern, Plan, Service, Stack

# The paper's curves level off after about 35.
MAX_ITERATIONS = 50


def random_pattern(stack: Stack, rng: np.random.Generator) -> Pattern:
    """Uniform over the table's states, or over all phases where there is no table."""
    if stack.table is None:
        return stack.continuous(np.exp(2j * np.pi * rng.random(stack.shape)))
    return stack.pattern(rng.integers(stack.table.shape[2], size=stack.shape))


def binding(estimate: Estimate, service: Service) -> list[int]:
    """Whose constraints can be broken at all. Users count from 0, and wardens on from the users."""
    users = np.flatnonzero(service.min_rates(estimate.users)).tolist()
    watching = estimate.wardens if users and service.covertness < 1 else 0
    return users + list(range(estimate.users, estimate.users + watching))


def hermitian_part(matrix: np.ndarray) -> Complex:
    """(A + Aᴴ)/2."""
    return np.asarray((matrix + matrix.conj().T) / 2, complex)


def round_trips(estimate: Estimate, left: Complex, right: Complex) -> Complex:
    """(Q, ·, ·): leftᴴ·A_q·right."""
    if estimate.A is None:
        return (estimate.a @ left.conj())[:, :, None] * (estimate.a.conj() @ right)[:, None, :]
    return left.conj().T @ estimate.A @ right


def matched_plan(estimate: Estimate, pattern: Pattern, service: Service, hold_reason: str = "") -> Plan:
    """An equal share of the power matched to each target, MMSE receive beams, and no covert streams."""
    antennas, receivers = pattern.G.shape[1], pattern.B.shape[1]
    mirror = np.conj if estimate.reciprocal else np.asarray
    echoes = estimate.alpha[:, None, None] * round_trips(estimate, mirror(pattern.B), pattern.G)
    left, _, right = np.linalg.svd(echoes)
    share_w = service.max_power_w * (1 - 1e-9) / max(estimate.wardens, 1)
    artificial_noise = share_w * right[:, 0].conj().T @ right[:, 0]
    received = (echoes @ artificial_noise @ echoes.conj().swapaxes(1, 2)).sum(axis=0) / service.echo_noise_w
    loading = 1 + 1e-12 * received.trace().real
    u = np.linalg.solve(received + loading * np.eye(receivers), left[:, :, 0].T).T
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    u = pattern.mirrored(mirror(u))
    beams = Beams(np.zeros((estimate.users, antennas), complex), hermitian_part(artificial_noise), u)
    return Plan(estimate, pattern, beams, service, hold_reason)
