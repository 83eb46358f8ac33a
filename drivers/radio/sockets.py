"""Opening ZeroMQ sockets, and the ways around that library's traps."""

import errno
import math
import time
from dataclasses import dataclass

import zmq
from zmq.utils.monitor import parse_monitor_message

from ...model import InputError, RunError
from . import ipc
from .curve import Keys
from .inbox import Rejection
from .route import Route
from .settings import LinkSettings

# The receive queue holds as many of the largest messages as fit in these bytes, within these counts.
_QUEUE_BYTES = 2**27
_MIN_QUEUE_LENGTH = 4
_MAX_QUEUE_LENGTH = 1000
_RECONNECT_MS = 50
_HANDSHAKE_MS = 2000
# ZeroMQ announces a retry right after an ordinary disconnection, and none after a protocol error.
_RETRY_WAIT_S = 0.05
# A radio that was heard and then says nothing for so long is dialled again.
_SILENCE_S = 2.3
# How often a name is looked up again while its socket is down.
_REROUTE_S = 1.0
# How often a bound ipc:// socket looks whether its file is still there.
_FILE_CHECK_S = 0.25
# TCP gives up on a subscriber that has not acknowledged data for so long.
_UNACKNOWLEDGED_MS = 3000
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_PEERS = {zmq.SUB: "PUB", zmq.PULL: "PUSH", zmq.XPUB: "SUB"}
_OPENINGS = zmq.EVENT_ACCEPTED | zmq.EVENT_CONNECTED
_WATCHED = (
    _OPENINGS | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _REFUSALS
)


@dataclass(frozen=True)
class SocketStatus:
    """One socket as the status screen shows it.

    socket: csi or plans. state: connected, listening, connecting, or unheard where a peer is connected but
    does not hear the plans. detail: why it is not connected.
    """

    socket: str
    endpoint: str
    state: str
    detail: str


class WatchedSocket:
    """One of the link's two sockets, watched so that it never stays deaf.

    departures: how often a peer has gone away.
    """

    def __init__(
        self, context: zmq.Context, key: str, settings: LinkSettings, keys: Keys | None, limit: int
    ) -> None:
        self._context = context
        self._key = key
        self._keys = keys
        self._limit = limit
        if key == "plans":
            self._kind = zmq.XPUB  # a PUB to its peers, which also tells us of their subscriptions
            self._endpoint = settings.plans
            self.bound = settings.plans_bind
        else:
            self._kind = zmq.PULL if settings.csi_socket == "pull" else zmq.SUB
            self._endpoint = settings.csi
            self.bound = settings.csi_bind
        self.queue_length = min(max(_QUEUE_BYTES // limit, _MIN_QUEUE_LENGTH), _MAX_QUEUE_LENGTH)
        self._route = None if self.bound else Route(self._endpoint)
        self._refused = ""
        self._reopening = False
        self.departures = 0
        self._file = ipc.socket_file(self._endpoint) if self.bound else None
        self._file_identity: tuple[int, int] | None = None
        self._file_problem = ""
        self._file_check_at = -math.inf
        self._open()

    def _open(self) -> None:
        """If this fails, the socket that there was stays as it is."""
        socket = self._context.socket(self._kind)
        try:
            events = socket.get_monitor_socket(_WATCHED)
        except zmq.ZMQError:
            _close(socket, None)
            raise
        try:
            self._set_options(socket)
            self._dialled = self._attach(socket)
        except BaseException:
            _close(socket, events)
            raise
        self.socket = socket
        self._events = events
        self._connections: set[int] = set()  # by descriptor, also before their handshake
        self._peers = 0
        self._dropped_at: float | None = None
        self._greeted = False
        self._patience_s = math.inf
        self._tended_at = time.monotonic()
        self._reroute_at = self._tended_at + _REROUTE_S

    def _set_options(self, socket: zmq.Socket) -> None:
        socket.maxmsgsize = self._limit
        socket.rcvhwm = self.queue_length
        socket.reconnect_ivl = _RECONNECT_MS
        socket.ipv6 = self._endpoint.startswith("tcp://[")
        socket.handshake_ivl = _HANDSHAKE_MS
        socket.tcp_keepalive = socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = 1
        socket.tcp_keepalive_cnt = 3
        if self._kind == zmq.SUB:
            socket.subscribe(b"")
        if self._kind == zmq.XPUB:
            socket.immediate = True  # or plans would queue up for a radio that is away
            # Keepalive is idle while data is on its way. ZeroMQ's heartbeats would drop ZMTP 3.0 peers.
            socket.tcp_maxrt = _UNACKNOWLEDGED_MS
        if self._keys:
            socket.curve_secretkey = self._keys.secret
            socket.curve_server = True
            socket.zap_domain = b"isaccd"

    def _attach(self, socket: zmq.Socket) -> str | None:
        """Bind or connect, and return the address. None while the radio's name is being looked up."""
        subject = f"[radio] {self._key} = {self._endpoint!r}"
        try:
            if self._route is None:
                return self._bind(socket, subject)
            if address := self._route.address():
                socket.connect(address)
            return address
        except zmq.ZMQError as error:
            if error.errno == errno.EADDRINUSE:
                raise RunError(f"{subject}: the address is in use; is another daemon running?") from error
            # No InputError: at boot an interface may be late, and systemd is to try again.
            if error.errno in (errno.ENODEV, errno.EADDRNOTAVAIL):
                raise RunError(
                    f"{subject} cannot be bound: no interface that is up has this address or name"
                ) from error
            failure = InputError if error.errno == errno.EINVAL else RunError
            verb = "bound" if self.bound else "connected"
            raise failure(f"{subject} cannot be {verb}: {zmq.strerror(error.errno or 0)}") from error

    def _bind(self, socket: zmq.Socket, subject: str) -> str:
        address = self._endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:")
        if self._file:
            ipc.check_is_free(self._file, subject)
        socket.bind(address)
        if self._file:
            ipc.share_with_the_folders_group(self._file)
            self._file_identity = ipc.identity(self._file)
        return address

    def keep_file(self, now: float) -> list[str]:
        """Bind again if our ipc:// file was removed or replaced. Returns what to tell the operator.

        Without the file no radio can connect, and ZeroMQ does not notice. The old listener is left open,
        since closing it would also drop the radio that is still connected through it.
        """
        if self._file is None or now < self._file_check_at:
            return []
        self._file_check_at = now + _FILE_CHECK_S
        lost = f"the socket file {self._file} was removed or replaced"
        before, self._file_problem = self._file_problem, ""
        if ipc.identity(self._file) == self._file_identity:
            return []
        try:
            self._attach(self.socket)
        except (InputError, RunError, OSError) as error:
            self._file_problem = f"{lost}, and binding it again fails: {error}"
            return [] if self._file_problem == before else [self._file_problem]
        return [f"{lost}, so that no radio could connect to {self._key}; it is bound again"]

    def reopen(self) -> None:
        """Start a connecting socket afresh, which drops whatever was on its way to us."""
        old = self.socket, self._events
        try:
            self._open()
        except (zmq.ZMQError, RunError):  # no descriptor is to be had now, so `tend` tries again
            self._reopening = True
            return
        self._reopening = False
        _close(*old)

    @property
    def stale(self) -> bool:
        """Whether a `reopen` is overdue, so that what arrives may be the backlog that it was to drop."""
        return self._reopening

    def heard(self) -> None:
        self._patience_s = _SILENCE_S

    def fell_silent(self) -> bool:
        """True once per silence: a tunnel can be dead while TCP's probes are still answered."""
        silent = self._patience_s < 0
        if silent:
            self._patience_s = math.inf
        return silent

    def tend(self) -> list[Rejection]:
        """Report refused peers, and connect again where ZeroMQ has given up."""
        now = time.monotonic()
        # A pause of our own is not the radio's silence.
        self._patience_s -= min(now - self._tended_at, _SILENCE_S / 10)
        self._tended_at = now
        found = self._read_events(now)
        if self._reopening:
            self.reopen()
        elif self._dropped_at is not None and now - self._dropped_at > _RETRY_WAIT_S:
            detail = f"a frame over the limit of {self._limit} bytes (max_message_mb) broke the connection"
            found = [Rejection("too_large", f"{detail}; reconnecting") if self._greeted else self._refusal()]
            self.reopen()
        elif self._route is not None and not self._connections and self._dropped_at is None:
            self._reroute(self._route, now)
        return found

    def _read_events(self, now: float) -> list[Rejection]:
        found = []
        while self._events.get(zmq.EVENTS) & zmq.POLLIN:  # type: ignore[operator]
            message = parse_monitor_message(self._events.recv_multipart())
            event = message["event"]
            if event & _OPENINGS:
                self._connections.add(message["value"])
            elif event == zmq.EVENT_DISCONNECTED:
                self._connections.discard(message["value"])
                self.departures += self._peers > len(self._connections)
                self._peers = min(self._peers, len(self._connections))
                self._dropped_at = None if self.bound else now
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped_at = None
                self._greeted = False
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._dropped_at = None
                self._greeted = True
                self._peers += 1
                self._refused = ""
            elif event & _REFUSALS:
                found = [self._refusal()]
        return found

    def _reroute(self, route: Route, now: float) -> None:
        """ZeroMQ keeps dialling one address, which may no longer be the right one."""
        if self._dialled is None and route.known:
            self.reopen()
        elif now >= self._reroute_at:
            self._reroute_at = now + _REROUTE_S
            route.refresh()
            if route.address() != self._dialled:
                self.reopen()

    def _refusal(self) -> Rejection:
        key = "the CURVE key in radio_key" if self._keys else "no CURVE key"
        needs = f"it needs a {_PEERS[self._kind]} socket with {key}"
        self._refused = f"the last peer failed its handshake; {needs}"
        return Rejection("handshake", f"a peer on {self._key} ({self._endpoint}) failed to connect; {needs}")

    def status(self) -> SocketStatus:
        if self._peers:
            return SocketStatus(self._key, self._endpoint, "connected", "")
        return SocketStatus(
            self._key, self._endpoint, "listening" if self.bound else "connecting", self._why_down()
        )

    def _why_down(self) -> str:
        if self._route is not None and self._route.problem:
            return self._route.problem
        if self._file_problem or self._refused:
            return self._file_problem or self._refused
        if self.bound:
            return "no radio has connected"
        if path := ipc.socket_file(self._endpoint):
            return ipc.why_unreachable(path, self._key)
        return "nothing answers there: the radio has not bound it, or cannot be reached"

    def close(self, linger_ms: int = 0) -> None:
        _close(self.socket, self._events, linger_ms)


def _close(socket: zmq.Socket, events: zmq.Socket | None, linger_ms: int = 0) -> None:
    # A socket monitor that is left on with no reader would block ZeroMQ's I/O thread.
    socket.disable_monitor()
    if events is not None:
        events.close(linger=0)
    socket.close(linger=linger_ms)
