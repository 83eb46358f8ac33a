"""Running a lab, and how it did."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ....model import Pattern, Real
from ...hardware.budget import PEAK_DB, QUANTISATION, THERMAL, BudgetPilots, ReceivedLevels, dbm
from ...judge import truth
from ...judge.verdict import Verdict, verdict_on
from ...sites.lab import Lab
from ..baselines import rehearsal_for
from ..rehearsal import Rehearsal

# A fluctuating echo (Swerling 1) is found with the probability Pd at the false-alarm rate Pfa from an SNR of
# ln Pfa / ln Pd − 1. This is for 90% and 10⁻³.
DETECTION_SNR_DB = 10 * math.log10(math.log(1e-3) / math.log(0.9) - 1)
# The budget is taken at so many moments of a run.
_MOMENTS = 24


@dataclass(frozen=True)
class Outcome:
    """A rehearsal that has run, with the judge's verdict on it. method: None for the config's."""

    lab: Lab
    method: str | None
    rehearsal: Rehearsal
    verdict: Verdict

    @cached_property
    def pilots(self) -> BudgetPilots:
        return self.lab.pilots()

    @cached_property
    def moments(self) -> list[tuple[float, Pattern]]:
        run = self.lab.site.run
        times = np.linspace(run.from_s, run.seconds, _MOMENTS + 1)[1:].tolist()
        return [(at, self.rehearsal.truth_at(at)[1]) for at in times]

    @cached_property
    def pilot_levels(self) -> list[ReceivedLevels]:
        """At each of the `moments`, while the pilots are sent."""
        return [self.pilots.levels(pattern, at, self.pilots.pilot_covariance) for at, pattern in self.moments]

    @cached_property
    def radar_noises_w(self) -> dict[str, float]:
        """By source, as medians over the `moments`, under the plan of each if there is one."""
        found = []
        for at, pattern in self.moments:
            sent = [plan for since, plan in self.rehearsal.plans if since <= at and "R0" in plan][-1:]
            covariance = truth.covariance_on(sent[0]) if sent else self.pilots.pilot_covariance
            found.append(self.pilots.levels(pattern, at, covariance).radar_noises)
        return {source: float(np.median([each[source] for each in found])) for source in found[0]}

    @property
    def largest_noise(self) -> str:
        return max(self.radar_noises_w, key=self.radar_noises_w.__getitem__)

    @property
    def users_largest_noise(self) -> str:
        return THERMAL if self.pilots.air.hardware.thermal_w > self.pilots.user_noise_w / 2 else QUANTISATION

    @property
    def radar_headroom_db(self) -> int:
        """From the highest peak at any of the radar's antennas to its full scale, rounded down."""
        peak_dbm = dbm(max(each.radar.max() for each in self.pilot_levels)) + PEAK_DB
        return math.floor(self.lab.site.radio.rx_full_scale_dbm - peak_dbm)

    @property
    def users_headroom_db(self) -> int:
        """The same at the users, and at any reference receivers."""
        peak_dbm = dbm(max(each.receivers.max() for each in self.pilot_levels)) + PEAK_DB
        return math.floor(self.lab.site.radio.user_full_scale_dbm - peak_dbm)

    @cached_property
    def frames_found(self) -> Real:
        """The share of the frames that each receiver can find: the users, then any reference receivers."""
        found = []
        for at, pattern in self.moments:
            users, wardens, _ = self.pilots.effective(self.lab.world, pattern, at)
            receivers = np.concatenate([users, wardens], axis=2) if self.lab.settings.stand_ins else users
            found.append(self.pilots.frames_found(receivers))
        return np.mean(found, axis=0)

    @cached_property
    def sensing_db(self) -> Real:
        """(Q,): each target's true SINR in one sample. With no plan on air, that of beams matched to it."""
        if not np.isnan(self.verdict.targets_db).any():
            return self.verdict.targets_db
        pilots, gains = self.pilots, []
        for at, pattern in self.moments:
            _, outward, inward = pilots.effective(self.lab.world, pattern, at)
            both_ways = np.sum(np.abs(outward) ** 2, axis=3) * np.sum(np.abs(inward) ** 2, axis=3)
            gains.append(both_ways.mean(axis=(0, 1)))
        return 10 * np.log10(pilots.pilot_w * np.median(gains, axis=0) / sum(self.radar_noises_w.values()))

    @property
    def processing_gain_db(self) -> float:
        """Of a matched filter over one frame's payload."""
        frame = self.lab.settings.frame
        return 10 * math.log10(frame.payload_symbols * frame.subcarriers)

    @property
    def echo_margins_db(self) -> Real:
        """(Q,): how far each echo is over what a detection in one frame needs."""
        return self.sensing_db + self.processing_gain_db - DETECTION_SNR_DB

    @cached_property
    def holds(self) -> dict[str, float]:
        """The share of the judged time under a hold, by its cause, the largest first."""
        run, shares = self.lab.site.run, defaultdict(float)
        for (since, plan), (until, _) in pairwise([*self.rehearsal.plans, (run.seconds, {})]):
            span_s = min(until, run.seconds) - max(since, run.from_s)
            if span_s > 0 and not plan["covert"]:
                shares[cause_of(plan)] += span_s / (run.seconds - run.from_s)
        return dict(sorted(shares.items(), key=lambda item: -item[1]))

    def last_reason(self, cause: str) -> str:
        """The daemon's own words for the last hold of this cause."""
        reasons = (plan["reason"] for _, plan in reversed(self.rehearsal.plans) if cause_of(plan) == cause)
        return next(reasons, cause)

    @property
    def method_failures(self) -> list[str]:
        """Why searches failed. Where it was a plug-in's, the real-time method took its place."""
        events = self.rehearsal.events
        return [each["detail"] for each in events if each["event"] == "search" and each["stop"] == "failed"]


def rehearse(
    lab: Lab, method: str | None = None, progress: Callable[[float], None] = lambda _: None
) -> Outcome:
    """lab: from `lab_for` with the same method."""
    rehearsal, run = rehearsal_for(lab, method), lab.site.run
    rehearsal.run(run.seconds, progress=progress)
    return Outcome(lab, method, rehearsal, verdict_on(rehearsal, run.from_s, run.seconds))


def cause_of(plan: truth.Fields) -> str:
    return plan["reason"].partition(":")[0]
