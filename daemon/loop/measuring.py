"""From the radio's measurements to channels that can be certified, and back to each plan's true outcome."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import structlog

from ...csi.balls import band_of, tracks_at_the_antennas
from ...csi.drift import Drift, Prediction
from ...csi.measured import Measured
from ...csi.pace import PATIENT
from ...csi.post_hoc_check import PostHocCheck, post_hoc_check
from ...model import Band, Estimate, Pattern, Plan, Stack
from ...optimizer.learning.follower import PatternReading
from ...wording import quantity
from .safety import AWAITING_MEASUREMENTS, Cause, Hold
from .setup import Setup

log = structlog.get_logger()

# The drift is the share of its norm by which a channel moves while a plan is valid.
# With this much no beams are tried: the channels may turn further between two measurements than those show.
_HOPELESS_DRIFT = 0.3
# A forecast is made only at a measurement rate that rules that out, so it may have more.
_HOPELESS_AROUND_A_FORECAST = 0.5
# With this much the drift is named as the likely cause where no beams are found. Advice aims for the second.
_TELLING_DRIFT = 0.1
_BEARABLE_DRIFT = 0.06
# Steps of a user's gain by this much rms are named once in the log.
_TELLING_GAIN_DB = 0.3
_OLD_BUFFER = "is the radio sending an old buffer?"
_VIOLATED = Hold(Cause.MOVING, "the last plan broke a promise; solving for the newest measurement")
_ONE_RECEIVER = Hold(
    Cause.WARDENS,
    "with rx_antennas = 1 an echo cannot show a second target in its gate, who would hear the streams; "
    'use two receive antennas, reference receivers at the wardens, or scheme = "embedded"',
)


class Assessment(NamedTuple):
    """A measurement with its uncertainty balls, and all that follows from it.

    parties: those from whom patterns are learnt.
    before: after a sudden change under one pattern, the same parties in the measurement before it.
    hold: why no covert plan may rest on it.
    too_fast: the likely cause, should it turn out that `min_rate` cannot be certified.
    hindsight: the post-hoc check of the covert plan that was made from the measurement before.
    missed: a violation, which means that this plan broke a promise and was still on air.
    recall: why that plan must go off at once, if it must.
    """

    band: Band
    parties: Measured
    prediction: Prediction
    hold: Hold | None
    too_fast: str
    before: Measured | None
    post_hoc_check: PostHocCheck | None
    missed: bool
    recall: Hold | None = None

    @property
    def just_begun(self) -> bool:
        """No rate is certified only because the channels have not been watched for long enough."""
        return self.too_fast == AWAITING_MEASUREMENTS.detail


class Measuring(ABC):
    """Follows the measurements under each pattern. There is one kind for each scheme.

    drift: of the channels that the promises rest on.
    model: the stack through which tracked wardens are certified, with the one pattern for which that has
        been checked; or why there is none.
    """

    def __init__(self, drift: Drift) -> None:
        self.drift = drift
        self.model: tuple[Pattern, Stack | str] | None = None
        self._pattern_id: int | None = None
        self._promise: tuple[Plan, float] | None = None
        self._told_of_gain = False

    def promised(self, plan: Plan, expires_at: float) -> None:
        """A covert plan went on air."""
        self._promise = plan, expires_at

    def assess(
        self, measured: Measured, pattern_id: int | None, at: float, pattern: Pattern, setup: Setup
    ) -> Assessment:
        """Give a measurement that began `at` its balls, and check the last plan against it."""
        if pattern_id != self._pattern_id:
            self._pattern_id, self._promise = pattern_id, None
            self._new_pattern()
        return self._assess(measured, at, pattern, setup)

    @abstractmethod
    def look(
        self, assessment: Assessment, at: float, tracks: Estimate | None, plan: Plan | None
    ) -> PatternReading:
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
        drift = self.drift
        prediction = drift.follow(measured, at, setup.drift_terms)
        band = band_of(drift.balls, measured.has_reference_receivers, pattern, tracked)
        if prediction.stale:
            why = f"the channel of {prediction.stale} is bit for bit an earlier one; {_OLD_BUFFER}"
            return Assessment(band, measured, prediction, Hold(Cause.MEASURING, why), "", None, None, False)

        promise, self._promise, review = self._promise, None, None
        if promise is not None:
            exact = drift.exact
            if tracked is not None or measured.has_reference_receivers:
                as_tracked = tracked and replace(tracked, a_radius=np.zeros_like(tracked.a_radius))
                exact = band_of(exact, measured.has_reference_receivers, pattern, as_tracked).arrays
            review = post_hoc_check(promise[0], exact)
        missed = bool(promise and review and review.violation and at < promise[1])
        self._tell_of_gain(prediction)
        too_fast = self._advice(prediction) if prediction.drift > _TELLING_DRIFT else ""
        if prediction.change:
            hold = Hold(
                Cause.MOVING, f"{prediction.change}; the next measurement will show whether that lasts"
            )
        else:
            hold = None if prediction.known else AWAITING_MEASUREMENTS
        return Assessment(band, measured, prediction, hold, too_fast, drift.before, review, missed)

    def _tell_of_gain(self, prediction: Prediction) -> None:
        if prediction.gain_step_db > _TELLING_GAIN_DB and not self._told_of_gain:
            self._told_of_gain = True
            log.warning(
                "radio",
                detail=f"a user's gain changes by {prediction.gain_step_db:.1f} dB rms while its direction "
                "stays, as under a receiver's gain control; the certified rates allow for that",
            )

    def _advice(self, prediction: Prediction) -> str:
        interval_s, latency_s = self.drift.pace.interval_s, self.drift.pace.latency_s
        if not prediction.speed * interval_s:
            return (
                f"the channels may change by {prediction.drift:.0%} while a plan is valid, at no steady speed"
            )
        valid_s = _BEARABLE_DRIFT / prediction.speed
        return (
            f"the channel of {prediction.fastest} changes by at least {prediction.speed * interval_s:.0%} "
            f"between measurements, which come at {quantity(1 / interval_s, 'Hz')}. A plan could last "
            f"{quantity(valid_s, 's', 2)} at most, whatever lease_ms says: measure at {2 / valid_s:.0f} Hz "
            f"or more, with plans back within {quantity(valid_s / 3, 's', 2)} "
            f"(now {quantity(latency_s, 's', 2)})"
        )


class AdditiveMeasuring(Measuring):
    """Covertness rests on the wardens' balls, so whatever may void those is a hold."""

    def __init__(self) -> None:
        super().__init__(Drift())

    def look(
        self, assessment: Assessment, at: float, tracks: Estimate | None, plan: Plan | None
    ) -> PatternReading:
        return PatternReading(
            pattern=assessment.band.pattern,
            at=at,
            parties=assessment.parties,
            tracks=tracks,
            drift=assessment.prediction.drift,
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
        hopeless = _HOPELESS_AROUND_A_FORECAST if found.prediction.forecast else _HOPELESS_DRIFT
        too_fast = Hold(Cause.MOVING, found.too_fast) if found.prediction.drift > hopeless else None
        return found._replace(
            hold=self._doubtful_echo(found) or found.hold or too_fast or model_hold,
            recall=_VIOLATED if found.missed else None,
        )

    def _doubtful_echo(self, found: Assessment) -> Hold | None:
        """Where a warden is known only by its echo, that must be the echo of one point."""
        echoes, rx_antennas = found.parties.echoes.shape[1:3]
        if not echoes or found.parties.has_reference_receivers:
            return None
        if rx_antennas == 1:
            return _ONE_RECEIVER
        # A second target's arrival is also a sudden change, and is the better name for it.
        has_other_cause = found.hold is not None and not found.prediction.change
        if has_other_cause or self.drift.doubtful_echo < 0:
            return None
        return Hold(
            Cause.WARDENS,
            f"echo {self.drift.doubtful_echo + 1} is not that of one point: its gate holds a second target, "
            "or echo_noise is stated too low",
        )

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
    """Only the rates rest on balls, so whatever may void those costs the certified rates, and is no hold.

    The users and the targets are followed apart. Nothing that is known of the users, their speed and their
    violations included, reaches the targets' balls or the pattern's follower, and so nothing that is sent.
    """

    def __init__(self) -> None:
        super().__init__(Drift(PATIENT))
        self._targets = Drift()

    def look(
        self, assessment: Assessment, at: float, tracks: Estimate | None, plan: Plan | None
    ) -> PatternReading:
        return PatternReading(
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
        targets = measured.of_targets()
        self._targets.follow(targets, at, setup.drift_terms, alone=True)
        tracked = measured.tracks and _tracks_through(setup.stack, measured.tracks, pattern, setup)
        sensed = band_of(self._targets.balls, False, pattern, tracked).arrays

        found = self._follow(measured.of_users(), None, at, pattern, setup)
        h, h_radius = found.band.arrays.h, found.band.arrays.h_radius
        if found.hold is not None:  # a ball that reaches to zero certifies no rate
            h_radius = np.maximum(h_radius, np.linalg.norm(h, axis=2))
        return found._replace(
            band=Band.of(sensed._replace(h=h, h_radius=h_radius), pattern),
            parties=targets,
            before=self._targets.before,
            hold=None,
            too_fast=found.too_fast if found.hold is None else found.hold.detail,
        )


def _tracks_through(stack: Stack, tracks: Estimate, pattern: Pattern, setup: Setup) -> Band:
    assert pattern.states is not None
    return tracks_at_the_antennas(setup.config.widen(tracks, stack), stack.pattern(pattern.states))
