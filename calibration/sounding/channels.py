"""Each user's channel from every atom, out of what few chains measure under many patterns."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from ...model import Complex, InputError, Real, Stack, States
from ...model.stack.cascade import floored_qr
from ...model.stack.phases import aligned
from .patterns import random_states
from .samples import average

# Each sounding pattern is the best of so many random ones, under a prior this far above the noise.
_CANDIDATES = 16
_PRIOR_SNR = 1e3
# Beyond this condition number, the patterns together miss a direction of the channel.
_WORST_CONDITION = 1e6
# The chance that noise and model error alone have a user's samples refused.
_FALSE_REFUSAL = 1e-6
# The shares of the model error's bound, in power, that are tried in its place.
_BOUND_SHARES = 0.5 ** np.arange(1, 7)
# The radius rests on a linearisation in the unknown phases, which holds up to this share of the channel.
_LINEAR_RADIUS = 0.3
_PHASE_NEWTON_STEPS = 10  # from the eigenvector's phases, which are already close


@dataclass(frozen=True, eq=False)
class SoundedChannels:
    """h: (K, M) as in the model, each up to a common phase. radius: (K,), absolute. snr_db: (K,)."""

    h: Complex
    radius: Real
    snr_db: Real


@dataclass(frozen=True, eq=False)
class _StackError:
    """The model error Δ under N patterns.

    bounds: (N, Nt, Nt), over each ΔᴴΔ. bias: what Δ adds to an estimate for good, relative to its norm.
    """

    bounds: Complex
    bias: float

    @staticmethod
    def of(stack: Stack, G: Complex) -> "_StackError":
        floor = None if stack.error_floor is None else stack.error_floor[: G.shape[2]]
        triangles = floored_qr(G, floor)[1]
        # A factor on G is largest along G's strongest direction, which points every way in turn.
        widening = np.linalg.matrix_norm(triangles, ord=2) / np.linalg.matrix_norm(G, ord=2)
        steady = stack.model_error_tx if stack.steady_error is None else stack.steady_error
        bias = steady * widening.mean()
        return _StackError(stack.model_error_tx**2 * triangles.conj().mT @ triangles, float(bias))


def _leaks(stack: Stack) -> bool:
    """Whether waves pass round the stack. Each user then also receives Nt gains that no pattern changes."""
    return stack.scattering is not None and bool(stack.scattering.leakage.any())


def least_patterns(stack: Stack, coherent: bool) -> int:
    """⌈M/Nt⌉; unless the radio is `coherent`, one chain's worth of each further pattern goes on its phase."""
    atoms, antennas = stack.feed_tx.shape
    unknowns = atoms + antennas * _leaks(stack)
    if coherent:
        return -(-unknowns // antennas)
    if antennas == 1:
        raise InputError("with one transmit antenna, sounding needs a radio that is --coherent")
    return max(-(-(unknowns - 1) // (antennas - 1)), 1)


def sounding_states(stack: Stack, count: int, coherent: bool, seed: int = 0) -> States:
    """(count, L, M): patterns chosen one by one so that together they see every direction of a channel."""
    if count < (least := least_patterns(stack, coherent)):
        raise InputError(
            f"{count} patterns are too few for {stack.shape[1]} atoms: it takes at least {least}"
        )
    rng = np.random.default_rng(seed)
    chosen = []
    covariance = None
    for _ in range(count):
        candidates = random_states(stack, rng, _CANDIDATES)
        G = _transfers(stack, candidates)
        if covariance is None:  # of an estimate, before any measurement
            covariance = _PRIOR_SNR / np.mean(np.abs(G) ** 2) * np.eye(stack.shape[1])
        # Greedy D-optimal design: take the largest det(I + Gᴴ·P·G), and update P as a Kalman filter does.
        cross = covariance @ G
        innovation = np.eye(G.shape[2]) + G.conj().transpose(0, 2, 1) @ cross
        best = np.linalg.slogdet(innovation)[1].argmax()
        covariance = covariance - cross[best] @ np.linalg.solve(innovation[best], cross[best].conj().T)
        chosen.append(candidates[best])
    return np.array(chosen)


def estimate_channels(
    stack: Stack, states: States, samples: Complex, confidence: float = 0.999, coherent: bool = False
) -> SoundedChannels:
    """From samples (N, R, K, Nt) of hᴴ·G under N patterns. Each radius holds with `confidence`."""
    G = _transfers(stack, states)
    averaged = average(samples, "user", coherent)
    error = _StackError.of(stack, G)
    patterns, atoms, antennas = G.shape
    if _leaks(stack):
        bypass = np.linalg.norm(G, axis=1).mean(axis=0) * np.eye(antennas)
        G = np.concatenate([G, np.broadcast_to(bypass, (patterns, antennas, antennas))], axis=1)
    joined = G.transpose(1, 0, 2).reshape(G.shape[1], -1)
    if joined.shape[1] < len(joined) or not np.linalg.cond(joined) < _WORST_CONDITION:
        raise InputError(
            "these patterns do not show every atom's channel: raise --patterns, or mend dead atoms"
        )
    # Half of the risk goes to the noise being larger than it seemed, and half to its draw.
    risk = (1 - confidence) / 2
    noise = averaged.noise * averaged.freedom / 2 / gammaincinv(averaged.freedom / 2, risk)
    channels = []
    radii = []
    for user, rows in enumerate(averaged.rows.transpose(1, 0, 2)):
        try:
            row, radius = _one_user(G, atoms, rows, noise[user], error, risk, coherent)
        except InputError as refusal:
            raise InputError(f"user {user + 1}: {refusal}") from refusal
        channels.append(row.conj())
        radii.append(radius)
    snr = np.mean(np.abs(averaged.rows) ** 2, axis=(0, 2)) / averaged.noise
    return SoundedChannels(np.array(channels), np.array(radii), 10 * np.log10(snr))


def _transfers(stack: Stack, states: States) -> Complex:
    return stack.transfers(states)[..., : stack.feed_tx.shape[1]]


def _one_user(
    G: Complex, atoms: int, rows: Complex, noise: float, error: _StackError, risk: float, coherent: bool
) -> tuple[Complex, float]:
    """Weighted least squares for the row c in rows[n] = c·G[n], and the radius around it.

    Rows of G beyond the first `atoms` stand for the leakage, whose gains are fitted and dropped.

    The stack's error Δ counts twice: what changes between patterns as noise c·Δ[n], and what acts as one
    factor on all G[n] as a bias, which no number of patterns averages away.
    """
    antennas = G.shape[2]
    # (N, Nt, Nt): the covariance of c·Δ[n] at the bound.
    model_noise = np.linalg.norm(_fit_row(G, rows, coherent)[:atoms]) ** 2 / antennas * error.bounds
    # The complex degrees of freedom that the fit leaves. Each unknown phase takes half of one.
    spare = rows.size - G.shape[1] - (0 if coherent else (len(rows) - 1) / 2)

    def weighted(share: float) -> tuple[Complex, Complex, float]:
        """The whitened G, the row and its χ², if the error is this share of its bound in power."""
        whiten = np.linalg.inv(np.linalg.cholesky(share * model_noise + noise * np.eye(antennas))).conj().mT
        white_G = G @ whiten
        white_rows = (rows[:, None] @ whiten)[:, 0]
        row = _fit_row(white_G, white_rows, coherent)
        turned = white_rows if coherent else aligned(white_rows, row @ white_G)
        return white_G, row, float(np.sum(np.abs(turned - row @ white_G) ** 2))

    white_G, row, misfit = weighted(1.0)
    if spare > 0 and misfit > gammainccinv(spare, _FALSE_REFUSAL):
        raise InputError(
            f"the samples are {np.sqrt(misfit / spare):.1f} times further from one channel than noise and "
            "model error explain: keep the user still, calibrate the stack, or leave out --coherent"
        )
    # The bound is for the worst channel. Spare samples show how much less this one meets.
    for share in _BOUND_SHARES if spare > 0 and model_noise.any() else ():
        smaller = weighted(share)
        if smaller[2] > gammaincinv(spare, risk):
            break
        white_G, row, _ = smaller
    variances = _error_variances(white_G, row @ white_G, atoms, coherent)
    row = row[:atoms]
    # Laurent and Massart: Σ v_i·z_i² exceeds Σv + 2·√(t·Σv²) + 2·t·max v with a chance of at most e^−t.
    level = -np.log(risk)
    square = variances.sum() + 2 * np.sqrt(level * (variances**2).sum()) + 2 * level * variances.max()
    size = float(np.linalg.norm(row))
    if not np.sqrt(square) < size * (1 if coherent else _LINEAR_RADIUS):
        raise InputError(
            f"the radius would be {np.sqrt(square) / size:.2f} of the channel's norm: "
            "raise --patterns, --samples or the pilots' power"
        )
    return row, float(np.sqrt(square) + error.bias * (size + np.sqrt(square)))


def _fit_row(G: Complex, rows: Complex, coherent: bool) -> Complex:
    """Least squares, over each pattern's unknown phase too unless `coherent`."""
    inverse = np.linalg.pinv(G.transpose(1, 0, 2).reshape(G.shape[1], -1)).reshape(*rows.shape, -1)
    shares = (rows[:, None] @ inverse)[:, 0]  # c = Σ turn_n·shares[n]
    if coherent:
        return shares.sum(axis=0)
    # What is left of turn·rows after the fit is the quadratic form turnᴴ·left·turn.
    sizes = np.linalg.norm(rows, axis=1) + 1e-300
    left = np.diag(sizes**2) - (G @ rows.conj()[..., None])[..., 0] @ shares.T
    # Its least eigenvector gives the first phases. Newton's method refines all but that of pattern 0.
    phases = np.angle(np.linalg.eigh(left / np.outer(sizes, sizes))[1][:, 0])
    for _ in range(_PHASE_NEWTON_STEPS):
        turned = np.exp(-1j * phases)[:, None] * left * np.exp(1j * phases)
        phases[1:] -= np.linalg.lstsq(turned.real[1:, 1:], turned.sum(axis=1).imag[1:])[0]
    return np.exp(1j * phases) @ shares


def _error_variances(G: Complex, predicted: Complex, atoms: int, coherent: bool) -> Real:
    """The estimate's variances along its principal real axes, for whitened measurements."""
    jacobian = np.concatenate([G, 1j * G], axis=1).view(np.float64)
    if not coherent:
        turn = (1j * predicted / np.linalg.norm(predicted, axis=1, keepdims=True)).view(np.float64)
        jacobian = jacobian - (jacobian @ turn[..., None]) * turn[:, None]
    joined = jacobian.transpose(1, 0, 2).reshape(jacobian.shape[1], -1)
    # Without coherence the channel's own phase is unknown, and no receiver minds.
    information, axes = np.linalg.eigh(2 * joined @ joined.T)
    known = slice(0 if coherent else 1, None)
    deviations = axes[:, known] / np.sqrt(np.maximum(information[known], 1e-100))
    of_channel = np.arange(len(axes)) % G.shape[1] < atoms
    return np.linalg.svdvals(deviations[of_channel]) ** 2
