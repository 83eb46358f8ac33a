"""By how much the chains' phases may have turned between two measurements, and whether they have.

New phases θ turn every party's channel alike, while people who move change each in its own way:

    new[f, k, n] = g[f, k]·exp(jθ[n])·(old[f, k, n] + movement[f, k, n]) + noise

The gain g is free. Movement and noise are circular Gaussian, so they change an entry's amplitude as much as
its phase, whereas θ changes no amplitude. The amplitudes therefore show how far each party's phases can be
trusted. θ follows by weighted least squares, with a confidence interval for each chain.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ...model import Complex, Pattern, Real, Stack
from ...model.stack.phases import chain_phases

# In radians. A drift that is slower than the users' own movement cannot be seen, and is taken to be no more
# than this until the next pattern. Nor is a smaller turn worth a new fit.
SLOW_DRIFT = 0.02
# A party whose amplitudes have changed by more than this share of its norm is left out, since the fit is
# linear in the movement.
_LINEAR_CHANGE = 0.1
# A ratio of variances under this is rounding error.
_SINGULAR = 1e-12


class ChainTurn(NamedTuple):
    """angles: (N,), the estimate of θ in radians. margins: (N,), the half-widths of their intervals.

    A phase that all chains share means nothing, so a turn's size is half the spread of θ. That bounds
    ‖G·diag(exp(jθ)) − G‖₂/‖G‖₂ at the best common phase, which is what the model's error has to cover.
    """

    angles: Real
    margins: Real

    @property
    def size(self) -> float:
        return float(np.ptp(self.angles)) / 2

    @property
    def beyond_doubt(self) -> bool:
        """Whether even the least turn within the intervals is over `SLOW_DRIFT`."""
        return bool(np.max(self.angles - self.margins) - np.min(self.angles + self.margins) > 2 * SLOW_DRIFT)

    @property
    def at_most(self) -> float:
        """The largest turn within the intervals. None changes G by more than twice its norm."""
        return min(float(np.max(self.angles + self.margins) - np.min(self.angles - self.margins)) / 2, 2.0)


class NoisyChannels(NamedTuple):
    """vectors: (F, K, N), with zeros where nothing was measured. noise: (K,), the variance of one entry."""

    vectors: Complex
    noise: Real


def turn_between(old: NoisyChannels, new: NoisyChannels, confidence: float) -> ChainTurn:
    """θ of the formula above, with intervals that all hold together at this confidence.

    The parties may differ in order and in number.
    """
    subbands, _, chains = new.vectors.shape
    unknown = ChainTurn(np.zeros(chains), np.full(chains, math.inf if chains > 1 else 0.0))
    if chains == 1 or len(old.vectors) != subbands or not (old.vectors.any() and new.vectors.any()):
        return unknown

    # Each party is the one of before whose amplitudes are most like its own. Channels get the norm 1.
    before, after = unit(old.vectors), unit(new.vectors)
    same = np.einsum("fjn,fkn->kj", np.abs(before), np.abs(after)).argmax(axis=1)
    before = before[:, same]
    weights = 2 / (_noise_share(old)[:, same] + _noise_share(new))  # (F, K): half the noise is in the phase

    # An entry with the share p of its row's power weighs p, and the row's free gain takes p·pᵀ of that.
    products = after * before.conj()
    shares = unit(np.sqrt(np.abs(products))).real ** 2
    weighted = shares * weights[..., None]
    information = weighted.sum(axis=0)[..., None] * np.eye(chains)
    information -= weighted.transpose(1, 2, 0) @ shares.transpose(1, 0, 2)  # (K, N, N)

    def score(logarithms: Real) -> Real:
        """(K, N): the right-hand side of each party's normal equations, for amplitudes or for phases."""
        return np.sum(weighted * (logarithms - np.sum(shares * logarithms, axis=2, keepdims=True)), axis=0)

    inverses = np.linalg.pinv(information, _SINGULAR, hermitian=True)

    def chi_squared(scores: Real) -> Real:
        """(K,): of what each party's own fit finds, against its noise."""
        return np.einsum("kn,knm,km->k", scores, inverses, scores)

    # The same fit to the amplitudes should find nothing. Its χ² per degree of freedom is the factor by which
    # movement, and noise that was not stated, add to the party's variance.
    of_amplitudes = score(np.log((np.abs(after) + 1e-300) / (np.abs(before) + 1e-300)))
    moved = chi_squared(of_amplitudes)
    comparable = moved < _LINEAR_CHANGE**2 * weights.sum(axis=0)
    excess = np.where(comparable, np.maximum(moved / (chains - 1), 1), math.inf)

    # The leading eigenvector finds θ however large it is, and one Gauss–Newton step refines it.
    coarse = chain_phases(products * np.sqrt(weights / excess)[..., None])
    left = products * np.exp(-1j * coarse)
    of_phases = score(np.angle(left * left.sum(axis=2, keepdims=True).conj()))
    trusted_information = information / excess[:, None, None]
    values, axes = np.linalg.eigh(trusted_information.sum(axis=0))
    if values[1] <= _SINGULAR * values[-1]:  # a chain that no comparable party shows
        return unknown
    covariance = (axes[:, 1:] / values[1:]) @ axes[:, 1:].T  # the first axis is the common phase
    step = covariance @ (of_phases / excess[:, None]).sum(axis=0)

    disagreement = chi_squared(of_phases - information @ step)
    share = np.einsum("kii->k", trusted_information) / values.sum()
    deviations = _deviations(share, excess, disagreement / excess, chains, confidence)
    return ChainTurn(coarse + step, deviations * np.sqrt(np.diag(covariance)))


def _deviations(share: Real, excess: Real, disagreement: Real, chains: int, confidence: float) -> float:
    """How many standard deviations an interval needs, given that the parties' weights are only estimates.

    share: (K,), of each party in the weight. disagreement: (K,), the χ² of its phases about the common θ.
    """
    freedom = chains - 1  # of each party's excess, and of its own θ
    estimated = share * (1 - 1 / excess)
    # Parties who disagree have moved by more than their amplitudes show: the Birge ratio.
    birge = max(float(disagreement.sum()) / (freedom * max(np.count_nonzero(share) - 1, 1)), 1.0)
    # One whose amplitudes happen to be quiet gets too much weight, which Meier's factor makes up for.
    meier = 1 + 4 * float(estimated @ (1 - share)) / freedom
    # Student's t with Welch's degrees of freedom, for both tails of every chain.
    quantile = -stdtrit(freedom / (float(estimated @ estimated) + _SINGULAR), (1 - confidence) / (2 * chains))
    return float(quantile) * math.sqrt(birge * meier)


def allowing_for(turn: float, stack: Stack) -> Stack:
    """The stack with a turn of this size added to its errors, on the receive side as well."""
    error_tx, error_rx = stack.model_error_tx + turn, stack.model_error_rx + turn
    return replace(stack, model_error_tx=error_tx, model_error_rx=error_rx)


class _Seen(NamedTuple):
    users: NoisyChannels
    at: float


class ChainWatch:
    """Follows the users' channels under one pattern, from the measurement that the chains were fitted to.

    Each measurement is compared with that first one, which shows any turn while some user stands still. Among
    users who walk only a jump can be seen: against the last measurement, or against the straight line through
    the last two, which takes out most of a steady movement. The allowance covers one jump and `SLOW_DRIFT`.

    turned: whether the chains have turned by over `SLOW_DRIFT`, with the confidence that was asked for.
    unnoticed: by how much they may have turned all the same.
    """

    def __init__(self) -> None:
        self._start(None, [])

    def follow(self, pattern: Pattern, users: NoisyChannels, at: float, confidence: float) -> None:
        new = _Seen(users, at)
        if pattern is not self._pattern:
            return self._start(pattern, [new])
        first, last = self._seen[0], self._seen[-1]
        drift, step = (turn_between(earlier.users, users, confidence) for earlier in (first, last))
        turns, jump = [drift, step], step.at_most
        if len(self._seen) > 1 and (ahead := _straight_on(self._seen[-2], last, at)):
            # A jump in this step bends the line by its own size, and one in the step before by `ratio` times.
            expected, ratio = ahead
            turns.append(bend := turn_between(expected, users, confidence))
            jump, self._last_jump = min(jump, bend.at_most), min(self._last_jump, bend.at_most / ratio)
        self._earlier_jumps, self._last_jump = max(self._earlier_jumps, self._last_jump), jump
        self._seen = [*self._seen[:1], *self._seen[1:][-1:], new]

        self.turned = any(turn.beyond_doubt for turn in turns)
        self.unnoticed = min(drift.at_most, max(self._earlier_jumps, jump) + SLOW_DRIFT)

    def start_again(self) -> None:
        """The chains are being fitted anew, from the newest measurement on."""
        self._start(self._pattern, self._seen[-1:])

    def _start(self, pattern: Pattern | None, seen: list[_Seen]) -> None:
        self.turned = False
        self.unnoticed = self._earlier_jumps = self._last_jump = 0.0
        self._pattern = pattern
        self._seen = seen  # the first, and the last two


def _straight_on(one: _Seen, two: _Seen, at: float) -> tuple[NoisyChannels, float] | None:
    """two + r·(two − one) for the time `at`, with the ratio r of the two intervals."""
    older, newer = one.users.vectors, two.users.vectors
    if older.shape != newer.shape or not one.at < two.at < at:
        return None
    ratio = (at - two.at) / (two.at - one.at)
    direction = unit(older)
    aligned = direction * np.vecdot(direction, newer)[..., None]
    noise = (1 + ratio) ** 2 * two.users.noise + ratio**2 * one.users.noise
    return NoisyChannels(newer + ratio * (newer - aligned), noise), ratio


def _noise_share(rows: NoisyChannels) -> Real:
    """(F, K): the variance of an entry over its row's power. It is infinite where nothing was measured."""
    power = np.sum(np.abs(rows.vectors) ** 2, axis=2)
    share = np.divide(rows.noise, power, out=np.full(power.shape, math.inf), where=power > 0)
    return np.maximum(share, _SINGULAR)


def unit(vectors: Complex) -> Complex:
    """Scaled to the norm 1 along the last axis. Zeros stay zeros."""
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)
