"""The leak and all that stands still, under one pattern: learnt while people move, or from a capture.

It is often 50 dB over a person's echo, so a degree of drift would pass for a person. The background B is
therefore fitted to each frame, by the chains' gains, before it is subtracted. That fit gives little
weight to the delays at which targets were last seen, so that it does not take their echoes for drift.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Complex, Real
from .returns import DYNAMIC_RANGE, TINY, Return, adjoint

# The standard deviation, in radians, of the phase between the two sides' oscillators from frame to frame.
_COMMON_PHASE = 0.05
# A capture may be from before the chains were last tuned, so their gains are not known at all.
_UNKNOWN_GAIN = 1.0
# A fit that goes beyond this many standard deviations is following a target.
_MOST_DRIFT = 3.0
_ALTERNATIONS = 8
_NEWTON_STEPS = 2
# A learnt background is the mean of at most this many dwells, so moved furniture fades out of the echoes.
_MEMORY = 16
# A walker is no pure tone: about this much more of its power is at its speed than beside it.
_TONE = 30.0
# A step between two frames is a jump if it has this many times the power of any before it.
_JUMP = 30.0
_FRAMES_TO_SHOW_A_JUMP = 4


class Background:
    """channel: B, (subcarriers, Nr, Nt), at the chains' gains in the newest frame that was subtracted from.

    certainty: the information of a capture, or 0 for a background that is learnt.
    chain_drift: the standard deviation of each chain's own gain from frame to frame.
    modes: (K, Nr, Nt). B drifts to B·exp(Σ β_k·mode_k), for real β_k with a variance of 1.
    """

    def __init__(self, channel: Complex, certainty: float = 0.0, chain_drift: float = 0.0) -> None:
        self.channel = channel
        self.certainty = certainty
        self._chain_drift = _UNKNOWN_GAIN if certainty else chain_drift
        self.modes = _modes(channel, self._chain_drift)
        self._weight = 0.0

    def subtracted(self, returns: Sequence[Return], echoes: Complex | float = 0.0) -> list[Return]:
        """The frames without it. echoes: their covariance over the subcarriers, in one entry."""
        information = float(np.einsum("fnn->", returns[-1].information).real) / self.channel[:, 0].size
        weights = np.linalg.inv(np.eye(len(self.channel), dtype=np.complex128) + information * echoes)
        if self.certainty:
            self.channel = _retuned(self.channel, returns[-1].channel, weights)
        channels = np.array([each.channel for each in returns])
        left = np.linalg.inv(np.linalg.cholesky(np.mean([each.colour for each in returns], axis=0)))
        right = np.linalg.cholesky(np.array([each.information for each in returns]))
        # Distortion scales with the signal, so it moves a chain's gain by about as much as it can hide.
        energy = np.sum(np.abs(left @ self.channel @ right[-1]) ** 2) / right.shape[-1]
        self.modes = _modes(self.channel, max(self._chain_drift, (2 * energy + _COMMON_PHASE**-2) ** -0.5))

        # Generalised least squares in each frame, with its noise made white. The gains differ little between
        # the frames, so all have the Jacobian of the same B.
        slopes = (left @ (self.modes * self.channel[:, None])).reshape(len(self.channel), -1, right.shape[-1])
        jacobian = (slopes @ right).reshape(*right.shape[:2], len(self.modes), -1)
        weighed = 2 * (weights @ jacobian.reshape(*right.shape[:2], -1)).reshape(jacobian.shape)
        jacobian, weighed = (_as_real_rows(each.swapaxes(1, 2)) for each in (jacobian, weighed))
        covariance = np.linalg.inv(weighed @ jacobian.swapaxes(1, 2) + np.eye(len(self.modes)))
        drifts = np.zeros((len(returns), len(self.modes), 1))
        fitted = self.channel[None]
        for _ in range(_NEWTON_STEPS):
            misfit = _as_real_rows((left @ (channels - fitted) @ right)[:, None]).swapaxes(1, 2)
            drifts = np.clip(drifts + covariance @ (weighed @ misfit - drifts), -_MOST_DRIFT, _MOST_DRIFT)
            fitted = self.channel * np.exp(np.tensordot(drifts[..., 0], self.modes, 1))[:, None]
        self.channel = fitted[-1]
        return [each._replace(channel=rest) for each, rest in zip(returns, channels - fitted, strict=True)]

    def learn(self, rests: Sequence[Return], turns: Complex) -> Complex:
        """Add what stands still in these frames, and return that. turns: (movers, frames), their phases.

        It is the mean with the weights w = K⁻¹·1/(1ᵀ·K⁻¹·1), for K = I + tone·Σ conj(e)·eᵀ, which nulls the
        movers. Where they were too slow for that, its variance 1/(1ᵀ·K⁻¹·1) is large, and it counts less.
        """
        shares = np.linalg.solve(np.eye(len(rests)) + _TONE * adjoint(turns) @ turns, np.ones(len(rests)))
        weight = float(shares.sum().real)
        self._weight = min(self._weight + weight, _MEMORY * len(rests))
        change = np.tensordot(shares / self._weight, np.array([each.channel for each in rests]), 1)
        self.channel = self.channel + change
        return change


def has_jumped(returns: Sequence[Return]) -> bool:
    """Whether the last frame is unlike those before it, beyond all that noise and movement did to them.

    The layers may latch before the plan that says so has been read, and a chain's phase may jump.
    """
    if len(returns) < _FRAMES_TO_SHOW_A_JUMP:
        return False
    channels = np.array([each.channel.ravel() for each in returns])
    powers = np.sum(np.abs(channels) ** 2, axis=1)
    # Each step's power, after the best common phase.
    steps = powers[1:] + powers[:-1] - 2 * np.abs(np.sum(channels[1:] * channels[:-1].conj(), axis=1))
    return bool(steps[-1] > _JUMP * steps[:-1].max() + DYNAMIC_RANGE * powers[-1])


def _modes(channel: Complex, chain_drift: float) -> Complex:
    """The common phase, and each chain's own amplitude and phase."""
    _, rx_antennas, tx_antennas = channel.shape
    common = np.full((1, rx_antennas, tx_antennas), 1j * _COMMON_PHASE)
    rows = np.eye(rx_antennas)[:, :, None] * np.ones(tx_antennas)
    columns = np.eye(tx_antennas)[:, None, :] * np.ones((rx_antennas, 1))
    chains = chain_drift * np.concatenate([rows, columns])
    return np.concatenate([common, chains, 1j * chains])


def _as_real_rows(values: Complex) -> Real:
    """(frames, rows, …) as (frames, rows, I and Q of all the rest). Their product is Re(aᴴ·b)."""
    return np.ascontiguousarray(values).reshape(*values.shape[:2], -1).view(np.float64)


def _retuned(background: Complex, channel: Complex, weights: Complex) -> Complex:
    """diag(r)·B·diag(t) nearest to the channel, for gains of any phase, by alternating least squares."""
    weighed = np.tensordot(weights, background, 1).conj()
    matches, powers = np.sum(weighed * channel, axis=0), np.sum(weighed * background, axis=0).real
    r, t = np.ones(len(matches)), np.linalg.svd(matches)[2][0]
    for _ in range(_ALTERNATIONS):
        r = matches @ t.conj() / (powers @ np.abs(t) ** 2 + TINY)
        t = r.conj() @ matches / (np.abs(r) ** 2 @ powers + TINY)
    # Only the phases are taken. A frame that shows nothing must not shrink the capture for good.
    return background * np.exp(1j * np.angle(np.outer(r, t)))
