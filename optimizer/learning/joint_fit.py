"""One fit of the observations: the parties' channels c, the chains' gains, and each atom's own error.

    measured[n, r, p] ≈ e^jφ·c[r, p]·[G B](pattern n)·diag(chains),   response = gain·nominal + offset

for the pattern n, the subband r and the party p. The unknowns are fitted in turn, each by ridge regression,
with a free phase φ for every measured vector. `calibration.fit` says why it is not one of the fits there.
"""

from dataclasses import replace

import numpy as np

from ...model import Complex, Real, Stack
from ...model.stack.phases import aligned
from .directions import Guess
from .learnt import FittedStack

# Prior standard deviations. Reflections have half the amplitude of a channel's plane wave, or −6 dB. An
# atom's gain and offset are off by about 2 dB or 15°, as those of a stack with no calibration are.
_REFLECTIONS_STD = 0.5
_ATOM_STD = 0.25
# What the model cannot explain, as a share of a random pattern's signal. It starts high, so that the priors
# lead the first round, and has a floor, so that a fit of few patterns cannot take itself for exact.
_FIRST_MISFIT = 0.4
_LEAST_MISFIT = 0.01
# The least share of the equations that counts as left over after the channels are fitted. With as many
# unknowns as equations the plain count is 0, but the ridge leaves some.
_LEAST_FREEDOM = 0.3
# Fitting the atoms gains about 1 dB of sensing at the paper's size. A few dozen patterns say nothing about
# the atoms of a stack larger than this, whose fit would also take too long.
_MOST_ATOMS = 400


class JointFit:
    """The alternating least-squares fit of all observations.

    channels: (R, P, M). misfit: what is left unexplained, as a share of a random pattern's signal.
    chain_error: the standard deviation of the least certain transmit chain's gain.
    reduced_chi2: (N,), each observation's squared residual over what misfit, noise and age allow.
    held_out: (R, P, A), the newest observation as the others predict it, if the atoms are not fitted.
    """

    def __init__(self, guess: Guess, fit_atoms: bool) -> None:
        self._nominal = guess.stack
        self._steering = guess.steering
        self._tx_antennas = guess.stack.feed_tx.shape[1]
        self._fit_atoms = fit_atoms and np.prod(guess.stack.shape) <= _MOST_ATOMS
        self.errors = np.zeros((2, *guess.stack.shape), np.complex128)  # gain − 1, and offset
        self.chains = guess.chains
        self.channels = guess.steering[None]
        self.misfit = self.chain_error = _FIRST_MISFIT
        self.reduced_chi2 = np.zeros(0)
        self.held_out: Complex | None = None

    def restore(self, fitted: FittedStack) -> None:
        """Go on from what an earlier fit of this nominal model has found."""
        self.chains, self.errors, self.misfit = fitted.chains, fitted.errors, fitted.misfit

    @property
    def stack(self) -> Stack:
        """The nominal stack with all that was learnt of it."""
        assert self._nominal.table is not None
        gain, offset = self.errors[..., None]
        return replace(self._nominal, table=(1 + gain) * self._nominal.table + offset).with_chains(
            self.chains
        )

    def aim(self, steering: Complex, afresh: bool) -> None:
        """Take each party's plane wave (P, M). With `afresh`, the channels start again from those."""
        self._steering = steering
        if afresh:
            self.channels = steering[None]

    def improve(self, states: np.ndarray, rows: Complex, noise: Real, stale: Real, rounds: int) -> None:
        """Fit N observations for so many rounds, from where the last call ended.

        states: (N, L, M). rows: (N, R, P, A), their channels for the A chains. noise: (N, P).
        stale: (N,), the share of a channel's power by which it may have changed since each.
        """
        shown = np.asarray(rows.any(axis=1))
        # A chain only scales its column of G or B, so a stack that stays as stated is solved once.
        stated = None if self._fit_atoms else self._nominal.transfers(states)
        for rounds_left in reversed(range(rounds)):
            transfers = self.stack.transfers(states) if stated is None else stated * self.chains
            targets = self._aligned(rows, self.channels @ transfers[:, None])

            # Weigh each observation by 1/(noise + signal·(misfit² + staleness)).
            typical = np.mean(np.abs(transfers) ** 2)  # an entry's power, for a channel of norm 1
            signal = self._channel_powers(rows, transfers, shown) * typical
            variance = noise + signal * (self.misfit**2 + stale[:, None])
            weights = shown / variance[..., None]

            # The channels first, and with them the phases φ again.
            if stated is not None and not rounds_left:
                others = self._fit_channels(transfers[:-1], targets[:-1], weights[:-1], signal / typical)
                self.held_out = others @ transfers[-1]
            self.channels = self._fit_channels(transfers, targets, weights, signal / typical)
            predicted = self.channels @ transfers[:, None]
            targets = self._aligned(rows, predicted)
            self._note_misfit(targets - predicted, predicted, weights)

            # Then the chains, and the atoms on what those leave.
            chains = _chain_gains(predicted, targets, weights)
            if self._fit_atoms:
                self._fit_errors(states, targets / chains - predicted, weights / rows.shape[1])
            # A side's common gain cannot be told from the channels' strength, so it stays as stated.
            sides = np.split(self.chains * chains, [self._tx_antennas])
            self.chains = np.concatenate([side / np.sqrt(np.mean(np.abs(side) ** 2)) for side in sides])

    def _aligned(self, rows: Complex, predicted: Complex) -> Complex:
        """The observed rows, with the free phase φ of each side taken from the prediction.

        An echo shows only the product of its strengths out and back, so their ratio is taken from there too.
        """
        sides = np.split(rows, [self._tx_antennas], axis=-1)
        expected = np.split(predicted, [self._tx_antennas], axis=-1)
        out, back = (np.linalg.norm(side, axis=-1) + 1e-300 for side in expected)
        split = np.where(sides[1].any(axis=-1), np.sqrt(out / back), 1.0)
        turned = [
            aligned(side, model) * scale[..., None]
            for side, model, scale in zip(sides, expected, (split, 1 / split), strict=True)
        ]
        return np.concatenate(turned, axis=-1)

    def _channel_powers(self, rows: Complex, transfers: Complex, shown: np.ndarray) -> Real:
        """(P,): each ‖c‖², from how strong the party was beside what its present channel predicts."""
        measured = np.sum(np.abs(rows) ** 2, axis=3).mean(axis=(0, 1))
        predicted = np.sum(np.abs(self.channels @ transfers[:, None]) ** 2 * shown[:, None], axis=3).mean(
            axis=(0, 1)
        )
        return (
            np.sum(np.abs(self.channels) ** 2, axis=2).mean(axis=0) * measured / (predicted + 1e-300) + 1e-200
        )

    def _fit_channels(self, transfers: Complex, targets: Complex, weights: Real, powers: Real) -> Complex:
        """Each c is a plane wave of any size, plus reflections from anywhere."""
        atoms = transfers.shape[1]
        channels = []
        for party, steering in enumerate(self._steering):
            roots = np.sqrt(weights[:, party])
            used = roots.ravel() > 0
            design = (transfers.mT * roots[..., None]).reshape(-1, atoms)[used]
            wanted = (targets[:, :, party] * roots[:, None]).mT.reshape(-1, targets.shape[1])[used]
            prior = np.sqrt(powers[party] / atoms) * np.column_stack(
                [steering, _REFLECTIONS_STD * np.eye(atoms)]
            )
            channels.append((prior @ _ridge(design @ prior, wanted)).T)
        return np.stack(channels, axis=1)

    def _note_misfit(self, residuals: Complex, predicted: Complex, weights: Real) -> None:
        """Move the misfit to where the weighted residuals are as large as they should be."""
        squares = (np.abs(residuals) ** 2).mean(axis=1) * weights
        entries = np.maximum(np.count_nonzero(weights, axis=(1, 2)), 1)
        # Fitting a channel's M entries takes up that many of the equations.
        unfitted = max(1 - self.channels.shape[2] / (len(residuals) * self._tx_antennas), _LEAST_FREEDOM)
        self.reduced_chi2 = squares.sum(axis=(1, 2)) / entries / unfitted
        misfit = self.misfit * np.sqrt(np.average(self.reduced_chi2, weights=entries))
        self.misfit = float(np.clip(misfit, _LEAST_MISFIT, _FIRST_MISFIT))
        evidence = ((np.abs(predicted) ** 2).mean(axis=1) * weights).sum(axis=(0, 1)) * unfitted
        self.chain_error = float(1 / np.sqrt(evidence[: self._tx_antennas].min() + 1))

    def _fit_errors(self, states: np.ndarray, residuals: Complex, weights: Real) -> None:
        """One Gauss–Newton step for all atoms. The derivative by a response is onward·arriving, so the normal
        matrix is the product, entry by entry, of the Gram matrices of those two.
        """
        count, rows, parties, _ = residuals.shape
        stack = self.stack
        responses = stack.responses(states)
        onward = np.concatenate(stack.onward(self.channels.reshape(rows * parties, -1), responses), axis=-1)
        arriving = np.concatenate(stack.arriving(responses), axis=-2)
        weighted = (residuals * weights[:, None]).reshape(count, rows * parties, -1)
        gradients = np.sum(onward.conj() * (weighted @ arriving.conj().mT), axis=1)
        grams = np.zeros((count, gradients.shape[1], gradients.shape[1]), np.complex128)
        for side in (np.s_[: self._tx_antennas], np.s_[self._tx_antennas :]):
            of_side = np.tile(weights[..., side].max(axis=2), rows)[..., None]
            grams += (onward.conj().mT @ (of_side * onward)) * (
                arriving[..., side].conj() @ arriving[..., side].mT
            )

        nominal = self._nominal.responses(states).reshape(count, -1)
        features = np.stack([nominal, np.ones_like(nominal)], axis=1)
        normal = np.einsum("nki,nij,nlj->kilj", features.conj(), grams, features).reshape(
            2 * nominal.shape[1], -1
        )
        errors = self.errors.ravel()
        # An atom that already looks far off may be stuck, so its prior widens with it.
        priors = np.broadcast_to(_ATOM_STD**2 + np.abs(self.errors[1]) ** 2, self.errors.shape)
        precision = 1 / priors.ravel()
        descent = np.einsum("nki,ni->ki", features.conj(), gradients).ravel() - precision * errors
        self.errors = self.errors + np.linalg.solve(normal + np.diag(precision), descent).reshape(
            self.errors.shape
        )


def _chain_gains(predicted: Complex, targets: Complex, weights: Real) -> Complex:
    """(A,): by least squares for each antenna. One that nothing shows has a gain of 1."""
    scaled = predicted.conj() * weights[:, None]
    return (np.sum(scaled * targets, axis=(0, 1, 2)) + 1) / (
        np.sum(scaled * predicted, axis=(0, 1, 2)).real + 1
    )


def _ridge(design: Complex, wanted: Complex) -> Complex:
    """argmin ‖design·x − wanted‖² + ‖x‖², by the smaller of its two linear systems."""
    equations, unknowns = design.shape
    adjoint = design.conj().T
    if unknowns <= equations:
        return np.asarray(
            np.linalg.solve(adjoint @ design + np.eye(unknowns), adjoint @ wanted), np.complex128
        )
    return np.asarray(adjoint @ np.linalg.solve(design @ adjoint + np.eye(equations), wanted), np.complex128)


def steadiest(channels: Complex) -> Complex:
    """(P, M): for each party, the one vector that holds the most of its channels' power over the subbands."""
    _, values, axes = np.linalg.svd(channels.swapaxes(0, 1), full_matrices=False)
    return axes[:, 0] * values[:, :1] / np.sqrt(len(channels))
