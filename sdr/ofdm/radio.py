"""The OFDM radio's loop: follow the plans, send a frame, and turn what comes back into measurements.

One burst is under way at a time, and `exchange` returns only once it has left. So a hold is acknowledged
by the time of the last covert sample. After a fault that time is unknown, until a later burst has left.
"""

import itertools
import logging
import math
import secrets
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..arrays import Complex, Fields
from ..client import RadioClient
from ..log import Warner
from ..rule import Follower, Precoding, Stamp
from ..settings import Settings
from .front_end import CLIPPING, BurstFault, FrontEnd, amplitude
from .packets import to_packets
from .radar import Echoes, Radar
from .reports import Report, ReportCollector
from .transmitter import aligned, make_burst, spread_packets

log = logging.getLogger(__name__)

# Gives the next frame's packet for each user, or None for one that is to get no stream.
Traffic = Callable[[], Sequence[bytes | None]]

# The daemon needs this many measurements of a new pattern, so they are made without a pause.
_FIRST_MEASUREMENTS = 2
_REPORT_CHECK_S = 0.002
_REPORT_TIMEOUT_S = 1.0
# For the error of the device's clock against the host's, and the way from its converters to the antennas.
_TIMING_MARGIN_S = 1e-4


class SentFrame(NamedTuple):
    """A frame that has left. permitted: whether the plan allowed streams. packets: those that were sent."""

    number: int
    plan: Fields
    permitted: bool
    packets: Sequence[bytes | None]


@dataclass
class _Pending:
    """A measurement that waits for the receivers' reports."""

    stamp: Stamp
    echoes: Echoes
    deadline: float
    reports: dict[str, Report] = field(default_factory=dict)


class OfdmRadio:
    """The transmitter and its radar, on any front end.

    traffic: by default, each user's message from the config, round and round.
    on_frame: each is called with every frame that has left.
    """

    def __init__(self, settings: Settings, front_end: FrontEnd, traffic: Traffic | None = None) -> None:
        self.settings = settings
        self.on_frame: list[Callable[[SentFrame], None]] = []
        self._front_end = front_end
        self._traffic = traffic or repeated_messages(settings)
        frame = settings.frame
        radio = settings.radio
        self._keys = {name: receiver.key() for name, receiver in settings.receivers.items()}
        if len(set(self._keys.values())) < len(self._keys):
            raise InputError("two receivers have the same key, so their streams would not be independent")
        self._radar = Radar(frame, settings.gates_m, radio.clutter_m)
        self._warner = Warner(log)
        # With a random start, no run repeats the chips of another.
        self._numbers = itertools.count(secrets.randbits(63))
        self._pending: dict[int, _Pending] = {}
        self._users: Complex | None = None
        self._pattern_id: int | None = None
        self._measurements_of_pattern = 0
        self._measure_at = -math.inf
        self._on_air = False
        with ExitStack() as parts:
            client = RadioClient(
                radio.csi, radio.plans, keys=radio.keys, follower=Follower(frame.tx_antennas)
            )
            self.client = parts.enter_context(client)
            collector = ReportCollector(radio.reports, self._keys, (frame.rows, frame.tx_antennas))
            self._collector = parts.enter_context(closing(collector))
            self._parts = parts.pop_all()

    def run(self, stop: threading.Event) -> None:
        log.info("sending frames; waiting for plans from %s", self.settings.radio.plans)
        period_s = 1 / self.settings.radio.frames_per_s
        due = time.monotonic()
        while not stop.is_set():
            self._wait_until(due)
            due = max(due + period_s, time.monotonic())
            try:
                self.send_frame()
            except BurstFault as fault:
                self.client.mute(fault.kind)
                self._pending.clear()
                self._measure_at = -math.inf
                self._warner.warn(fault.kind, f"{fault}; covert streams muted until a new measurement")
                self._note(on_air=False)

    def send_frame(self) -> None:
        frame = self.settings.frame
        radio = self.settings.radio
        client = self.client

        # Build the frame with and without streams, at the converters' scale.
        number = next(self._numbers)
        packets = self._traffic()
        streams = spread_packets(frame, number, [self._keys[name] for name in self.settings.users], packets)
        burst = make_burst(frame, number, amplitude(radio.pilot_dbm) ** 2, self._precoding(), streams)
        plain, with_streams = (form * np.float32(1 / amplitude(radio.tx_full_scale_dbm)) for form in burst)
        if max(_peak(plain), _peak(with_streams)) >= CLIPPING:
            self._refuse("a frame would clip: lower the daemon's max_power_dbm, or raise tx_gain_db")

        # Send one of the two. The permit is asked for last, when the burst's time is known.
        stamp = client.begin_measurement() if self._measurement_is_due() else None
        slot = self._front_end.schedule()
        permitted = client.permit(slot.latest_start + frame.samples / frame.sample_rate_hz + _TIMING_MARGIN_S)
        listen = radio.loop_delay_samples + frame.header_start
        heard = self._front_end.exchange(with_streams if permitted else plain, slot, listen)
        client.left(time.monotonic() + _TIMING_MARGIN_S)

        self._note(permitted)
        if stamp is not None:
            self._measure(number, stamp, heard[:, radio.loop_delay_samples :])
        for hook in self.on_frame:
            hook(SentFrame(number, client.plan, permitted, packets if permitted else [None] * len(packets)))

    def close(self) -> None:
        self._parts.close()

    def _wait_until(self, due: float) -> None:
        while True:
            self._collect_reports()
            left_s = due - time.monotonic()
            self.client.poll(min(left_s, _REPORT_CHECK_S) if self._pending else left_s)
            if time.monotonic() >= due:
                return

    def _precoding(self) -> Precoding | None:
        precoding = self.client.precoding
        rows = self.settings.frame.rows
        if precoding is None:
            return None
        if len(precoding.mask_root) != rows:
            self._refuse(f'the plan is not for {rows} rows: the daemon needs [radio] estimates = "measured"')
            return None
        if self._users is not None and self._users.shape == precoding.w.shape:
            return aligned(precoding, self._users)
        return precoding

    def _refuse(self, why: str) -> None:
        self.client.mute(why)
        self._warner.warn(why, why)

    def _measurement_is_due(self) -> bool:
        if self.client.pattern_id != self._pattern_id:
            self._pattern_id = self.client.pattern_id
            self._measurements_of_pattern = 0
        now = time.monotonic()
        waiting = self._measurements_of_pattern >= _FIRST_MEASUREMENTS and now < self._measure_at
        if self._pattern_id is None or waiting:
            return False
        self._measurements_of_pattern += 1
        # Half a frame early, so that jitter does not put it off by a whole one.
        radio = self.settings.radio
        self._measure_at = now + 1 / radio.measurements_per_s - 0.5 / radio.frames_per_s
        return True

    def _measure(self, number: int, stamp: Stamp, heard: Complex) -> None:
        radio = self.settings.radio
        if _peak(heard) >= CLIPPING:
            self._warner.warn("clip", "the radar's receiver clips, and measures nothing: lower rx_gain_db")
            return
        scale = amplitude(radio.rx_full_scale_dbm) / amplitude(radio.pilot_dbm)
        echoes = self._radar.measure(heard * np.float32(scale))
        if echoes.stray_m is not None:
            self._warner.warn(
                "stray",
                f"an echo from {echoes.stray_m:.0f} m is in no gate, and is reported as one more warden: "
                "give it a [[target]], widen a gate_m, or list it in clutter_m",
            )
        self._pending[number] = _Pending(stamp, echoes, time.monotonic() + _REPORT_TIMEOUT_S)

    def _collect_reports(self) -> None:
        reports, refusals = self._collector.collect()
        for why in refusals:
            self._warner.warn(why, f"a report was refused: {why}")
        for name, report in reports:
            if report.number in self._pending:
                self._pending[report.number].reports[name] = report
        for number, pending in list(self._pending.items()):
            missing = [name for name in self._keys if name not in pending.reports]
            if not missing:
                self._send_measurement(self._pending.pop(number))
            elif time.monotonic() > pending.deadline:
                del self._pending[number]
                self._warner.warn(
                    "missing", f"no report from {', '.join(missing)}, so no measurement is sent"
                )

    def _send_measurement(self, pending: _Pending) -> None:
        frame = self.settings.frame
        pilot = amplitude(self.settings.radio.pilot_dbm)

        def reported(names: Sequence[str]) -> tuple[Complex, list[float]]:
            channels = np.zeros((frame.rows, len(names), frame.tx_antennas), np.complex128)
            for index, name in enumerate(names):
                channels[:, index] = pending.reports[name].channel / pilot
            return channels, [pending.reports[name].noise / pilot**2 for name in names]

        fields: Fields = {"echoes": pending.echoes.matrices, "echo_noise": pending.echoes.noise}
        fields["users"], fields["user_noise"] = reported(self.settings.users)
        if self.settings.stand_ins and pending.echoes.stray_m is None:
            fields["wardens"], fields["warden_noise"] = reported(self.settings.stand_ins)
        self._users = fields["users"]
        self.client.send_measurement(pending.stamp, **fields)

    def _note(self, on_air: bool) -> None:
        if on_air != self._on_air:
            self._on_air = on_air
            log.info("covert streams %s", "on" if on_air else f"off: {self.client.why_off}")


def repeated_messages(settings: Settings) -> Traffic:
    """Each user's message from the config, round and round. A user with none gets no stream."""
    size = settings.frame.packet_bytes
    rounds = [
        itertools.cycle(to_packets(user.message.encode(), size) if user.message else [None])
        for user in settings.user
    ]
    return lambda: [next(packets) for packets in rounds]


def _peak(samples: Complex) -> float:
    return float(max(np.abs(samples.real).max(), np.abs(samples.imag).max()))
