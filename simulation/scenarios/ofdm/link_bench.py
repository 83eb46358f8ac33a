"""The link alone, at a chosen SINR: both its ends and the yard's air, with no daemon and no clock."""

import random
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ....model import Geometry
from ....sdr.arrays import Complex, Real
from ....sdr.link.downlink import Downlink
from ....sdr.ofdm.front_end import amplitude
from ....sdr.ofdm.links import Links
from ....sdr.ofdm.radio import frame_numbers
from ....sdr.ofdm.report_formats import Report, report_format
from ....sdr.ofdm.transmitter import aligned, make_burst
from ....sdr.ofdm.user import User
from ....sdr.precoding import Precoding
from ....sdr.settings import Settings, load_settings
from ...channel.yard import CROSS_SECTIONS_M2, make_yard
from ...hardware.air import Air, Hardware
from ...hardware.multiport import flawed_stack
from .config import write_config

# The flaws of a site's radio, and a user's oscillator that wanders by 0.2 rad over the default payload.
IMPAIRED = Hardware(
    evm_db=-35.0,
    one_crystal=True,
    phase_noise_deg=1.5,
    linewidth_hz=10.0,
    image_db=-40.0,
    dc_offset_db=-50.0,
    skew_samples=0.2,
    start_s=5e-6,
    pull_deg=20.0,
)


class _ReportsByHand(Links):
    """Reports are sealed and opened as ever, and wait in a list between."""

    def __init__(self, settings: Settings) -> None:
        self.sealed: list[list[bytes]] = []
        self.format = report_format(settings.frame)
        self._key = settings.user[0].key()

    def to_radio(self, settings: Settings, name: str, key: bytes) -> Any:
        return self

    def send(self, report: Report) -> None:
        self.sealed.append(self.format.write("user 1", self._key, report))

    def close(self) -> None:
        """It has no socket."""


class LinkBench:
    """One user, whose stream is embedded. frame, user: keys of those sections of the config.

    lost_share: set it to lose so many of the frames, and as many of the reports.
    """

    def __init__(
        self,
        folder: Path,
        hardware: Hardware = IMPAIRED,
        frame: dict[str, Any] | None = None,
        user: dict[str, Any] | None = None,
    ) -> None:
        settings = load_settings(write_config(folder, hardware, {}, {"version": 2} | (frame or {}), user))
        self.settings = settings = replace(settings, user=settings.user[:1])
        self.lost_share = 0.0
        self._losses = random.Random(0)
        geometry = Geometry(convention="physical", propagation_model="passive")
        self._pattern = flawed_stack(geometry).pattern(np.random.default_rng(1).integers(8, size=(3, 25)))
        self.air = Air(make_yard(geometry), CROSS_SECTIONS_M2, hardware)
        self._channel = self.air.channels(self._pattern, 0.0, settings.frame.offsets_hz)[0][:, :1]
        self._numbers = frame_numbers(settings.frame)
        self._reports = _ReportsByHand(settings)
        self.downlink = Downlink(settings)
        self.user = User(settings, "user 1", self._reports)
        self.aim(10.0)

    def aim(self, sinr_db: float | Real, every: int = 1) -> Real:
        """Plan a stream at this SINR on every n-th subband. Returns the true SINRs, distortion included."""
        h = self._channel
        sinr = 10 ** (np.asarray(sinr_db) / 10) * (np.arange(len(h)) % every == 0)
        towards = h.conj() / np.linalg.norm(h, axis=2, keepdims=True)
        R = towards.mT @ towards.conj()
        heard_w = self.air.covariance_heard(h, R)[:, 0, 0].real
        beam_w = np.linalg.norm(h[:, 0], axis=1) ** 2
        share = np.minimum(sinr / (1 + sinr) * heard_w / beam_w, 1)
        w, rest = (np.sqrt(each)[:, None, None] * towards for each in (share, 1 - share))
        mask_root = np.pad(rest.mT, ((0, 0), (0, 0), (0, h.shape[2] - 1)))
        self.precoding = aligned(Precoding(w, mask_root, embedded=True), h)
        return share * beam_w / (heard_w - share * beam_w)

    def build(self, streams_on: bool = True) -> Complex:
        """The radio's work for one frame."""
        radio, number = self.settings.radio, next(self._numbers)
        for parts in self._reports.sealed:
            if self._losses.random() >= self.lost_share:
                self.downlink.hear(*self._reports.format.read(parts, {"user 1": self.user.key}))
        self._reports.sealed.clear()
        self.downlink.prepare(number)
        grids, _ = self.downlink.streams(self.precoding)
        burst = make_burst(
            self.settings.frame, number, amplitude(radio.pilot_dbm) ** 2, self.precoding, grids
        )
        self.downlink.note({} if streams_on else None, 0.0)
        return burst[streams_on] * np.float32(1 / amplitude(radio.tx_full_scale_dbm))

    def carry(self, burst: Complex) -> Complex:
        return self.air.carry(burst, self._pattern, 0.0, 0).users[0]

    def send_frame(self, streams_on: bool = True) -> None:
        burst = self.build(streams_on)
        if self._losses.random() >= self.lost_share:
            self.user.feed(self.carry(burst))

    def restart_the_radio(self) -> None:
        self.downlink.close()
        self.downlink = Downlink(self.settings)

    def restart_the_user(self) -> None:
        self.user.close()
        self.user = User(self.settings, "user 1", self._reports)

    def close(self) -> None:
        with closing(self.downlink):
            self.user.close()
