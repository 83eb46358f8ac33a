"""The user's end of the link: from a frame's payload to datagrams, files and messages."""

import logging
import secrets
from collections.abc import Callable

from ..log import Warner
from ..ofdm.frame import FrameFormat
from ..ofdm.receiver import Reception
from ..ofdm.report_formats import SESSION_BYTES, Acknowledgement
from ..settings import UserSettings
from .arq import Reassembler
from .blocks import Block, BlockFormat
from .datagrams import open_udp
from .equaliser import Equaliser
from .inbox import FileInbox
from .modem import Modem
from .records import RecordKind, RecordReader

log = logging.getLogger(__name__)


class ReceivingEnd:
    """on_datagram: each is called with every datagram, in order. acknowledgement: for the next report."""

    def __init__(self, settings: UserSettings, name: str, frame: FrameFormat) -> None:
        self.inbox = FileInbox(settings.receive_dir, name)
        self.on_datagram: list[Callable[[bytes], None]] = []
        self._name = name
        self._key = settings.key()
        self._equaliser = Equaliser(frame.subcarriers)
        self._warner = Warner(log)
        self._udp = open_udp("udp_out", settings.udp_out, bind=False) if settings.udp_out else None
        self._begin_a_session()

    def take(self, reception: Reception) -> list[bytes]:
        """Deliver what the frame holds, and return the messages among that."""
        session, near = self.acknowledgement.session, self._stream.delivered

        def read(raw: bytes) -> Block | None:
            return BlockFormat(len(raw)).read(raw, session, near)

        modem = Modem(reception.frame, self._key, reception.number)
        messages, arrived = [], 0
        for index, block in enumerate(modem.demodulate(reception.levelled(), self._equaliser, read)):
            if block is None:
                continue
            if block.reset:
                log.info("%s begins a new session, since the radio has restarted", self._name)
                self._begin_a_session()
                return messages
            arrived |= 1 << index
            for kind, content in self._reader.feed(b"".join(map(self._stream.add, block.segments))):
                if kind == RecordKind.MESSAGE:
                    messages.append(content)
                else:
                    self._deliver(kind, content)
        self.acknowledgement = self.acknowledgement._replace(
            fresh=self._stream.is_fresh,
            delivered=self._stream.delivered,
            number=reception.number,
            blocks=arrived,
        )
        return messages

    def close(self) -> None:
        self.inbox.abandon()
        if self._udp is not None:
            self._udp[0].close()

    def _begin_a_session(self) -> None:
        self.acknowledgement = Acknowledgement(secrets.token_bytes(SESSION_BYTES), fresh=True)
        self._stream = Reassembler()
        self._reader = RecordReader()
        self.inbox.abandon()

    def _deliver(self, kind: int, content: bytes) -> None:
        if kind == RecordKind.DATAGRAM:
            self._pass_on(content)
        elif kind == RecordKind.FILE_NAME:
            self.inbox.begin(content)
        elif kind == RecordKind.FILE_PIECE:
            self.inbox.add(content)
        elif kind == RecordKind.FILE_END:
            files = self.acknowledgement.files + 1
            self.acknowledgement = self.acknowledgement._replace(files=files, stored=self.inbox.end(content))

    def _pass_on(self, datagram: bytes) -> None:
        for hook in self.on_datagram:
            hook(datagram)
        try:
            if self._udp is not None:
                self._udp[0].sendto(datagram, self._udp[1])
            elif not self.on_datagram:
                self._warner.warn("udp", f"{self._name} dropped a datagram: it has no udp_out")
        except OSError as error:
            self._warner.warn("udp", f"{self._name} dropped a datagram at udp_out: {error.strerror}")
