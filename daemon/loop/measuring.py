"""From the radio's measurements to channels that can be certified, and back to each plan's true outcome."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import structlog

from ...csi.balls import exact_band, measured_band, snapshot_band, tracks_at_the_antennas
from ...csi.drift import Drift, Outlook, Terms
from ...csi.hindsight import Hindsight, hindsight
from ...csi.links import Parties, parties_of
from ...csi.measured import Measured
from ...csi.pace import PATIENT
from ...csi.repeats import Repeats
from ...model import Band, Estimate, Pattern, Plan, Stack
from ...optimizer.learning.follower import Look
from .safety import AWAITING_MEASUREMENTS, Cause, Hold
from .setup import Setup

log = structlog.get_logger()

# With this drift in a plan's life, as a share of the norm, no beams are tried: the channels may be turning
# further between two measurements than those show.
_HOPELESS_DRIFT = 0.3
# A forecast is made only at a rate that rules that out, and one fast party can be served among slow ones.
_HOPELESS_AROUND_A_FORECAST = 0.5
# With this drift it is named as a cause where no beams are found. Advice aims for the second.
_TELLING_DRIFT = 0.1
_BEARABLE_DRIFT = 0.06
_TELLING_GAIN_DB = 0.3
_MISSED = Hold(Cause.MOVING, "the last plan missed; solving for the newest measurement")
_ONE_RECEIVER = Hold(
    Cause.WARDENS,
    "with rx_antennas = 1 an echo cannot show a second target in its gate, who would hear the streams; "
    'use two receive antennas, receivers that stand in for the wardens, or scheme = "embedded"',
)
# With this much of its direction unknown, a warden is named as the cause of the hold.
_UNKNOWN_WARDEN = 0.5


class Assessment(NamedTuple):
    """A measurement with its balls.

    parties: those from whom patterns are learnt.
    before: the same in the measurement from which this one broke away, under the same pattern, if it did.
    hold: why no covert plan may rest on it.
    too_fast: the likely cause, should it turn out that `min_rate` cannot be certified.
    hindsight: on the covert plan that was made from the measurement before.
    missed: that plan was still on air, and broke a promise. recall: why it must go off at once, if it must.
    """

    band: Band
    parties: Parties
    outlook: Outlook
    hold: Hold | None
    too_fast: str
    before: Parties | None
    hindsight: Hindsight | None
    missed: bool
    recall: Hold | None = None

    @property
    def just_begun(self) -> bool:
        """No rate is certified only because the channels have not been watched for long enough."""
        return self.too_fast == AWAITING_MEASUREMENTS.detail


class Measuring(ABC):
    """drift: of the channels that the promises rest on.
    model: the stack through which tracked wardens are certified, with the one pattern for which that has
        been checked; or why there is none.
    """

    def __init__(self, drift: Drift) -> None:
        self.drift = drift
        self.model: tuple[Pattern, Stack | str] | None = None
        self._pattern_id: int | None = None
        self._promise: tuple[Plan, float] | None = None
        self._repeats: Repeats | None = None
        self._told_of_gain = False

    def promised(self, plan: Plan, expires_at: float) -> None:
        """A covert plan went on air."""
        self._promise = plan, expires_at

    def assess(
        self, measured: Measured, pattern_id: int | None, at: float, pattern: Pattern, setup: Setup
    ) -> Assessment:
        if pattern_id != self._pattern_id:
            self._pattern_id, self._promise = pattern_id, None
            self._new_pattern()
        return self._assess(measured, at, pattern, setup)

    @abstractmethod
    def look(self, assessment: Assessment, at: float, tracks: Estimate | None, plan: Plan | None) -> Look:
        """What the pattern's follower is told of the newest measurement, and of the plan for it, if any."""

    @abstractmethod
    def rests_on_model(self, measured: Measured) -> bool:
        """Whether the model of the stack has to be checked before this measurement can be served."""

    @abstractmethod
    def _assess(self, measured: Measured, at: float, pattern: Pattern, setup: Setup) -> Assessment: ...

    def _new_pattern(self) -> None:
        self.drift.new_pattern()

    def _follow(
        self, measured: Measured, tracked: Band | None, at: float, pattern: Pattern, setup: Setup
    ) -> Assessment:
        """Judge the last plan on these channels, follow their drift, and put balls around them."""
        config, drift = setup.config, self.drift
        parties, stale = self._fresh_part(measured)
        confidence, bandwidth_hz = config.uncertainty.confidence, config.bandwidth_hz
        if stale:
            band = snapshot_band(parties, pattern, confidence, bandwidth_hz, tracked)
            return Assessment(band, parties, drift.nothing_new(config.lease_s), stale, "", None, None, False)

        promise, self._promise = self._promise, None
        review = promise and hindsight(promise[0], exact_band(parties, pattern, tracked))
        missed = bool(promise and review and review.miss and at < promise[1])
        outlook = drift.follow(parties, at, _terms(setup))
        self._tell_of_gain(outlook)
        too_fast = self._advice(outlook) if outlook.drift > _TELLING_DRIFT else ""
        if outlook.change:
            hold = Hold(Cause.MOVING, f"{outlook.change}; the next measurement will show whether that lasts")
        else:
            hold = None if outlook.known else AWAITING_MEASUREMENTS
        band = measured_band(
            drift.centres, parties.layout, drift.spread, confidence, bandwidth_hz, pattern, tracked
        )
        return Assessment(band, parties, outlook, stale or hold, too_fast, drift.before, review, missed)

    def _fresh_part(self, measured: Measured) -> tuple[Parties, Hold | None]:
        """Rows from an old buffer count as not measured. Where that leaves a link none, it is a hold."""
        parties = parties_of(measured)
        if self._repeats is None or not self._repeats.shape.is_shaped_like(parties):
            self._repeats = Repeats(parties)
        promised, antenna = parties.layout.promised, self._repeats.antenna(measured)
        names = [promised[link] for link in self._repeats.strike_out(parties.links) if link < len(promised)]
        stuck = ", ".join(names) or antenna
        why = f"the channel of {stuck} is bit for bit an earlier one; is the radio sending an old buffer?"
        return parties, Hold(Cause.MEASURING, why) if stuck else None

    def _tell_of_gain(self, outlook: Outlook) -> None:
        if outlook.gain_step_db > _TELLING_GAIN_DB and not self._told_of_gain:
            self._told_of_gain = True
            log.warning(
                "radio",
                detail=f"a user's gain changes by {outlook.gain_step_db:.1f} dB rms while its direction "
                "stays, as under a receiver's gain control; the certified rates allow for that",
            )

    def _advice(self, outlook: Outlook) -> str:
        interval_s, latency_ms = self.drift.pace.interval_s, 1000 * self.drift.pace.latency_s
        if not outlook.speed * interval_s:
            return f"the channels may change by {outlook.drift:.0%} in a plan's life, at no steady speed"
        life_ms = 1000 * _BEARABLE_DRIFT / outlook.speed
        return (
            f"the channel of {outlook.fastest} changes by at least {outlook.speed * interval_s:.0%} between "
            f"measurements, which come at {1 / interval_s:.3g} Hz. A plan could last {life_ms:.2g} ms at "
            f"most, whatever lease_ms says: measure at {2000 / life_ms:.0f} Hz or more, with plans back "
            f"within {life_ms / 3:.2g} ms (now {latency_ms:.2g} ms)"
        )


class AdditiveMeasuring(Measuring):
    """Covertness rests on the wardens' balls, so any doubt about them is a hold."""

    def __init__(self) -> None:
        super().__init__(Drift())

    def look(self, assessment: Assessment, at: float, tracks: Estimate | None, plan: Plan | None) -> Look:
        return Look(
            pattern=assessment.band.pattern,
            at=at,
            parties=assessment.parties,
            tracks=tracks,
            drift=assessment.outlook.drift,
            travel=self.drift.travel,
            interval_s=self.drift.pace.interval_s,
            covert=None if plan is None or (assessment.too_fast and not plan.covert) else plan.covert,
            sensing_db=plan.certificate.worst_sinr_db if plan and plan.covert else None,
        )

    def rests_on_model(self, measured: Measured) -> bool:
        return measured.rests_on_model

    def _assess(self, measured: Measured, at: float, pattern: Pattern, setup: Setup) -> Assessment:
        tracked, model_hold = self._tracked(measured, pattern, setup)
        found = self._follow(measured, tracked, at, pattern, setup)
        hopeless = _HOPELESS_AROUND_A_FORECAST if found.outlook.forecast else _HOPELESS_DRIFT
        too_fast = Hold(Cause.MOVING, found.too_fast) if found.outlook.drift > hopeless else None
        return found._replace(
            hold=self._doubtful_echo(found) or found.hold or too_fast or model_hold,
            recall=_MISSED if found.missed else None,
        )

    def _doubtful_echo(self, found: Assessment) -> Hold | None:
        """Where a warden is known only by its echo, that must be the echo of one point."""
        layout, links = found.parties.layout, found.parties.links
        echoes = layout.outward
        if echoes.start == echoes.stop or layout.stand_ins.start < layout.stand_ins.stop:
            return None
        if layout.rx_antennas == 1:
            return _ONE_RECEIVER
        # A second target's arrival is also a sudden change, and is the better name for it.
        has_other_cause = found.hold is not None and not found.outlook.change
        if has_other_cause or not self.drift.spread.unknown.any():
            return None
        measured = links.measured[:, echoes]
        doubtful = (self.drift.spread.unknown[:, echoes] > _UNKNOWN_WARDEN) & measured
        for q in np.flatnonzero(2 * doubtful.sum(axis=0) > measured.sum(axis=0))[:1]:
            return Hold(
                Cause.WARDENS,
                f"echo {q + 1} is not that of one point: its gate holds a second target, "
                "or echo_noise is stated too low",
            )
        return None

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
        return _tracks_through(stack, measured.tracks, pattern, setup), hold


class EmbeddedMeasuring(Measuring):
    """Only the rates rest on balls, so a doubt costs the certified rates and is no hold.

    The users and the targets are followed apart. Nothing that is known of the users, their speed and their
    misses included, reaches the targets' balls or the pattern's follower, and so nothing that is sent.
    """

    def __init__(self) -> None:
        super().__init__(Drift(PATIENT))
        self._targets = Drift()

    def look(self, assessment: Assessment, at: float, tracks: Estimate | None, plan: Plan | None) -> Look:
        return Look(
            pattern=assessment.band.pattern,
            at=at,
            parties=assessment.parties,
            tracks=tracks,
            drift=0.0,
            travel=self._targets.travel,
            interval_s=self._targets.pace.interval_s,
            covert=True,
            sensing_db=plan and plan.certificate.worst_sinr_db,
        )

    def rests_on_model(self, measured: Measured) -> bool:
        """Checking it would take the users' channels."""
        return False

    def _new_pattern(self) -> None:
        super()._new_pattern()
        self._targets.new_pattern()

    def _assess(self, measured: Measured, at: float, pattern: Pattern, setup: Setup) -> Assessment:
        config, targets = setup.config, parties_of(measured.of_targets())
        self._targets.follow(targets, at, _terms(setup))
        tracked = measured.tracks and _tracks_through(setup.stack, measured.tracks, pattern, setup)
        sensed = snapshot_band(targets, pattern, config.uncertainty.confidence, config.bandwidth_hz, tracked)

        found = self._follow(measured.of_users(), None, at, pattern, setup)
        h, h_radius = found.band.h, found.band.h_radius
        if found.hold is not None:  # a ball that reaches to zero certifies no rate
            h_radius = np.maximum(h_radius, np.linalg.norm(h, axis=2))
        return found._replace(
            band=replace(sensed, h=h, h_radius=h_radius),
            parties=targets,
            before=self._targets.before,
            hold=None,
            too_fast=found.too_fast if found.hold is None else found.hold.detail,
        )


def _tracks_through(stack: Stack, tracks: Estimate, pattern: Pattern, setup: Setup) -> Band:
    assert pattern.states is not None
    return tracks_at_the_antennas(setup.config.widen(tracks, stack), stack.pattern(pattern.states))


def _terms(setup: Setup) -> Terms:
    return Terms(setup.config.lease_s, setup.stack.geometry.wavelength_m, setup.config.uncertainty.confidence)
