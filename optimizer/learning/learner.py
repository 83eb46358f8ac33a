"""All that has been learnt from the patterns tried so far, and the per-atom scene that it adds up to."""

import math
from dataclasses import replace

import numpy as np

from ...csi.measured import Measured
from ...model import Estimate, Real, Stack, States, make_estimate
from .chains import NoisyChannels, allowing_for, turn_between
from .directions import Guess, best_plane_waves, first_guess, nominal_models
from .joint_fit import JointFit, steadiest
from .learnt import FittedStack, Learnt
from .observations import Observation, chain_turns, distance, observation_of, regrouped, same_parties

# Random patterns before the first fit. Each gives Nt equations for a party's M unknowns, so with 6 antennas
# 8 patterns about determine a channel of 25 atoms, and the plane-wave prior carries a larger one.
SURVEYED = 8
# Enough for a survey and a whole burst. The cost of a fit grows with it.
_REMEMBERED = 36
# Rounds of alternating least squares for each new observation. A proposal needs no converged fit, since it is
# measured anyway. A model that is checked for certifying gains from one, above all at its first fit, which
# with 20 rounds leaves up to a tenth more model error. With no atoms to fit, its rounds are cheap.
_ROUNDS = 4
_ROUNDS_AS_STATED = 20
_FIRST_ROUNDS_AS_STATED = 60
# The search is told that the channels are this uncertain, about as measured ones are. With exact channels
# it would prefer patterns whose nulls are too sharp to survive the radii.
_SEARCH_ERROR = 0.02
# How an old observation loses weight, which gains walkers nearly 1 dB. Reflections have about this share of
# a channel's power, and are all new after the first travel. The direct path turns by a beamwidth in the
# second, which is some metres.
_REFLECTED_POWER = 0.3
_REFLECTIONS_TRAVEL = 0.5
_DIRECT_TRAVEL = 50.0
# A chain's error counts at this many standard deviations. That of a complex Gaussian exceeds it with the
# probability e⁻¹⁶, which leaves room for a deviation that is itself estimated.
_CHAIN_SIGMAS = 4.0
# The model is refuted by a misfit this many times its stated error. A smaller excess only widens the radii.
# A stated error under the second figure counts as that, since noise leaves such a misfit on a true model.
_REFUTING_FACTOR = 2.0
_LEAST_ERROR = 0.02
# An observation with this χ² per entry, where 1 is expected, contradicts the earlier ones.
_CONTRADICTING_CHI2 = 5.0


class Learner:
    """Keeps the observations, and fits them when a result is asked for.

    as_stated: only the chains of the stack are fitted, since it was calibrated or has to be checked.
    """

    def __init__(self, stack: Stack, as_stated: bool) -> None:
        self._stack = stack
        self._as_stated = as_stated
        self._tx_antennas = stack.feed_tx.shape[1]
        self._observations: list[Observation] = []
        self._joint_fit: JointFit | None = None
        self._model = 0  # which of `_models` the fit started from
        self._regrouped = self._fitted = False

    @property
    def surveyed(self) -> bool:
        """Whether there is enough for a fit."""
        return self._joint_fit is not None or len(self._observations) >= SURVEYED

    def learnt(self, states: States, sensing_db: float | None) -> Learnt:
        """All that it knows, with the best pattern. Later learning does not change the result."""
        fit = self._joint_fit
        fitted = fit and FittedStack(self._model, fit.chains, fit.errors, fit.misfit)
        return Learnt(states, sensing_db, tuple(self._observations), None if self._as_stated else fitted)

    def resume(self, learnt: Learnt, observation: Observation) -> None:
        """Take over from an earlier daemon as far as this new observation of its pattern bears that out.

        The radio may have restarted too, with new phases on its chains, and people may have moved or left.
        Only the observations of parties who are recognised are kept, and with none of them nothing is.
        """
        same = [each for each in learnt.observations if np.array_equal(each.states, observation.states)]
        if not same:
            return
        self._observations = list(learnt.observations)
        if learnt.fitted is not None and not self._as_stated:
            self._model = learnt.fitted.model
            no_parties = np.zeros((0, self._stack.shape[1]), np.complex128)
            guess = Guess(self._models()[self._model], learnt.fitted.chains, no_parties, 0.0)
            self._joint_fit = JointFit(guess, fit_atoms=True)
            self._joint_fit.restore(learnt.fitted)
        self._carry_over(same[0], observation)
        kept = [each for each in self._observations if np.array_equal(each.states, observation.states)]
        if not kept:
            return self.forget()
        # The two daemons count `travel` from different origins.
        shift = observation.travel - distance(kept[0], observation, self._tx_antennas)
        shift -= max(each.travel for each in self._observations)
        self._observations = [each._replace(travel=each.travel + shift) for each in self._observations]
        self._regrouped = True

    def forget(self) -> None:
        self._observations = []
        self._joint_fit = None

    def add(self, observation: Observation) -> None:
        """Remember an observation, in place of an earlier one of the same pattern."""
        if self._observations:
            last = self._observations[-1]
            if np.array_equal(last.states, observation.states) and np.array_equal(
                last.channels, observation.channels
            ):
                return
            if last.channels.shape != observation.channels.shape:
                self._regroup(last, observation, [None] * observation.channels.shape[1])
        others = [each for each in self._observations if not np.array_equal(each.states, observation.states)]
        self._observations = [*others[1 - _REMEMBERED :], observation]
        self._fitted = False

    def changed(self, before: Measured, after: Measured) -> None:
        """Two measurements in a row under one pattern differed: chains have turned, or parties have moved."""
        if not self._observations:
            return
        last = self._observations[-1]
        self._carry_over(*(observation_of(parties, last.states, last.travel) for parties in (before, after)))

    def _carry_over(self, old: Observation, new: Observation) -> None:
        """Give all observations the chains' phases and the parties of `new`, measured as `old` was."""
        last = self._observations[-1]
        turns = chain_turns(old, new, self._tx_antennas)
        self._observations = [each._replace(channels=each.channels * turns) for each in self._observations]
        if self._joint_fit is not None:
            self._joint_fit.chains = self._joint_fit.chains * turns
        sources = same_parties(old._replace(channels=old.channels * turns), new, self._tx_antennas)
        self._regroup(
            old, new, sources if old.channels.shape == last.channels.shape else [None] * len(sources)
        )

    def _regroup(self, old: Observation, new: Observation, sources: list[int | None]) -> None:
        if sources == list(range(old.channels.shape[1])):
            return
        kept = [regrouped(each, sources, new) for each in self._observations]
        self._observations = [each for each in kept if each.channels.any()]
        self._regrouped = True

    def scene(self, tracks: Estimate | None, echoes: bool) -> tuple[Estimate, Stack]:
        """A narrowband estimate for the search, and the stack to search on. `tracks` are further targets."""
        fit = self._fit()
        users = self._observations[-1].users
        channels = steadiest(fit.channels).conj()
        wardens = channels[users:]
        radii = _SEARCH_ERROR * np.linalg.norm(wardens, axis=1)
        if tracks is not None:
            kept = len(wardens) if echoes else 0  # or they were the targets' reference receivers
            wardens = np.vstack([wardens[:kept], tracks.a])
            radii = np.append(radii[:kept], tracks.a_radius)
        alpha = np.full(len(wardens), float(echoes or tracks is not None))
        estimate = make_estimate(
            channels[:users],
            wardens,
            alpha=alpha,
            a_radius=radii,
            csi_error=_SEARCH_ERROR,
            convention="paper",
        )
        return estimate, fit.stack

    def checked_model(self, confidence: float) -> Stack | str:
        """The stated stack with the present chains, and their uncertainty in its error; or why there is none.

        The chains may have turned between two patterns, and the fit would then lie between their old phases
        and their new. So the newest observation is tested against what the earlier ones predict of it. A turn
        that is not beyond doubt counts as estimated, since its whole interval would treble the error.
        """
        fit = self._fit()
        assert fit.held_out is not None
        newest, out = self._observations[-1], np.s_[..., : self._tx_antennas]
        predicted = NoisyChannels(fit.held_out[out], np.zeros_like(newest.noise))
        turn = turn_between(predicted, NoisyChannels(newest.channels[out], newest.noise), confidence)
        stated = self._stack.model_error_tx
        if fit.reduced_chi2[-1] > _CONTRADICTING_CHI2 or turn.beyond_doubt:
            return (
                "the users' channels contradict those under earlier patterns, so the chains are fitted anew"
            )
        if fit.misfit > _REFUTING_FACTOR * max(stated, _LEAST_ERROR):
            return (
                f"the users' measured channels differ from the model by {fit.misfit:.1%}, and its "
                f"stated error is {stated:.1%}: wardens that are only tracks cannot be certified through it; "
                "calibrate the stack, or send echoes"
            )
        # The misfit is ‖Δ‖_F/‖G‖_F, and a track's ball needs ‖Δ‖₂/‖G‖₂, which is at most √Nt times that.
        shown = math.sqrt(self._tx_antennas) * fit.misfit
        error_tx, error_rx = (max(each, shown) for each in (stated, self._stack.model_error_rx))
        fitted = replace(fit.stack, model_error_tx=error_tx, model_error_rx=error_rx)
        return allowing_for(max(_CHAIN_SIGMAS * fit.chain_error, turn.size), fitted)

    def _models(self) -> list[Stack]:
        return [self._stack] if self._as_stated else nominal_models(self._stack)

    def _fit(self) -> JointFit:
        if self._fitted and self._joint_fit is not None:
            return self._joint_fit
        states, rows, noise = (
            np.array([getattr(each, name) for each in self._observations])
            for name in ("states", "channels", "noise")
        )
        stale = _staleness(
            self._observations[-1].travel - np.array([each.travel for each in self._observations])
        )
        weights = rows.any(axis=(1, 3)) / (_REFLECTED_POWER + stale[:, None])
        fit = self._joint_fit
        rounds = _FIRST_ROUNDS_AS_STATED if fit is None else _ROUNDS_AS_STATED
        if fit is None:
            guesses = [first_guess(each, states, rows, weights) for each in self._models()]
            self._model = int(np.argmax([guess.score for guess in guesses]))
            fit = self._joint_fit = JointFit(guesses[self._model], fit_atoms=not self._as_stated)
        else:
            fit.aim(best_plane_waves(fit.stack, states, rows, weights), self._regrouped)
        fit.improve(states, rows, noise, stale, rounds if self._as_stated else _ROUNDS)
        self._regrouped = False
        self._fitted = True
        return fit


def _staleness(travel: Real) -> Real:
    """The share of a channel's power by which it has changed after this travel."""
    return (
        _REFLECTED_POWER * np.minimum(travel / _REFLECTIONS_TRAVEL, 1) ** 2 + (travel / _DIRECT_TRAVEL) ** 2
    )
