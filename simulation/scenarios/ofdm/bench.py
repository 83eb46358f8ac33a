"""The demo's bench with the yard in place of the simulated radio: boards, a flawed stack, air and users."""

import logging
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np

from ....model import Pattern
from ....sdr.ofdm.radio import OfdmRadio
from ....sdr.settings import load_settings
from ...channel.yard import CROSS_SECTIONS_M2, make_yard
from ...hardware.air import Air, Hardware
from ...hardware.multiport import flawed_stack
from ...hardware.site import SampledSite, SimulatedFrontEnd
from ...judge.airings import changes_since
from ..demo.bench import BareBench, Settings
from .config import PILOT_DBM, write_config
from .flood import Flood

# The daemon allows for a little more than the hardware does, as a lab would.
_EVM_MARGIN_DB = 2.0
_NOISE_MARGIN_DB = 1.0
# Each of six antennas may take 1.5 times its share.
_ANTENNA_BELOW_TOTAL_DB = 6.0
_LEASE_MS = 500
_LEAD_S = 0.005
_FRAME_FOR_EMBEDDED_STREAMS = {"version": 2}


class YardBench(BareBench):
    """Ready for an OFDM radio on `radio_config`, whose front end hands its bursts to `site`.

    settings: the daemon's, over those that go with the radio. radio, frame, first_user: keys of the radio's
    config. By default the frame is of the lowest version that carries the scheme.
    """

    def __init__(
        self,
        settings: Settings | None = None,
        radio: Mapping[str, Any] | None = None,
        seed: int = 0,
        frame: Mapping[str, Any] | None = None,
        first_user: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        try:
            hardware = Hardware()
            links = {"csi": self.config.radio.csi, "plans": self.config.radio.plans}
            embedded = (settings or {}).get("service", {}).get("scheme") == "embedded"
            frame = frame or (_FRAME_FOR_EMBEDDED_STREAMS if embedded else {})
            self.radio_config = write_config(
                self.folder, hardware, links | dict(radio or {}), frame, first_user
            )
            self.radio_settings = load_settings(self.radio_config)
            self.configure(self.radio_settings.daemon_keys())
            self.configure(_levels(hardware))
            self.configure(settings or {})
            geometry = self.config.geometry()
            self._stack = flawed_stack(geometry, seed=seed)
            self._states = np.array([board.codes for board in self.boards])
            self._pattern = self._stack.pattern(self._states)
            air = Air(make_yard(geometry, seed), CROSS_SECTIONS_M2, hardware, seed)
            self.site = self._parts.enter_context(
                closing(SampledSite(self.radio_settings, air, self._latched_at))
            )
        except BaseException:
            self.close()
            raise

    def open_radio(self) -> OfdmRadio:
        """It is closed with the bench."""
        radio = OfdmRadio(self.radio_settings, SimulatedFrontEnd(self.site, _LEAD_S))
        log = logging.getLogger(OfdmRadio.__module__)
        log.addFilter(_is_not_about_late_frames)
        self._parts.callback(log.removeFilter, _is_not_about_late_frames)
        return self._parts.enter_context(closing(radio))

    def floods(self, radio: OfdmRadio) -> list[Flood]:
        """One for each user. The frame must be of version 2."""
        assert radio.link is not None
        ends = zip(radio.link.ends, self.site.users, strict=True)
        return [Flood(sending, user.link) for sending, user in ends if user.link is not None]

    def run_radio(self, radio: OfdmRadio, is_over: Callable[[], bool]) -> None:
        """Run it on a thread until `is_over()`."""
        stop = threading.Event()
        with ThreadPoolExecutor(1, "radio") as thread:
            running = thread.submit(radio.run, stop)
            try:
                while not running.done() and not is_over():
                    self.run(0.05)
            finally:
                stop.set()
            running.result()

    def _latched_at(self, at: float) -> Pattern:
        states = np.array([changes_since(board.history.copy(), at)[0].codes for board in self.boards])
        if not np.array_equal(self._states, states):
            self._states = states
            self._pattern = self._stack.pattern(states)
        return self._pattern


def _is_not_about_late_frames(record: logging.LogRecord) -> bool:
    """Here the radio's thread also carries the air and decodes for the users, so all its frames are late."""
    return "build_ms" not in record.getMessage()


def _levels(hardware: Hardware) -> Settings:
    return {
        "radio": {
            "max_power_dbm": PILOT_DBM,
            "max_antenna_power_dbm": PILOT_DBM - _ANTENNA_BELOW_TOTAL_DB,
            "tx_evm_db": hardware.evm_db + _EVM_MARGIN_DB,
            "noise_dbm": hardware.noise_dbm + _NOISE_MARGIN_DB,
            "warden_noise_dbm": hardware.noise_dbm - _NOISE_MARGIN_DB,
        },
        "control": {"lease_ms": _LEASE_MS},
    }
