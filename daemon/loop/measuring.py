"""From the radio's measurements to channels that can be certified, and back to each plan's true outcome."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...csi.balls import NO_RADII, allowance_for, measured_band, tracks_at_the_antennas
from ...csi.drift import Drift, Outlook
from ...csi.hindsight import Hindsight, hindsight
from ...csi.links import Parties, parties_of
from ...csi.measured import Measured
from ...model import Band, Pattern, Plan, Stack
from .safety import AWAITING_MEASUREMENTS, Cause, Hold
from .setup import Setup

# With this drift in a plan's life, as a share of the norm, no beams are tried: the channels may be turning
# further between two measurements than those show.
_HOPELESS_DRIFT = 0.3
# A forecast is made only at a rate that rules that out, and one fast party can be served among slow ones.
_HOPELESS_AROUND_A_FORECAST = 0.5
# With this drift it is named as a cause where no beams are found. Advice aims for the second.
_TELLING_DRIFT = 0.1
_BEARABLE_DRIFT = 0.06
_FROZEN = Hold(
    Cause.MEASURING,
    "the measurements are bit for bit those of another pattern; is the radio sending an old buffer?",
)


class Assessment(NamedTuple):
    """A measurement with its balls.

    hold: why no covert plan may rest on it. too_fast: what to add if it turns out to have no covert beams.
    before: the measurement from which it broke away, under the same pattern, if it did.
    hindsight: on the covert plan that was made from the measurement before.
    missed: that plan was still on air, and broke a promise.
    """

    band: Band
    parties: Parties
    outlook: Outlook
    hold: Hold | None
    too_fast: str
    before: Parties | None
    hindsight: Hindsight | None
    missed: bool


class Measuring:
    """model: the stack through which tracked wardens are certified, with the one pattern for which that has
    been checked; or why there is none.
    """

    def __init__(self) -> None:
        self.drift = Drift()
        self.model: tuple[Pattern, Stack | str] | None = None
        self._pattern_id: int | None = None
        self._promise: tuple[Plan, float] | None = None
        self._last: tuple[Pattern, Parties] | None = None
        self._foreign: Parties | None = None

    def promised(self, plan: Plan, expires_at: float) -> None:
        """A covert plan went on air."""
        self._promise = plan, expires_at

    def assess(
        self, measured: Measured, pattern_id: int | None, at: float, pattern: Pattern, setup: Setup
    ) -> Assessment:
        if pattern_id != self._pattern_id:
            self._pattern_id, self._promise = pattern_id, None
            if self._last is not None and np.any(self._last[0].states != pattern.states):
                self._foreign = self._last[1]
            self.drift.new_pattern()
        parties, before = parties_of(measured), self.drift.last
        self._last = pattern, parties
        tracked, model_hold = self._tracked(measured, pattern, setup)

        promise, self._promise = self._promise, None
        review, missed = None, False
        if promise is not None:
            review = hindsight(promise[0], _as_measured(parties, pattern, tracked))
            missed = review is not None and bool(review.miss) and at < promise[1]
        if missed:
            self.drift.missed(parties)

        outlook = self.drift.follow(parties, at, setup.config.lease_s, setup.stack.geometry.wavelength_m)
        too_fast = self._advice(outlook) if outlook.drift > _TELLING_DRIFT else ""
        if self._frozen(parties):
            hold = _FROZEN
        elif outlook.change:
            hold = Hold(Cause.MOVING, f"{outlook.change}; the next measurement will show how fast it moves")
        elif not outlook.known:
            hold = AWAITING_MEASUREMENTS
        else:
            hopeless = _HOPELESS_AROUND_A_FORECAST if outlook.forecast else _HOPELESS_DRIFT
            hold = Hold(Cause.MOVING, too_fast) if outlook.drift > hopeless else model_hold
        centres, drifts = self.drift.ahead()
        allowance = allowance_for(
            setup.config.uncertainty.confidence, setup.config.bandwidth_hz, outlook.widening
        )
        band = measured_band(centres, parties.layout, drifts, allowance, pattern, tracked)
        return Assessment(
            band, parties, outlook, hold, too_fast, before if outlook.change else None, review, missed
        )

    def _frozen(self, parties: Parties) -> bool:
        """Whether these are still the very numbers that came under the pattern before."""
        vectors = parties.links.vectors
        if self._foreign is not None and not np.array_equal(vectors, self._foreign.links.vectors):
            self._foreign = None
        return self._foreign is not None and vectors.size > 0

    def _tracked(self, measured: Measured, pattern: Pattern, setup: Setup) -> tuple[Band | None, Hold | None]:
        if measured.tracks is None:
            return None, None
        stack, hold = setup.stack, None
        checked = self.model[1] if self.model is not None and self.model[0] is pattern else None
        if isinstance(checked, Stack):
            stack = checked
        elif measured.rests_on_model and checked:
            hold = Hold(Cause.MODEL, checked)
        elif measured.rests_on_model:
            hold = Hold(Cause.MEASURING, "tracked wardens need the chains' phases, which are being fitted")
        assert pattern.states is not None
        tracks = setup.config.widen(measured.tracks, stack)
        return tracks_at_the_antennas(tracks, stack.pattern(pattern.states)), hold

    def _advice(self, outlook: Outlook) -> str:
        life_ms = 1000 * _BEARABLE_DRIFT / outlook.speed
        interval_s, latency_ms = self.drift.interval_s, 1000 * self.drift.latency_s
        return (
            f"the channel of {outlook.fastest} changes by at least {outlook.speed * interval_s:.0%} between "
            f"measurements, which come at {1 / interval_s:.3g} Hz. A plan could last {life_ms:.2g} ms at "
            f"most, whatever lease_ms says: measure at {2000 / life_ms:.0f} Hz or more, with plans back "
            f"within {life_ms / 3:.2g} ms (now {latency_ms:.2g} ms)"
        )


def _as_measured(parties: Parties, pattern: Pattern, tracked: Band | None) -> Band:
    """With no radii."""
    if tracked is not None:
        tracked = replace(tracked, a_radius=np.zeros_like(tracked.a_radius))
    links = parties.links
    return measured_band(links, parties.layout, np.zeros(links.power.shape), NO_RADII, pattern, tracked)
