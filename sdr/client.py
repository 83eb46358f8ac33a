"""A radio's connection to the daemon."""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import zmq
import zmq.auth

from ..errors import InputError, RunError
from ..protocol import DEFAULT_CSI, DEFAULT_PLANS, VERSION
from ..protocol.clock import Clock, SleepWatch
from ..protocol.timing import SPEED_OF_LIGHT_M_S, varied
from .arrays import Fields
from .precoding import Precoding
from .rule import Follower, Stamp, is_plan
from .wire import pack, unpack

_RECONNECT_MS = 50
# While a hold waits for its acknowledgement, `poll` looks this often whether that is due.
_ACK_CHECK_S = 0.001
_OWNER_AND_GROUP = 0o660


class RadioClient:
    """Sends estimates, follows plans, and keeps the radio's side of the safety rule. Use it from one thread.

    csi, plans: the daemon's keys of those names. The client binds the first and connects to the second.
    keys: a folder with `radio.key_secret` and `daemon.key`, for CURVE.
    sounder: gets each request of `isaccd calibrate`, and returns the reply's `tx` and `rx`.
    can_embed: a promise that every sample comes from `precoding.signal`. Embedded streams need it.
    follower: the rule's state, if it is to be other than a new one's.
    queue: how many messages may wait for a slow daemon.
    clock: all times are those of its `monotonic()`. Only a simulation needs another than the module `time`.
    """

    def __init__(
        self,
        csi: str = DEFAULT_CSI,
        plans: str = DEFAULT_PLANS,
        *,
        keys: str | Path | None = None,
        can_embed: bool = False,
        follower: Follower | None = None,
        sounder: Callable[[Fields], Fields] | None = None,
        queue: int = 1000,
        clock: Clock = time,
    ) -> None:
        self._clock = clock
        self.follower = follower or Follower()
        self.follower.can_embed |= can_embed
        self._sounder = sounder
        self._sounded: Fields = {}
        self._measure_at = -math.inf
        self._measured_pattern: int | None = None
        self._sleep_watch = SleepWatch(clock)
        self._context = zmq.Context()
        try:
            self._to_daemon = self._context.socket(zmq.PUB)
            self._from_daemon = self._context.socket(zmq.SUB)
            self._open(csi, plans, None if keys is None else Path(keys), queue)
        except BaseException:
            self.close()
            raise

    @property
    def plan(self) -> Fields:
        """The fields of the newest plan; empty before the first."""
        return self.follower.plan

    @property
    def precoding(self) -> Precoding | None:
        """What to send. Keep its `signal` going, whether or not streams are permitted."""
        return self.follower.precoding

    @property
    def pattern_id(self) -> int | None:
        """The latched pattern's number, or None while the layers change. Measure as soon as it is new."""
        return self.follower.pattern_id

    @property
    def why_off(self) -> str:
        """Why `permit` refuses, when it does."""
        return self.follower.why_off

    def measurement_due(self, rate_hz: float, carrier_hz: float = 10e9) -> bool:
        """Whether to measure now, for this mean rate. A new pattern is measured at once.

        At a rate that could alias a walker's Doppler shift, the intervals vary at random.
        """
        now = self._clock.monotonic()
        if self.pattern_id not in (None, self._measured_pattern):
            self._measured_pattern, self._measure_at = self.pattern_id, now
        if now < self._measure_at:
            return False
        interval_s = varied(1 / rate_hz, SPEED_OF_LIGHT_M_S / carrier_hz)
        late = now > self._measure_at + interval_s
        self._measure_at = (now if late else self._measure_at) + interval_s
        return True

    def begin_measurement(self) -> Stamp:
        """Call this before the pilots go out, since a lease counts from here. Send the stamp along."""
        self._notice_sleep()
        return self.follower.begin(self._clock.monotonic(), self._clock.time())

    def send_estimate(self, stamp: Stamp, **fields: Any) -> None:
        """Per-atom channels: `h`, `a` and the like. Users' channels from a sounding take the place of `h`."""
        self.send(stamp.message("csi", fields | self._sounded))

    def send_measurement(self, stamp: Stamp, **fields: Any) -> None:
        """Effective channels: `users`, `echoes`, their noise and the like. One with no pattern is dropped."""
        if stamp.pattern_id is not None:
            self.send(stamp.message("measurement", fields))

    def poll(self, timeout_s: float = 0.0) -> bool:
        """Wait at most so long for a plan, follow the newest, and acknowledge. Return whether it is new."""
        self.acknowledge()
        plans = self.receive(min(timeout_s, _ACK_CHECK_S) if self.follower.owes_ack else timeout_s)
        with_R0 = [plan for plan in plans if plan.get("R0") is not None]
        if with_R0 and with_R0[-1] is not plans[-1]:
            self.follow(with_R0[-1])  # a hold with no R0 leaves the artificial noise before it in force
        is_new = bool(plans) and self.follow(plans[-1])
        self.acknowledge()
        return is_new

    def permit(self, until: float) -> bool:
        """Whether covert samples may be sent whose last will have left the antennas by `until`.

        If so, no hold is acknowledged before `left` has been called.
        """
        self._notice_sleep()
        return self.follower.permit(until)

    def left(self, at: float) -> None:
        """Every permitted sample has left the antennas by `at`, which may lie ahead."""
        self.follower.left(at)

    def mute(self, why: str) -> None:
        """After a fault: permit nothing until there is a plan from a later measurement."""
        self.follower.mute(why)

    def receive(self, timeout_s: float) -> list[Fields]:
        """A step of `poll`: all plans that have come, oldest first."""
        messages = []
        timeout_ms = math.ceil(max(timeout_s, 0.0) * 1e3)
        while self._from_daemon.poll(0 if messages else timeout_ms):
            messages.append(unpack(self._from_daemon.recv_multipart()[-1]))
        return [message for message in messages if is_plan(message)]

    def follow(self, plan: Fields) -> bool:
        """A step of `poll`: act on one plan, and on what `isaccd calibrate` has put in it."""
        if not self.follower.follow(plan, self._clock.monotonic()):
            return False
        if plan.get("sound") is not None and self._sounder is not None:
            reply = {"v": VERSION, "type": "sounding", "sound_id": plan["sound_id"]}
            self.send(reply | self._sounder(plan))
        if plan.get("sounded_h") is not None:
            self._sounded = {"h": plan["sounded_h"], "h_radius": plan["sounded_h_radius"]}
        return True

    def acknowledge(self) -> None:
        """A step of `poll`: send the acknowledgement that is due, if any."""
        if (ack := self.follower.acknowledgement(self._clock.monotonic())) is not None:
            self.send(ack)

    def send(self, message: Fields | bytes) -> None:
        """Put any message on the estimate socket."""
        self._to_daemon.send(message if isinstance(message, bytes) else pack(message))

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _notice_sleep(self) -> None:
        """The monotonic clock stands still while the host is suspended, which would stretch a lease."""
        if self._sleep_watch.missed_s():
            self.mute("the host slept or its clock jumped")

    def _open(self, csi: str, plans: str, keys: Path | None, queue: int) -> None:
        if keys is not None:
            encrypt(self._to_daemon, keys)
            encrypt(self._from_daemon, keys)
        # TCP's keepalive, since ZeroMQ's heartbeats can abort a process whose receive queue is full.
        for option in (zmq.TCP_KEEPALIVE, zmq.TCP_KEEPALIVE_IDLE, zmq.TCP_KEEPALIVE_INTVL):
            self._from_daemon.set(option, 1)
        self._to_daemon.sndhwm = queue
        self._from_daemon.reconnect_ivl = _RECONNECT_MS
        self._from_daemon.subscribe(b"")
        attach(self._to_daemon.bind, "csi", csi)
        share_with_the_daemon(csi)
        attach(self._from_daemon.connect, "plans", plans)


def attach(bind_or_connect: Callable[[str], object], name: str, endpoint: str) -> None:
    """Bind or connect, or raise an error that names the setting."""
    try:
        bind_or_connect(endpoint)
    except zmq.ZMQError as error:
        if error.errno in (zmq.EINVAL, zmq.EPROTONOSUPPORT):
            raise InputError(f"{name} = {endpoint!r}: expected tcp://HOST:PORT or ipc://PATH") from error
        raise RunError(f"{name} = {endpoint!r} cannot be opened: {zmq.strerror(error.errno or 0)}") from error


def encrypt(socket: zmq.Socket, keys: Path) -> None:
    """Make it a CURVE client of the daemon, with the keys in this folder."""
    socket.curve_serverkey, _ = _read_key(keys / "daemon.key")
    socket.curve_publickey, secret_key = _read_key(keys / "radio.key_secret")
    if secret_key is None:
        raise InputError(f"{keys / 'radio.key_secret'}: holds no secret-key")
    socket.curve_secretkey = secret_key


def _read_key(path: Path) -> tuple[bytes, bytes | None]:
    try:
        return zmq.auth.load_certificate(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: expected a key file from `isaccd keys`: {error}") from error


def share_with_the_daemon(endpoint: str) -> None:
    """An ipc:// socket gets its creator's group and umask, which shut out a daemon of another user."""
    if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
        path = Path(endpoint.removeprefix("ipc://"))
        with suppress(PermissionError):  # we are not in the folder's group
            os.chown(path, -1, path.parent.stat().st_gid)
            path.chmod(_OWNER_AND_GROUP)
