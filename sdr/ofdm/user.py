"""A user, or a warden's reference receiver: it reports its channel and takes its data."""

import logging

from ..arrays import Complex
from ..link.receiving import ReceivingEnd
from ..log import Warner
from ..settings import Settings, UserSettings
from .front_end import CLIPPING, amplitude
from .links import SOCKETS, Links
from .packets import Assembler
from .receiver import FrameReceiver, Reception
from .report_formats import Acknowledgement, Report

log = logging.getLogger(__name__)


class User:
    """One receiver of the config, by its `name`, such as "user 1".

    messages: all that have been delivered. link: its end of the link, if it is a user in version 2.
    """

    def __init__(self, settings: Settings, name: str, links: Links = SOCKETS) -> None:
        self.name = name
        self.messages: list[bytes] = []
        self._settings = settings.receiver(name)
        self.key = self._settings.key()
        self._receiver = FrameReceiver(settings.frame)
        self._assembler = Assembler()
        self._warner = Warner(log)
        self._found = False
        self.link = None
        if settings.frame.encrypted and isinstance(self._settings, UserSettings):
            self.link = ReceivingEnd(self._settings, name, settings.frame)
        self._sender = links.to_radio(settings, name, self.key)

    def feed(self, samples: Complex) -> list[Reception]:
        """Take the next samples of the antenna, at a full scale of 1, and return the frames in them."""
        receptions = self._receiver.feed(samples)
        for reception in receptions:
            # The report goes first, so that its time shows nothing of the data.
            self._report(reception)
            for message in self._take(reception):
                self.messages.append(message)
                log.info("%s received %r", self.name, message.decode(errors="replace"))
        return receptions

    def close(self) -> None:
        self._sender.close()
        if self.link is not None:
            self.link.close()

    def _take(self, reception: Reception) -> list[bytes]:
        if reception.frame.encrypted:
            return [] if self.link is None else self.link.take(reception)
        message = self._assembler.add(reception.packet(self.key))
        return [] if message is None else [message]

    def _report(self, reception: Reception) -> None:
        if not self._found:
            self._found = True
            log.info("%s found the frames, %+.0f Hz from its carrier", self.name, reception.offset_hz)
        if reception.peak >= CLIPPING:
            self._warner.warn("clip", f"{self.name} clips, and reports no channel: lower its gain_db")
            return
        scale = amplitude(self._settings.full_scale_dbm)
        rows = reception.channel[reception.frame.row_middles]
        ack = Acknowledgement() if self.link is None else self.link.acknowledgement
        self._sender.send(Report(reception.number, rows * scale, reception.noise * scale**2, ack))
