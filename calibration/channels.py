"""Each user's channel from every atom, out of what few chains measure under many patterns."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from ..model import Complex, InputError, Real, Stack, States
from .patterns import random_states
from .samples import aligned, average

_CANDIDATES = 16
_WORST_CONDITION = 1e6


@dataclass(frozen=True, eq=False)
class SoundedChannels:
    """h: (K, M) as in the model, each up to a common phase. radius: (K,), absolute. snr_db: (K,)."""

    h: Complex
    radius: Real
    snr_db: Real


def least_patterns(stack: Stack, coherent: bool) -> int:
    """⌈M/Nt⌉; unless the radio is `coherent`, one chain's worth of each further pattern goes on its phase."""
    atoms, antennas = stack.feed_tx.shape
    if coherent:
        return -(-atoms // antennas)
    if antennas == 1:
        raise InputError("with one transmit antenna, sounding needs a radio that is --coherent")
    return max(-(-(atoms - 1) // (antennas - 1)), 1)


def sounding_states(stack: Stack, count: int, coherent: bool, seed: int = 0) -> States:
    """(count, L, M): patterns chosen one by one so that together they see every direction of a channel."""
    if count < (least := least_patterns(stack, coherent)):
        raise InputError(
            f"{count} patterns are too few for {stack.shape[1]} atoms: it takes at least {least}"
        )
    rng, chosen, spread = np.random.default_rng(seed), [], None
    for _ in range(count):
        candidates = random_states(stack, rng, _CANDIDATES)
        G = _transfers(stack, candidates)
        if spread is None:  # the covariance of an estimate, before any measurement and after each
            spread = 1e3 / np.mean(np.abs(G) ** 2) * np.eye(stack.shape[1])
        pulled = spread @ G
        inner = np.eye(G.shape[2]) + G.conj().transpose(0, 2, 1) @ pulled
        best = np.linalg.slogdet(inner)[1].argmax()
        spread = spread - pulled[best] @ np.linalg.solve(inner[best], pulled[best].conj().T)
        chosen.append(candidates[best])
    return np.array(chosen)


def estimate_channels(
    stack: Stack, states: States, samples: Complex, confidence: float = 0.999, coherent: bool = False
) -> SoundedChannels:
    """From samples (N, R, K, Nt) of hᴴ·G under N patterns. Each ball holds its channel with `confidence`."""
    G, averaged = _transfers(stack, states), average(samples, "user", coherent)
    joined = G.transpose(1, 0, 2).reshape(stack.shape[1], -1)
    if joined.shape[1] < len(joined) or not np.linalg.cond(joined) < _WORST_CONDITION:
        raise InputError(
            "these patterns do not show every atom's channel: raise --patterns, or mend dead atoms"
        )
    # Half of the risk goes to the noise being larger than it seemed, and half to its draw.
    risk = (1 - confidence) / 2
    noise = averaged.noise * averaged.freedom / 2 / gammaincinv(averaged.freedom / 2, risk)
    channels, radii = [], []
    for user, rows in enumerate(averaged.rows.transpose(1, 0, 2)):
        try:
            row, radius = _one_user(G, rows, noise[user], stack.model_error_tx, risk, coherent)
        except InputError as error:
            raise InputError(f"user {user + 1}: {error}") from error
        channels.append(row.conj())
        radii.append(radius)
    snr = np.mean(np.abs(averaged.rows) ** 2, axis=(0, 2)) / averaged.noise
    return SoundedChannels(np.array(channels), np.array(radii), 10 * np.log10(snr))


def _transfers(stack: Stack, states: States) -> Complex:
    return stack.transfers(states)[..., : stack.feed_tx.shape[1]]


def _one_user(
    G: Complex, rows: Complex, noise: float, model_error: float, risk: float, coherent: bool
) -> tuple[Complex, float]:
    """Weighted least squares for the row c in rows[n] = c·G[n], and the radius around it.

    The stack's error E counts twice: what changes between patterns as noise c·E·G[n], and what does
    not as a bias of up to ρ·‖c‖, which no number of patterns averages away.
    """
    row = _fit_row(G, rows, coherent)
    antennas = G.shape[2]
    stray = (model_error * np.linalg.norm(row)) ** 2 / antennas * (G.conj().transpose(0, 2, 1) @ G)
    whiten = np.linalg.inv(np.linalg.cholesky(stray + noise * np.eye(antennas))).conj().transpose(0, 2, 1)
    G, rows = G @ whiten, (rows[:, None] @ whiten)[:, 0]
    row = _fit_row(G, rows, coherent)

    predicted = row @ G
    misfit = np.sum(np.abs((rows if coherent else aligned(rows, predicted)) - predicted) ** 2)
    spare = rows.size - len(row) - (0 if coherent else (len(rows) - 1) / 2)
    if spare > 0 and misfit > gammainccinv(spare, 1e-6):
        raise InputError(
            f"the samples are {np.sqrt(misfit / spare):.1f} times further from one channel than noise and "
            "model error explain: keep the user still, calibrate the stack, or leave out --coherent"
        )
    variances = _error_variances(G, predicted, coherent)
    # Laurent and Massart's bound on a weighted sum of χ² variables.
    level = -np.log(risk)
    square = variances.sum() + 2 * np.sqrt(level * (variances**2).sum()) + 2 * level * variances.max()
    size = float(np.linalg.norm(row))
    # The radius rests on a linearisation in the unknown phases, which holds only while it is small.
    if not np.sqrt(square) < size * (1 if coherent else 0.3):
        raise InputError(
            f"the radius would be {np.sqrt(square) / size:.2g} of the channel's norm: "
            "raise --patterns, --samples or the pilots' power"
        )
    return row, float(np.sqrt(square) + model_error * (size + np.sqrt(square)))


def _fit_row(G: Complex, rows: Complex, coherent: bool) -> Complex:
    """Least squares, over each pattern's unknown phase too unless `coherent`."""
    inverse = np.linalg.pinv(G.transpose(1, 0, 2).reshape(G.shape[1], -1)).reshape(*rows.shape, -1)
    shares = (rows[:, None] @ inverse)[:, 0]  # c = Σ turn_n·shares[n]
    if coherent:
        return shares.sum(axis=0)
    # What is left of turn·rows after the fit is the quadratic form turnᴴ·left·turn.
    sizes = np.linalg.norm(rows, axis=1) + 1e-300
    left = np.diag(sizes**2) - (G @ rows.conj()[..., None])[..., 0] @ shares.T
    phases = np.angle(np.linalg.eigh(left / np.outer(sizes, sizes))[1][:, 0])
    for _ in range(10):
        turned = np.exp(-1j * phases)[:, None] * left * np.exp(1j * phases)
        phases[1:] -= np.linalg.lstsq(turned.real[1:, 1:], turned.sum(axis=1).imag[1:])[0]
    return np.exp(1j * phases) @ shares


def _error_variances(G: Complex, predicted: Complex, coherent: bool) -> Real:
    """The estimate's variances along its principal real axes, for whitened measurements."""
    slopes = np.concatenate([G, 1j * G], axis=1).view(np.float64)
    if not coherent:
        turn = (1j * predicted / np.linalg.norm(predicted, axis=1, keepdims=True)).view(np.float64)
        slopes = slopes - (slopes @ turn[..., None]) * turn[:, None]
    joined = slopes.transpose(1, 0, 2).reshape(slopes.shape[1], -1)
    # Without coherence the channel's own phase is unknown, and no receiver minds.
    information = np.linalg.eigvalsh(2 * joined @ joined.T)[0 if coherent else 1 :]
    return 1 / np.maximum(information, 1e-100)
