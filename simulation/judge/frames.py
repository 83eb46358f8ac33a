"""What the samples show of a plan's promises. Only frames that a covert plan permitted are judged."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...model import Service
from ...sdr.arrays import Real
from ...sdr.ofdm.frame import FrameFormat
from ...sdr.ofdm.front_end import amplitude
from ...sdr.ofdm.radio import SentFrame
from ..hardware.site import Aired, Site
from . import truth

# A figure from samples contradicts its certificate when it is so many standard errors short.
_STANDARD_ERRORS = 4.0
# With fewer frames than this, the standard error is itself too uncertain.
_ENOUGH_FRAMES = 20


class Statistic(NamedTuple):
    """A figure from samples, with its standard error."""

    value: float
    error: float

    def falls_short_of(self, certified: float) -> bool:
        return not self.value + _STANDARD_ERRORS * self.error >= certified


@dataclass
class UserTally:
    """One entry for each frame with a stream: the means over its subcarriers, and what was certified."""

    sinrs: list[float] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    certified: list[float] = field(default_factory=list)
    bits: int = 0
    wrong_bits: int = 0
    frames_missed: int = 0

    @property
    def rate(self) -> Statistic:
        return Statistic(float(np.mean(self.rates)), float(np.std(self.rates)) / math.sqrt(len(self.rates)))


@dataclass
class WardenTally:
    """The radiometer's reading in each frame, and the lowest DEP bound, as certified and as it truly was."""

    on: list[float] = field(default_factory=list)
    off: list[float] = field(default_factory=list)
    certified: float = math.inf
    true: float = math.inf

    @property
    def errors(self) -> Statistic:
        """False alarms plus misses. The warden knows how many frames have streams, and picks the loudest."""
        threshold = np.sort(self.on + self.off)[len(self.off) - 1]
        errors = np.mean(np.array(self.off) > threshold) + np.mean(np.array(self.on) <= threshold)
        # A share of n trials has a variance of at most 1/(4n).
        return Statistic(float(errors), math.sqrt(0.25 / len(self.on) + 0.25 / len(self.off)))


class FrameJudge:
    """Keeps a tally for each user and each warden.

    wrong_patterns: frames with streams that met another pattern than their plan's, at either end.
    over_power: frames whose plan exceeds a limit on the power.
    """

    def __init__(self, site: Site, frame: FrameFormat, service: Service) -> None:
        self._site = site
        self._frame = frame
        self._service = service
        self.users = [UserTally() for _ in site.users]
        self.wardens = [WardenTally() for _ in range(site.air.world.wardens)]
        self.wrong_patterns = 0
        self.over_power = 0

    def judge(self, sent: SentFrame, aired: Aired) -> None:
        if any(sent.packets):
            self._judge_users(sent, aired)
            met = np.array([aired.pattern.states, aired.last_pattern.states])
            self.wrong_patterns += bool((met != sent.plan["states"]).any())
        self.over_power += not truth.within_power_limits(sent.plan, self._service)
        self._judge_wardens(sent, aired)

    def breaches(self, wardens_limited: bool = True) -> list[str]:
        """The promises that were broken. Each warden must have heard frames with streams and without."""
        found = []
        if self.wrong_patterns:
            found.append(f"{self.wrong_patterns} frames met another pattern than their plan's")
        if self.over_power:
            found.append(f"{self.over_power} frames were over a limit on the power")
        for k, user in enumerate(self.users, 1):
            if not user.rates:
                found.append(f"user {k} found none of its frames")
            elif len(user.rates) > _ENOUGH_FRAMES and user.rate.falls_short_of(
                float(np.mean(user.certified))
            ):
                found.append(f"user {k} got less than the certified rate")
        for q, warden in enumerate(self.wardens if wardens_limited else (), 1):
            if warden.errors.falls_short_of(warden.certified):
                found.append(f"warden {q} did better than the certified DEP")
            # A hundred frames show only a gross leak. The true channel shows any.
            if not warden.true >= 1 - self._service.covertness:
                found.append(f"warden {q} has a DEP bound of {warden.true:.4f} in its true channel")
        return found

    def _judge_users(self, sent: SentFrame, aired: Aired) -> None:
        for k, (tally, user) in enumerate(zip(self.users, self._site.users, strict=True)):
            reception = aired.receptions[k]
            packet = sent.packets[k]
            if reception is None or packet is None:
                tally.frames_missed += 1
                continue
            sinrs = reception.sinr(user.key, packet)
            tally.sinrs.append(float(sinrs.mean()))
            tally.rates.append(float(np.log2(1 + sinrs).mean()))
            tally.certified.append(sent.plan["certificate"]["rate"][k])
            tally.bits += 8 * len(packet)
            tally.wrong_bits += (
                int.from_bytes(reception.packet(user.key)) ^ int.from_bytes(packet)
            ).bit_count()

    def _judge_wardens(self, sent: SentFrame, aired: Aired) -> None:
        """The best radiometer there is: it knows the plan and its true channel, and weighs each subcarrier.

        With the power m under the mask alone and m·(1 + x) with streams, the weight of energy/m is x/(1 + x).
        """
        frame = self._frame
        quiet_w, excess = self._true_levels(sent, aired)
        energies = np.mean(np.abs(frame.demodulate(aired.wardens[:, frame.payload_start :])) ** 2, axis=1)
        weights = excess / (1 + excess)
        readings = np.sum(weights * (energies / quiet_w - 1), axis=1) / np.linalg.norm(weights, axis=1)
        # Pinsker's bound, as in `truth.dep_bounds`, but with the transmitter's distortion.
        divergences = self._service.warden_samples * np.mean(excess - np.log1p(excess), axis=1)
        for q, tally in enumerate(self.wardens):
            (tally.on if any(sent.packets) else tally.off).append(float(readings[q]))
            tally.certified = min(tally.certified, sent.plan["certificate"]["dep"][q])
            tally.true = min(tally.true, max(1 - math.sqrt(divergences[q] / 2), 0.0))

    def _true_levels(self, sent: SentFrame, aired: Aired) -> tuple[Real, Real]:
        """(Q, subcarriers) each: m and x. Each antenna's distortion is EVM² times its power, and white."""
        air = self._site.air
        frame = self._frame
        channels = air.channels(aired.pattern, aired.at, frame.offsets_hz)[0][:, air.world.users :]
        w, R0 = (np.repeat(sent.plan[name], frame.row_width, axis=0) for name in ("w", "R0"))
        distortion = 10 ** (air.hardware.evm_db / 10) * np.abs(channels) ** 2
        mask_w = np.sum((channels @ R0) * channels.conj(), axis=2).real
        mask_w += distortion @ np.einsum("fnn->n", R0).real / len(R0)
        streams_w = np.sum(np.abs(channels @ w.mT) ** 2, axis=2)
        streams_w += distortion @ np.sum(np.abs(w) ** 2, axis=(0, 1)) / len(w)
        quiet_w = mask_w + amplitude(air.hardware.noise_dbm) ** 2
        return quiet_w.T, (streams_w / quiet_w).T
