"""Joins the radar's echoes and the receivers' reports of one frame into a measurement for the daemon.

Additive streams need every report, so a measurement is sent when the last has come, or not at all.
Under embedded streams the radar's signal and the pattern follow from the measurements, and anyone can hear
those. So each is sent `report_wait_ms` after its frame, whoever has reported by then.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Complex, Fields
from ..client import RadioClient
from ..log import Warner
from ..radar.gates import Echoes
from ..rule import Stamp
from ..settings import Settings
from .front_end import amplitude
from .links import Links
from .report_formats import Report

_REPORT_TIMEOUT_S = 1.0
# No channel has nearly this gain, and the daemon would refuse a whole measurement for one absurd report.
_MAX_GAIN = 1e6


@dataclass
class _Pending:
    """A measurement that waits for the receivers' reports. left_at: when its frame had left."""

    stamp: Stamp
    echoes: Echoes
    left_at: float
    reports: dict[str, Report] = field(default_factory=dict)


class Measurements:
    """The measurements that are under way. keys: each receiver's, by name.

    users: (F, K, Nt), the users' channels in the last measurement that was sent.
    on_report: each is called with every plausible report and its receiver's name, also of other frames.
    """

    def __init__(
        self, settings: Settings, keys: Mapping[str, bytes], client: RadioClient, warner: Warner, links: Links
    ) -> None:
        self._clock = links.clock
        self.users: Complex | None = None
        self.on_report: list[Callable[[str, Report], None]] = []
        self._settings = settings
        self._names = list(keys)
        self._client = client
        self._warner = warner
        self._pilot = amplitude(settings.radio.pilot_dbm)
        self._pending: dict[int, _Pending] = {}
        self._last_unfit: tuple[int, str] = -1, ""
        self._collector = links.from_receivers(settings, keys)

    @property
    def waiting(self) -> bool:
        return bool(self._pending)

    def add(self, number: int, stamp: Stamp, echoes: Echoes, left_at: float) -> None:
        """Wait for the reports of the frame with this number."""
        self._pending[number] = _Pending(stamp, echoes, left_at)

    def drop_all(self) -> None:
        self._pending.clear()

    def objection(self, seq: int) -> str:
        """Why no additive plan may rest on the measurement with this `seq`, if it is no later than one that
        was sent with a doubt or with reports missing.
        """
        last_seq, why = self._last_unfit
        return why if seq <= last_seq else ""

    def advance(self, on_a_timer: bool) -> None:
        """Take the reports that have come, and send the measurements that are due."""
        self._collect()
        wait_s = self._settings.radio.report_wait_ms / 1e3 if on_a_timer else _REPORT_TIMEOUT_S
        for number, pending in list(self._pending.items()):
            missing = ", ".join(name for name in self._names if name not in pending.reports)
            overdue = self._clock.monotonic() > pending.left_at + wait_s
            if not overdue and (missing or on_a_timer):
                continue
            del self._pending[number]
            if not missing:
                self._send(pending)
            elif on_a_timer:
                self._send(pending)
                self._last_unfit = pending.stamp.seq, "its measurement lacked a report"
                self._warner.warn(
                    "missing",
                    f"no report from {missing} within report_wait_ms = {wait_s * 1e3:g}, so the measurement "
                    "is sent without: check the receiver and its [frame] version, or raise report_wait_ms",
                )
            else:
                self._warner.warn("missing", f"no report from {missing}, so no measurement is sent")

    def close(self) -> None:
        self._collector.close()

    def _collect(self) -> None:
        reports, refusals = self._collector.collect()
        for name, report in reports:
            if not self._is_plausible(report):
                refusals.append(f"{name} sent a channel or a noise that cannot be; check its full_scale_dbm")
                continue
            for hook in self.on_report:
                hook(name, report)
            if report.number in self._pending:
                # Only the first counts: a later one may be of a frame that was recorded and played again.
                self._pending[report.number].reports.setdefault(name, report)
        for why in refusals:
            self._warner.warn(why, f"a report was refused: {why}")

    def _is_plausible(self, report: Report) -> bool:
        limit = _MAX_GAIN * self._pilot
        return bool((np.abs(report.channel) <= limit).all()) and 0 <= report.noise <= limit**2

    def _send(self, pending: _Pending) -> None:
        stand_ins = self._settings.stand_ins
        fields: Fields = {"echoes": pending.echoes.matrices, "echo_noise": pending.echoes.noise}
        fields["duty"] = self._settings.most_duty
        fields["users"], fields["user_noise"] = self._reported(pending, self._settings.users)
        one_echo_each = len(pending.echoes.noise) == len(stand_ins)
        if one_echo_each and set(stand_ins) <= pending.reports.keys():
            fields["wardens"], fields["warden_noise"] = self._reported(pending, stand_ins)
        elif pending.echoes.doubt:
            fields["doubt"] = pending.echoes.doubt
            self._last_unfit = pending.stamp.seq, pending.echoes.doubt
        self.users = fields["users"]
        self._client.send_measurement(pending.stamp, **fields)

    def _reported(self, pending: _Pending, names: Sequence[str]) -> tuple[Complex, list[float]]:
        """The channels (F, len(names), Nt) and their noise. Those of a receiver that was not heard are 0."""
        frame = self._settings.frame
        channels = np.zeros((frame.rows, len(names), frame.tx_antennas), np.complex128)
        noise = [0.0] * len(names)
        for index, name in enumerate(names):
            if (report := pending.reports.get(name)) is not None:
                channels[:, index] = report.channel / self._pilot
                noise[index] = report.noise / self._pilot**2
        return channels, noise
