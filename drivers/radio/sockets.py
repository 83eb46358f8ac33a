"""Opening ZeroMQ sockets, and the ways around that library's traps."""

import errno
import math
import socket as plain_socket
import time
from pathlib import Path

import zmq
from zmq.utils.monitor import parse_monitor_message

from ...model import InputError, RunError
from .curve import Keys
from .inbox import Rejection
from .settings import LinkSettings

_QUEUE_BYTES = 2**27
# ZeroMQ announces a retry right after an ordinary disconnection, and none after a protocol error.
_RETRY_WAIT_S = 0.05
_SILENCE_S = 2.3
_REFUSALS = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)
_PEERS = {zmq.SUB: "PUB", zmq.PULL: "PUSH", zmq.PUB: "SUB"}
_WATCHED = zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_SUCCEEDED | _REFUSALS


class Channel:
    """One of the link's two sockets, watched so that it never stays deaf."""

    def __init__(
        self, context: zmq.Context, key: str, settings: LinkSettings, keys: Keys | None, limit: int
    ) -> None:
        self._context, self._key, self._keys, self._limit = context, key, keys, limit
        if key == "plans":
            self._kind, self._endpoint, self.bound = zmq.PUB, settings.plans, settings.plans_bind
        else:
            self._kind = zmq.PULL if settings.csi_socket == "pull" else zmq.SUB
            self._endpoint, self.bound = settings.csi, settings.csi_bind
        self.queue_length = min(max(_QUEUE_BYTES // limit, 4), 1000)
        self._open()

    def _open(self) -> None:
        self.socket = self._context.socket(self._kind)
        self.monitor = self.socket.get_monitor_socket(_WATCHED)
        self._dropped_at: float | None = None
        self._greeted = False
        self._patience_s = math.inf
        self._tended_at = time.monotonic()
        self._set_options()
        try:
            self._attach()
        except BaseException:
            self.close()
            raise

    def _set_options(self) -> None:
        socket = self.socket
        socket.maxmsgsize = self._limit
        socket.rcvhwm = self.queue_length
        socket.reconnect_ivl = 50
        socket.ipv6 = self._endpoint.startswith("tcp://[")
        socket.handshake_ivl = 2000
        socket.tcp_keepalive = socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = 1
        socket.tcp_keepalive_cnt = 3
        if self._kind == zmq.SUB:
            socket.subscribe(b"")
        if self._kind == zmq.PUB:
            socket.immediate = True  # or plans would queue up for a radio that is away
            # Not on the estimate socket: libzmq 4.3 aborts when a heartbeat meets a full receive queue.
            socket.heartbeat_ivl, socket.heartbeat_timeout = 500, 2000
        if self._keys:
            socket.curve_secretkey = self._keys.secret
            socket.curve_server = True
            socket.zap_domain = b"isaccd"

    def _attach(self) -> None:
        subject = f"[radio] {self._key} = {self._endpoint!r}"
        endpoint = self._endpoint.replace("tcp://localhost:", "tcp://127.0.0.1:")
        try:
            if self.bound and endpoint.startswith("ipc://"):
                _check_path_is_free(endpoint.removeprefix("ipc://"), subject)
            (self.socket.bind if self.bound else self.socket.connect)(endpoint)
        except zmq.ZMQError as error:
            if error.errno == errno.EADDRINUSE:
                raise RunError(f"{subject}: the address is in use; is another daemon running?") from error
            failure = InputError if error.errno in (errno.EINVAL, errno.ENODEV) else RunError
            verb = "bound" if self.bound else "connected"
            raise failure(f"{subject} cannot be {verb}: {zmq.strerror(error.errno or 0)}") from error

    def reopen(self) -> None:
        """Start a connecting socket afresh, which drops whatever was on its way to us."""
        self.close()
        self._open()

    def heard(self) -> None:
        self._patience_s = _SILENCE_S

    def tend(self) -> list[Rejection]:
        """Report refused peers, and connect again where ZeroMQ has given up."""
        found, now = [], time.monotonic()
        # A pause of our own is not the radio's silence.
        self._patience_s -= min(now - self._tended_at, _SILENCE_S / 10)
        self._tended_at = now
        while self.monitor.get(zmq.EVENTS) & zmq.POLLIN:  # type: ignore[operator]
            event = parse_monitor_message(self.monitor.recv_multipart())["event"]
            if event == zmq.EVENT_DISCONNECTED and not self.bound:
                self._dropped_at = now
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped_at, self._greeted = None, False
            elif event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
                self._dropped_at, self._greeted = None, True
            elif event & _REFUSALS:
                found = [self._refusal()]
        if self._dropped_at is not None and now - self._dropped_at > _RETRY_WAIT_S:
            detail = f"a frame over the limit of {self._limit} bytes (max_message_mb) broke the connection"
            found = [Rejection("too_large", f"{detail}; reconnecting") if self._greeted else self._refusal()]
            self.reopen()
        elif not self.bound and self._patience_s < 0:
            self.reopen()  # once per silence: a tunnel can be dead while TCP's probes are still answered
        return found

    def _refusal(self) -> Rejection:
        key = "the CURVE key in radio_key" if self._keys else "no CURVE key"
        needs = f"it needs a {_PEERS[self._kind]} socket with {key}"
        return Rejection("handshake", f"a peer on {self._key} ({self._endpoint}) failed to connect; {needs}")

    def close(self, linger_ms: int = 0) -> None:
        # A monitor that is left on with no reader would block ZeroMQ's I/O thread.
        self.socket.disable_monitor()
        self.monitor.close(linger=0)
        self.socket.close(linger=linger_ms)


def _check_path_is_free(path: str, subject: str) -> None:
    """ZeroMQ deletes whatever is at an ipc path, be it another daemon's socket or a file."""
    if path.startswith("@"):
        return
    with plain_socket.socket(plain_socket.AF_UNIX) as probe:
        probe.setblocking(False)
        outcome = probe.connect_ex(path)
    if outcome in (0, errno.EAGAIN):
        raise zmq.ZMQError(errno.EADDRINUSE)
    if outcome == errno.EACCES:
        raise zmq.ZMQError(errno.EACCES)
    if Path(path).exists() and not Path(path).is_socket():
        raise InputError(f"{subject}: that path exists and is no socket")
