"""From the radio's measurements to channels that can be certified, and back to each plan's true outcome."""

from typing import NamedTuple

import numpy as np

from ..model import Band, Complex, Pattern, Plan, Stack
from ..model.balls import (
    Balls,
    balls_around,
    measured_band,
    party_channels,
    tracks_at_the_antennas,
)
from ..model.drift import Drift, Outlook
from ..model.hindsight import Hindsight, hindsight
from ..model.links import Parties, parties_of
from ..model.measured import Measured
from .safety import AWAITING_MEASUREMENTS, Cause, Hold
from .setup import Setup

# With this drift in a plan's life, as a share of the norm, no beams are tried. With the second it is named
# as a cause where none are found. The third is what advice aims for.
_HOPELESS_DRIFT = 0.3
_TELLING_DRIFT = 0.1
_HOPELESS_FORECAST = 0.5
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
            review = hindsight(promise[0], *_as_measured(parties, pattern, tracked))
            missed = review is not None and bool(review.miss) and at < promise[1]
        if missed:
            self.drift.missed(parties)

        outlook = self.drift.follow(parties, at, setup.config.lease_s)
        too_fast = self._advice(outlook) if outlook.drift > _TELLING_DRIFT else ""
        if self._frozen(parties):
            hold = _FROZEN
        elif outlook.change:
            hold = Hold(Cause.MOVING, f"{outlook.change}; the next measurement will show how fast it moves")
        elif not outlook.known:
            hold = AWAITING_MEASUREMENTS
        else:
            hopeless = _HOPELESS_DRIFT if outlook.ahead is None else _HOPELESS_FORECAST
            hold = Hold(Cause.MOVING, too_fast) if outlook.drift > hopeless else model_hold
        band = measured_band(_balls(parties, outlook, setup), parties.layout, pattern, tracked)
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


def _balls(parties: Parties, outlook: Outlook, setup: Setup) -> Balls:
    """Around each channel as measured, or around its forecast where that needs the smaller radii."""
    confidence, bandwidth_hz = setup.config.uncertainty.confidence, setup.config.bandwidth_hz
    links, drifts = (parties.links, outlook.drifts) if outlook.ahead is None else outlook.ahead[:2]
    balls = balls_around(links, confidence, bandwidth_hz, drifts)
    return Balls(balls.centres, balls.power, outlook.widening * balls.radii)


def _as_measured(parties: Parties, pattern: Pattern, tracked: Band | None) -> tuple[Complex, Complex]:
    """A band's h and a."""
    links, layout = parties.links, parties.layout
    if tracked is None and layout.stand_ins.start == layout.stand_ins.stop:
        return party_channels(links.vectors, links.power, layout)[:2]
    band = measured_band(
        Balls(links.vectors, links.power, np.zeros_like(links.power)), layout, pattern, tracked
    )
    return band.h, band.a
