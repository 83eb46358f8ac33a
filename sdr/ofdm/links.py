"""The clock and the sockets of the OFDM radio and its receivers. A rehearsal hands them simulated ones."""

import time
from collections.abc import Mapping

from ...protocol.clock import Clock
from ..client import RadioClient
from ..radar.publisher import Publisher
from ..rule import Follower
from ..settings import Settings
from .reports import ReportCollector, ReportSender


class Links:
    """Opens each link where the settings say."""

    clock: Clock = time

    def to_daemon(self, settings: Settings, follower: Follower) -> RadioClient:
        radio = settings.radio
        return RadioClient(radio.csi, radio.plans, keys=radio.keys, follower=follower)

    def from_receivers(self, settings: Settings, keys: Mapping[str, bytes]) -> ReportCollector:
        return ReportCollector(settings.radio.reports, keys, settings.frame)

    def to_viewers(self, settings: Settings) -> Publisher | None:
        """For the radar's reports, if they are to be published."""
        endpoint = settings.radar.detections
        return Publisher(endpoint, settings.radio.keys) if endpoint else None

    def to_radio(self, settings: Settings, name: str, key: bytes) -> ReportSender:
        return ReportSender(settings.radio.reports, name, key, settings.frame)


SOCKETS = Links()
