"""The OFDM radio's loop: follow the plans, send a frame, and turn what comes back into measurements.

One burst is under way at a time, and `exchange` returns only once it has left. So a hold is acknowledged
by the time of the last covert sample. After a fault that time is unknown, until a later burst has left.

Under embedded streams nothing that can be heard may depend on the users or their streams: not whether a
frame leaves, nor when, nor its level.
"""

import itertools
import logging
import math
import secrets
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...protocol.timing import SPEED_OF_LIGHT_M_S, varied
from ..arrays import Complex, Fields
from ..cipher import fresh_nonce
from ..link.downlink import Downlink
from ..log import Warner
from ..precoding import EMBEDDED, Precoding, is_known_additive, scheme_of
from ..radar.radar import Radar
from ..rule import Follower, Stamp
from ..settings import Settings
from .frame import FrameFormat
from .front_end import CLIPPING, BurstFault, FrontEnd, amplitude, peak
from .links import SOCKETS, Links
from .measurements import Measurements
from .traffic import FixedPackets, Packets, Traffic
from .transmitter import aligned, fit_to_full_scale, make_burst

log = logging.getLogger(__name__)

# The daemon needs this many measurements of a new pattern, so they are made without a pause.
_FIRST_MEASUREMENTS = 2
_REPORT_CHECK_S = 0.002
# Any host stalls now and then. More late frames than the first number, among the second, are its load.
_LATE_FRAMES = 25, 250
# For the error of the device's clock against the host's, and the way from its converters to the antennas.
_TIMING_MARGIN_S = 1e-4


class SentFrame(NamedTuple):
    """A frame that has left. permitted: whether the plan allowed streams.

    packets: the data in each user's stream, or None where it had no stream. streams: their grids.
    """

    number: int
    plan: Fields
    permitted: bool
    packets: Sequence[bytes | None]
    streams: Complex

    @property
    def has_streams(self) -> bool:
        return any(packet is not None for packet in self.packets)


class OfdmRadio:
    """The transmitter and its radar, on any front end.

    traffic: for version 1, packets in the place of the config's messages. link: that of version 2.
    streams_wanted: asked for each frame. An experiment can turn the streams off with it.
    late_frames: how many of those under embedded streams were not built in time.
    on_frame: each is called with every frame that has left. on_report: likewise with the radar's reports.
    """

    def __init__(
        self, settings: Settings, front_end: FrontEnd, traffic: Packets | None = None, links: Links = SOCKETS
    ) -> None:
        self._clock = links.clock
        self.settings = settings
        self.on_frame: list[Callable[[SentFrame], None]] = []
        self.on_report: list[Callable[[Fields], None]] = []
        self._front_end = front_end
        self.late_frames = 0
        self.streams_wanted: Callable[[], bool] = lambda: True
        frame = settings.frame
        if traffic is not None and frame.encrypted:
            raise InputError("version 2 of the frame has no packets of a fixed size: send datagrams or files")
        settings.check_the_pilots()
        self._keys = {name: receiver.key() for name, receiver in settings.receivers.items()}
        if len(set(self._keys.values())) < len(self._keys):
            raise InputError("two receivers have the same key, so their streams would not be independent")
        self._radar = Radar(settings)
        self._warner = Warner(log)
        self._numbers = frame_numbers(frame)
        self._pattern_id: int | None = None
        self._measurements_of_pattern = 0
        self._measure_at = -math.inf
        self._on_air = False
        self._late_frames: deque[bool] = deque(maxlen=_LATE_FRAMES[1])
        with ExitStack() as parts:
            self.link = Downlink(settings) if frame.encrypted else None
            self._traffic: Traffic = parts.enter_context(
                closing(self.link or FixedPackets(settings, traffic))
            )
            # Embedded streams rest on the keys alone, so only encrypted frames may carry them.
            follower = Follower(frame.tx_antennas, can_embed=frame.encrypted)
            client = links.to_daemon(settings, follower)
            self.client = parts.enter_context(client)
            measurements = Measurements(settings, self._keys, client, self._warner, links)
            self._measurements = parts.enter_context(closing(measurements))
            measurements.on_report.append(self._traffic.hear)
            if (publisher := links.to_viewers(settings)) is not None:
                self.on_report.append(parts.enter_context(closing(publisher)).send)
            self._parts = parts.pop_all()

    def run(self, stop: threading.Event) -> None:
        log.info("sending frames; waiting for plans from %s", self.settings.radio.plans)
        if not (self.settings.subtracts or self.settings.stand_ins):
            log.info("the radar keeps no background: nothing but its warden may give an echo in a gate")
        period_s = 1 / self.settings.radio.frames_per_s
        wavelength_m = SPEED_OF_LIGHT_M_S / self.settings.radio.carrier_hz
        due = self._clock.monotonic()
        while not stop.is_set():
            number = self._prepare()
            self._wait_until(due)
            # Under embedded streams a burst waits for `build_ms`, however soon it is built. Its time on air
            # then does not show the host's work, such as reading a plan or the users' reports.
            schedule_at = due + self.settings.radio.build_s if self._may_be_embedded else None
            # The pilots are in the frames, so it is their times that must vary.
            due = max(due + varied(period_s, wavelength_m), self._clock.monotonic())
            try:
                self._send(number, schedule_at)
            except BurstFault as fault:
                self._traffic.note(None, self._clock.monotonic())
                self.client.mute(fault.kind)
                self._measurements.drop_all()
                self._radar.forget()
                self._measure_at = -math.inf
                self._warner.warn(fault.kind, f"{fault}; covert streams muted until a new measurement")
                self._note(on_air=False)

    def send_frame(self) -> None:
        """Send one frame at once, under the plan that the client has now."""
        self._send(self._prepare(), None)

    def close(self) -> None:
        self._parts.close()

    @property
    def _may_be_embedded(self) -> bool:
        return self.settings.frame.encrypted and not is_known_additive(self.client.plan)

    def _prepare(self) -> int:
        """The next frame's number. Its chips serve for that frame alone, whether or not it leaves."""
        number = next(self._numbers)
        with self._sparing_the_frame():
            self._traffic.prepare(number)
        return number

    def _streams(self, precoding: Precoding | None) -> tuple[Complex, Sequence[bytes | None]]:
        with self._sparing_the_frame():
            return self._traffic.streams(precoding)
        frame, users = self.settings.frame, len(self.settings.users)
        return np.zeros((users, frame.payload_symbols, frame.subcarriers), np.complex64), [None] * users

    @contextmanager
    def _sparing_the_frame(self) -> Iterator[None]:
        """A fault in the traffic costs streams and never a frame, since a missing frame can be heard."""
        try:
            yield
        except Exception as error:
            if not self._may_be_embedded:
                raise
            self._warner.warn("traffic", f"the traffic failed, so no streams are sent: {error!r}")

    def _send(self, number: int, schedule_at: float | None) -> None:
        frame = self.settings.frame
        radio = self.settings.radio
        client = self.client

        # Build the frame with and without streams, at the converters' scale.
        precoding = self._precoding()
        embedded = precoding is not None and precoding.embedded
        streams, packets = self._streams(precoding)
        burst = make_burst(frame, number, amplitude(radio.pilot_dbm) ** 2, precoding, streams)
        plain, with_streams = (form * np.float32(1 / amplitude(radio.tx_full_scale_dbm)) for form in burst)
        if (largest := max(fit_to_full_scale(frame, form) for form in (plain, with_streams))) > CLIPPING:
            self._note_clipping(largest, embedded)
        if schedule_at is not None:
            self._await(schedule_at)

        # Send one of the two. The permit is asked for last, when the burst's time is known.
        began_at = self._clock.monotonic()
        stamp = client.begin_measurement() if self._measurement_is_due() else None
        slot = self._front_end.schedule()
        ends_at = slot.latest_start + frame.samples / frame.sample_rate_hz
        permitted = self._plan_suits() and client.permit(ends_at + _TIMING_MARGIN_S)
        streams_on = self.streams_wanted() and permitted
        sent = with_streams if streams_on else plain
        heard = self._front_end.exchange(sent, slot, radio.loop_delay_samples + frame.samples)
        left_at = self._clock.monotonic()
        client.left(left_at + _TIMING_MARGIN_S)

        self._note(permitted)
        self._traffic.note(client.plan if streams_on else None, left_at)
        if peak(heard) >= CLIPPING:
            self._warner.warn("clip", "the radar's receiver clips, and measures nothing: lower rx_gain_db")
        else:
            self._radar.hear(sent, heard, slot.device_ns / 1e9, client.plan)
            if stamp is not None and self._radar.ready:
                self._measure(number, stamp, began_at, left_at)
        for hook in self.on_frame:
            hook(
                SentFrame(
                    number, client.plan, permitted, packets if streams_on else [None] * len(packets), streams
                )
            )

    def _await(self, schedule_at: float) -> None:
        radio = self.settings.radio
        early_s = schedule_at - self._clock.monotonic()
        self._late_frames.append(early_s < 0)
        self.late_frames += early_s < 0
        if early_s > 0:
            self._clock.sleep(early_s)
        elif sum(self._late_frames) > _LATE_FRAMES[0]:
            self._late_frames.clear()
            self._warner.warn(
                "late",
                f"frames are not built within build_ms = {radio.build_s * 1e3:.3g}, so their times show this "
                f"host's load: raise it, or lower frames_per_s = {radio.frames_per_s:g} or payload_symbols",
            )

    def _wait_until(self, due: float) -> None:
        while True:
            self._measurements.advance(on_a_timer=self._may_be_embedded)
            left_s = due - self._clock.monotonic()
            self.client.poll(min(left_s, _REPORT_CHECK_S) if self._measurements.waiting else left_s)
            if self._clock.monotonic() >= due:
                return

    def _plan_suits(self) -> bool:
        """Whether this radio can serve the plan at all. If not, the log says why."""
        plan = self.client.plan
        precoding = self.client.precoding
        users = len(self.settings.users)
        if scheme_of(plan) == EMBEDDED and not self.settings.frame.encrypted:
            why = "embedded streams need [frame] version = 2, in the config of the radio and of each receiver"
        elif precoding is None or self.client.follower.lease_end < self._clock.monotonic():
            return True  # the client refuses, and knows why
        elif precoding.w.shape[1] != users:
            why = f"the plan is for {precoding.w.shape[1]} users, and this radio has {users}"
        elif not precoding.embedded and (objection := self._measurements.objection(plan["csi_seq"])):
            why = f"the plan is additive, and {objection}"
        else:
            return True
        self.client.follower.why_off = why
        self._warner.warn("plan", f"no covert streams: {why}")
        return False

    def _precoding(self) -> Precoding | None:
        precoding = self.client.precoding
        rows = self.settings.frame.rows
        if precoding is None:
            return None
        if len(precoding.mask_root) != rows:
            self._refuse(
                f'the plan is not for {rows} subbands: the daemon needs [radio] estimates = "measured"'
            )
            return None
        users = self._measurements.users
        if users is not None and users.shape == precoding.w.shape:
            return aligned(precoding, users)
        return precoding

    def _note_clipping(self, largest: float, embedded: bool) -> None:
        """Embedded streams stay on: to choose by the peaks would make peaks rarer with streams."""
        why = (
            f"a frame would clip, so it is turned down by {20 * math.log10(largest / CLIPPING):.1f} dB: "
            "lower the daemon's max_antenna_power_dbm, or raise tx_gain_db"
        )
        self._warner.warn("would clip", why)
        if not embedded:
            self.client.mute(why)

    def _refuse(self, why: str) -> None:
        self.client.mute(why)
        self._warner.warn(why, why)

    def _measurement_is_due(self) -> bool:
        if self.client.pattern_id != self._pattern_id:
            self._pattern_id = self.client.pattern_id
            self._measurements_of_pattern = 0
        is_new = self._measurements_of_pattern < _FIRST_MEASUREMENTS
        return self._pattern_id is not None and (is_new or self._clock.monotonic() >= self._measure_at)

    def _measure(self, number: int, stamp: Stamp, began_at: float, left_at: float) -> None:
        radio = self.settings.radio
        self._measurements_of_pattern += 1
        # Half a frame early, so that jitter does not put the next one off by a whole frame.
        self._measure_at = began_at + 1 / radio.measurements_per_s - 0.5 / radio.frames_per_s
        look = self._radar.look(self.client.plan)
        self._measurements.add(number, stamp, look.echoes, left_at)
        for finding in look.findings:
            self._warner.warn(finding.kind, finding.text)
        if look.report is not None:
            for hook in self.on_report:
                hook(look.report | {"seq": stamp.seq, "time": stamp.time})

    def _note(self, on_air: bool) -> None:
        if on_air != self._on_air:
            self._on_air = on_air
            log.info("covert streams %s", "on" if on_air else f"off: {self.client.why_off}")


def frame_numbers(frame: FrameFormat) -> Iterator[int]:
    """A frame's number selects its chips, so none may come twice, in this run or any other.

    Version 2 draws each afresh, so there is no count that could wrap, restart or be copied with the machine.
    Version 1 counts from a random start in the lower half of its range.
    """
    if frame.encrypted:
        return (int.from_bytes(fresh_nonce(), "big") for _ in itertools.repeat(None))
    return itertools.count(secrets.randbits(8 * frame.number_bytes - 1))
