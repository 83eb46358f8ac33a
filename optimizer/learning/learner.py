"""All that has been learnt from the patterns tried so far, and the per-atom scene that it adds up to."""

import math
from dataclasses import replace

import numpy as np

from ...csi.measured import Measured
from ...model import Estimate, Real, Stack, make_estimate
from .chains import Rows, allowing_for, turn_between
from .directions import best_plane_waves, first_guess, nominal_models
from .explanation import Explanation, steadiest
from .sightings import Sighting, chain_turns, regrouped, same_parties, sighting_of

# Random patterns that come before the first fit, and patterns that are remembered.
SURVEYED = 8
_REMEMBERED = 36
# Rounds of alternating least squares. With no atoms to fit, a round is cheaper and there are more.
_FIRST_ROUNDS = 12
_LATER_ROUNDS = 4
_ROUNDS_FACTOR_AS_STATED = 5
# The search is told that the channels are this uncertain, so that it prefers patterns that can bear that.
_SEARCH_ERROR = 0.02
# Reflections, with about this share of a channel's power, are all new after the first travel. The direct path
# turns by a beamwidth in the second, which is some metres.
_REFLECTED_POWER = 0.3
_REFLECTIONS_TRAVEL = 0.5
_DIRECT_TRAVEL = 50.0
# A chain's error counts at this many standard deviations.
_CHAIN_SIGMAS = 4.0
# The model is refuted by a misfit this many times its stated error, or the least that a fit can show.
_REFUTING_FACTOR = 2.0
_LEAST_ERROR = 0.02
# A sighting with this χ² per entry contradicts the earlier ones.
_CONTRADICTING_CHI2 = 5.0


class Learner:
    """With `as_stated`, only the chains of the stack are fitted: it was calibrated, or has to be checked."""

    def __init__(self, stack: Stack, as_stated: bool) -> None:
        self._stack = stack
        self._as_stated = as_stated
        self._tx_antennas = stack.feed_tx.shape[1]
        self._sightings: list[Sighting] = []
        self._explanation: Explanation | None = None
        self._regrouped = self._fitted = False

    @property
    def surveyed(self) -> bool:
        return self._explanation is not None or len(self._sightings) >= SURVEYED

    @property
    def misfit(self) -> float | None:
        return self._explanation and self._explanation.misfit

    def forget(self) -> None:
        self._sightings = []
        self._explanation = None

    def add(self, sighting: Sighting) -> None:
        """It takes the place of an earlier one of the same pattern."""
        if self._sightings:
            last = self._sightings[-1]
            if np.array_equal(last.states, sighting.states) and np.array_equal(last.rows, sighting.rows):
                return
            if last.rows.shape != sighting.rows.shape:
                self._regroup(last, sighting, [None] * sighting.rows.shape[1])
        others = [each for each in self._sightings if not np.array_equal(each.states, sighting.states)]
        self._sightings = [*others[1 - _REMEMBERED :], sighting]
        self._fitted = False

    def changed(self, before: Measured, after: Measured) -> None:
        """Two measurements in a row under one pattern differed: chains have turned, or parties have moved."""
        if not self._sightings:
            return
        last = self._sightings[-1]
        old, new = (sighting_of(parties, last.states, last.travel) for parties in (before, after))
        turns = chain_turns(old, new, self._tx_antennas)
        self._sightings = [each._replace(rows=each.rows * turns) for each in self._sightings]
        if self._explanation is not None:
            self._explanation.chains = self._explanation.chains * turns
        sources = same_parties(old._replace(rows=old.rows * turns), new, self._tx_antennas)
        self._regroup(old, new, sources if old.rows.shape == last.rows.shape else [None] * len(sources))

    def _regroup(self, old: Sighting, new: Sighting, sources: list[int | None]) -> None:
        if sources == list(range(old.rows.shape[1])):
            return
        kept = [regrouped(each, sources, new) for each in self._sightings]
        self._sightings = [each for each in kept if each.rows.any()]
        self._regrouped = True

    def scene(self, tracks: Estimate | None, echoes: bool) -> tuple[Estimate, Stack]:
        """A narrowband estimate for the search, and the stack to search on. `tracks` are further targets."""
        explanation = self._fit()
        users = self._sightings[-1].users
        channels = steadiest(explanation.channels).conj()
        wardens = channels[users:]
        radii = _SEARCH_ERROR * np.linalg.norm(wardens, axis=1)
        if tracks is not None:
            kept = len(wardens) if echoes else 0  # with no echoes, these were stand-ins for the same targets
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
        return estimate, explanation.stack

    def checked_model(self, confidence: float) -> Stack | str:
        """The stated stack with today's chains, and their doubt in its error; or why there is none.

        The chains may have turned between two patterns, and the fit would then lie between their old phases
        and their new. So the newest sighting is tested against what the earlier ones predict of it. A turn
        that is not beyond doubt counts as estimated, since its whole interval would treble the error.
        """
        explanation = self._fit()
        assert explanation.held_out is not None
        newest, out = self._sightings[-1], np.s_[..., : self._tx_antennas]
        predicted = Rows(explanation.held_out[out], np.zeros_like(newest.noise))
        turn = turn_between(predicted, Rows(newest.rows[out], newest.noise), confidence)
        stated = self._stack.model_error_tx
        if explanation.reduced_chi2[-1] > _CONTRADICTING_CHI2 or turn.beyond_doubt:
            return (
                "the users' channels contradict those under earlier patterns, so the chains are fitted anew"
            )
        if explanation.misfit > _REFUTING_FACTOR * max(stated, _LEAST_ERROR):
            return (
                f"the users' measured channels differ from the model by {explanation.misfit:.1%}, and its "
                f"stated error is {stated:.1%}: wardens that are only tracks cannot be certified through it; "
                "calibrate the stack, or send echoes"
            )
        # The misfit is ‖Δ‖_F/‖G‖_F, and a track's ball needs ‖Δ‖₂/‖G‖₂, which is at most √Nt times that.
        shown = math.sqrt(self._tx_antennas) * explanation.misfit
        error_tx, error_rx = (max(each, shown) for each in (stated, self._stack.model_error_rx))
        fitted = replace(explanation.stack, model_error_tx=error_tx, model_error_rx=error_rx)
        return allowing_for(max(_CHAIN_SIGMAS * explanation.chain_error, turn.size), fitted)

    def _fit(self) -> Explanation:
        if self._fitted and self._explanation is not None:
            return self._explanation
        states, rows, noise = (
            np.array([getattr(each, name) for each in self._sightings])
            for name in ("states", "rows", "noise")
        )
        stale = _staleness(self._sightings[-1].travel - np.array([each.travel for each in self._sightings]))
        weights = rows.any(axis=(1, 3)) / (_REFLECTED_POWER + stale[:, None])
        explanation = self._explanation
        rounds = _LATER_ROUNDS
        if explanation is None:
            models = [self._stack] if self._as_stated else nominal_models(self._stack)
            guess = max((first_guess(each, states, rows, weights) for each in models), key=lambda g: g.score)
            explanation = self._explanation = Explanation(guess, fit_atoms=not self._as_stated)
            rounds = _FIRST_ROUNDS
        else:
            explanation.aim(best_plane_waves(explanation.stack, states, rows, weights), self._regrouped)
        if self._as_stated:
            rounds *= _ROUNDS_FACTOR_AS_STATED
        explanation.improve(states, rows, noise, stale, rounds)
        self._regrouped = False
        self._fitted = True
        return explanation


def _staleness(travel: Real) -> Real:
    """The share of a channel's power by which it has changed after this travel."""
    return (
        _REFLECTED_POWER * np.minimum(travel / _REFLECTIONS_TRAVEL, 1) ** 2 + (travel / _DIRECT_TRAVEL) ** 2
    )
