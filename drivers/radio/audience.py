"""Whether anybody hears the plans, as far as subscriptions and acknowledgements show it. No I/O, no clock.

A connection alone proves nothing, since ZeroMQ sends a peer only what it has subscribed to. Nor does a
subscription, which may be a logger's, or that of a radio which no longer reads its socket. A radio need not
acknowledge, so its silence counts only once it has shown that it acknowledges covert plans.
"""

from typing import NamedTuple

from .values import Fields

# Some fifty copies of a plan go out in this time, so no lost message or busy moment explains the silence.
_PATIENCE_S = 2.0
# A subscription, or its withdrawal, is one of these bytes and then a prefix.
_SUBSCRIBE, _UNSUBSCRIBE = b"\x01", b"\x00"
_NOT_SUBSCRIBED = "a peer is connected, but has not subscribed to everything; plans have no topic"


class Awaited(NamedTuple):
    """The oldest covert plan that no acknowledgement has answered, and when it first went out."""

    seq: int
    since: float


class Audience:
    """Is told of each subscription, plan and acknowledgement, and names the `problem` if there is one."""

    def __init__(self) -> None:
        self._prefixes: set[bytes] = set()
        self._frame = b""
        self._newest_seq: int | None = None
        self._awaited: Awaited | None = None
        self._acknowledges = self._was_silent = False

    def subscription(self, message: bytes) -> None:
        """An XPUB socket reports the first peer that subscribes to a prefix, and the last that leaves it."""
        if message.startswith(_SUBSCRIBE):
            self._prefixes.add(message[1:])
        elif message.startswith(_UNSUBSCRIBE):
            self._prefixes.discard(message[1:])

    def socket_replaced(self) -> None:
        self._prefixes.clear()

    def radio_replaced(self) -> None:
        """The next one may be of a kind that does not acknowledge."""
        self._acknowledges = False
        self._awaited = None

    def published(self, fields: Fields, frame: bytes, now: float) -> None:
        self._frame = frame
        if (seq := fields.get("seq")) is None or seq == self._newest_seq:
            return
        self._newest_seq = seq
        if self._awaited is None and fields.get("covert"):
            self._awaited = Awaited(seq, now)

    def acknowledged(self, seq: int) -> None:
        """That of an older plan, or of another daemon's, does not show that the radio hears us now."""
        if self._awaited is None or self._newest_seq is None:
            return
        if self._awaited.seq <= seq <= self._newest_seq:
            self._acknowledges |= seq == self._awaited.seq
            self._awaited = None

    def newly_silent(self, now: float) -> bool:
        """True once for each such silence, for the link to dial again."""
        was_silent, self._was_silent = self._was_silent, self._silent(now)
        return self._was_silent and not was_silent

    def _silent(self, now: float) -> bool:
        """Whether a radio that acknowledges covert plans has stopped doing so."""
        return self._acknowledges and self._awaited is not None and now - self._awaited.since > _PATIENCE_S

    def problem(self, now: float) -> str:
        """Why a connected peer is taken not to hear the plans, if it is."""
        if not any(self._frame.startswith(prefix) for prefix in self._prefixes):
            return _NOT_SUBSCRIBED
        if self._silent(now):
            return (
                f"the radio used to acknowledge plans, and has not for over {_PATIENCE_S:g} s; "
                "does it still read its socket?"
            )
        return ""
