"""The daemon's end of the link to the radio."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import zmq

from ...model import InputError
from ...protocol import VERSION
from ...protocol.clock import wall_offset_s
from . import msgpack_codec, pmt_codec
from .audience import Audience
from .counts import Counts
from .curve import admit_only, load_keys
from .doubts import warnings_for
from .fields import EstimateFormat, estimate_from_fields
from .inbox import Arrival, Candidate, Inbox, Measurement, Rejection, sort_message
from .measurements import measured_from_fields
from .settings import LinkSettings
from .sockets import SocketStatus, WatchedSocket
from .values import Fields, whole_number

__all__ = ["Inbox", "LinkSettings", "Measurement", "RadioLink", "Rejection"]

# The most that one drain spends on reading, and on further estimates after an invalid one.
_READ_BUDGET_S = 0.01
_CHECK_BUDGET_S = 0.005
# Estimates behind the newest valid one are checked only to name their faults, so they get less time, and
# that only so often. A loop that has fallen behind must not be kept there by them.
_SUPERSEDED_BUDGET_S = 0.001
_SUPERSEDED_INTERVAL_S = 0.05
# A wait that ends this much too late shows that the process was stopped.
_LATE_WAKE_S = 0.01
# For so long after a stall, a bound socket may still be delivering the backlog.
_FLUSH_S = 0.1
# How often the sockets' own events are looked at.
_TEND_S = 0.02
_LINGER_MS = 300
# The largest frame that the plans socket takes. Nothing but subscriptions comes in there.
_SUBSCRIPTION_BYTES = 4096
_SUBSCRIPTIONS_PER_TEND = 100
_C32_WARNING = (
    "the radio sends c32 vectors, whose real and imaginary parts GNU Radio 3.10.0 to 3.10.4 swap unnoticed; "
    "c64 vectors are safe in every version"
)
_3_8_WARNING = (
    "the radio sends dicts as GNU Radio does up to 3.8.2, which cannot read the plans of later versions; "
    'set [radio] format = "gnuradio-3.8"'
)
_UNTIMED_WARNING = (
    "the radio's measurements have no time, so nothing shows that one began after its pattern had settled, "
    "and the first under each pattern is passed over; send the Unix time at which the pilots began"
)
_SAME_SEQ_WARNING = (
    "the radio sends different estimates under one seq, so a plan's csi_seq does not say from when its lease "
    "counts; number each estimate, and keep to one radio on a link"
)


class RadioLink:
    """Estimates and acknowledgements in, plans out. Use it from one thread; `format` may be replaced."""

    def __init__(self, settings: LinkSettings, format: EstimateFormat) -> None:
        self._settings = settings
        self.format = format
        self._flat = settings.format != "msgpack"
        self._codec = pmt_codec if self._flat else msgpack_codec
        self._encode = pmt_codec.encode_for_3_8 if settings.format == "gnuradio-3.8" else self._codec.encode
        self._in_use: Measurement | None = None
        self._empty_at = time.monotonic()
        self._flush_until = self._tend_at = self._check_superseded_at = -math.inf
        self._warned_of: set[str] = set()
        self._counts = Counts()
        self._audience = Audience()
        self._unheard = ""
        self._message_warnings = warnings_for(format.kind)
        keys = load_keys(settings)
        with ExitStack() as stack:
            context = zmq.Context()
            stack.callback(context.term)
            if keys:
                admit_only(keys, context, stack)
            self._plans = WatchedSocket(context, "plans", settings, keys, _SUBSCRIPTION_BYTES)
            stack.callback(self._plans.close, linger_ms=_LINGER_MS)
            limit = settings.message_limit(format.largest_array)
            self._csi = WatchedSocket(context, "csi", settings, keys, limit)
            stack.callback(self._csi.close)
            self._opened = stack.pop_all()

    def wait(self, timeout_s: float, wake_fd: int | None = None) -> bool:
        """Return when a message waits, `wake_fd` is readable or the time, rounded up to 1 ms, is over.

        The result says whether `wake_fd` was found readable.
        """
        started = time.monotonic()
        if self._csi.socket.get(zmq.EVENTS):
            return False
        sources = [self._csi.socket] if wake_fd is None else [self._csi.socket, wake_fd]
        ready = zmq.zmq_poll([(source, zmq.POLLIN) for source in sources], math.ceil(max(timeout_s, 0) * 1e3))
        now = time.monotonic()
        # Had we been stopped meanwhile, a message could be as old as the wait.
        self._empty_at = now if now - started < timeout_s + _LATE_WAKE_S else started
        return bool(ready) and ready[-1][0] == wake_fd

    def drain(self, max_age_s: float, current: Callable[[int | None], bool] = lambda _: True) -> Inbox:
        """Read what has arrived, for a bounded time. What a flood leaves over is read by the next call.

        A measurement counts only if its `pattern_id` is `current`.
        """
        inbox = Inbox()
        earliest = self._empty_at
        candidates = self._read(inbox)
        now = time.monotonic()
        if now - self._counts.rivals_at < max_age_s:
            self._refuse_rivals(candidates, inbox)
        if self.format.kind == "measured":
            candidates = [each for each in candidates if _of_pattern(each, current, inbox)]
        if earliest < self._flush_until or self._csi.stale:
            inbox.superseded = sum(candidate.stamp is None for candidate in candidates)
            candidates = [candidate for candidate in candidates if candidate.stamp is not None]
        if candidates:
            tolerance_s = self._settings.clock_tolerance_ms / 1e3
            self._choose(candidates, Arrival(earliest, now, max_age_s, tolerance_s), inbox)
        if now >= self._tend_at:
            self._tend_at = now + _TEND_S
            self._tend(inbox, now)
        inbox.unheard = self._unheard
        return inbox

    def sockets(self) -> list[SocketStatus]:
        """As the last `drain` found them."""
        plans = self._plans.status()
        if plans.state == "connected" and (problem := self._audience.problem(time.monotonic())):
            plans = replace(plans, state="unheard", detail=problem)
        return [self._csi.status(), plans]

    def discard(self) -> int:
        """Drop the backlog after a stall of ours, and return how many estimates of it we saw.

        Most of a backlog waits in the kernel and in the sender. A new connection drops that too. A bound
        socket cannot make one, so for a moment it takes only estimates that say when they were measured.
        """
        count = len(self._read(Inbox()))
        if self._csi.bound:
            self._flush_until = time.monotonic() + _FLUSH_S
        else:
            self._csi.reopen()
            self._empty_at = time.monotonic()
        return count

    def publish(self, fields: Fields) -> None:
        """Send a message, whose arrays are numpy arrays. A PUB socket never blocks."""
        frame = self._encode({"v": VERSION, **fields})
        self._plans.socket.send(frame)
        self._audience.published(fields, frame, time.monotonic())

    def close(self) -> None:
        """Give the last message a moment to leave."""
        self._opened.close()

    def _tend(self, inbox: Inbox, now: float) -> None:
        """Mend what can be mended on both sockets, and find out whether the plans are heard."""
        departures, plans_socket = self._csi.departures, self._plans.socket
        for watched in (self._csi, self._plans):
            inbox.rejections += watched.tend()
            inbox.warnings += watched.keep_file(now)
        if self._csi.departures > departures:
            self._audience.radio_replaced()

        # A radio that sends nothing may be cut off both ways. One that only stopped acknowledging, one way.
        silent = self._csi.fell_silent()
        if silent and not self._csi.bound:
            self._csi.reopen()
        if (silent or self._audience.newly_silent(now)) and not self._plans.bound:
            self._plans.reopen()

        if self._plans.socket is not plans_socket:
            self._audience.socket_replaced()
        for _ in range(_SUBSCRIPTIONS_PER_TEND):
            if not self._plans.socket.get(zmq.EVENTS) & zmq.POLLIN:  # type: ignore[operator]
                break
            self._audience.subscription(self._plans.socket.recv())
        self._unheard = self._plans.status().detail or self._audience.problem(now)

    def _refuse_rivals(self, candidates: list[Candidate], inbox: Inbox) -> None:
        """One radio's acknowledgement does not show that the other is quiet, so those do not count either."""
        lower, higher = self._counts.rivals
        detail = (
            f"two counts of seq go on side by side, now at {lower} and {higher}, so two radios seem to send "
            "on this link; neither is served until one of them stops"
        )
        inbox.rejections += [Rejection("two_radios", detail)] * len(candidates)
        candidates.clear()
        inbox.acks.clear()

    def _warn_once(self, warning: str, inbox: Inbox) -> None:
        if warning not in self._warned_of:
            self._warned_of.add(warning)
            inbox.warnings.append(warning)

    def _read(self, inbox: Inbox) -> list[Candidate]:
        socket = self._csi.socket
        candidates = []
        frames = 0
        clock_offset_s = wall_offset_s()
        deadline = time.monotonic() + _READ_BUDGET_S
        while (now := time.monotonic()) < deadline:
            if not socket.get(zmq.EVENTS):
                # ZeroMQ refills a full queue by halves, and needs a moment for each.
                if frames < self._csi.queue_length // 2 or not socket.poll(1):
                    self._empty_at = now
                    break
                frames = 0
            frame = socket.recv(copy=False)
            frames += 1
            self._csi.heard()
            if frame.more:  # a topic
                continue
            try:
                fields = self._codec.decode(frame.buffer)
                if candidate := sort_message(fields, clock_offset_s, inbox, self.format.kind):
                    candidates.append(candidate)
                    if self._counts.note(candidate.seq, now):
                        self._audience.radio_replaced()
                if self._settings.format == "gnuradio" and pmt_codec.is_from_3_8(frame.buffer):
                    self._warn_once(_3_8_WARNING, inbox)
            except InputError as error:
                inbox.rejections.append(Rejection("malformed", str(error)))
        for seq in inbox.acks:
            self._audience.acknowledged(seq)
        return candidates

    def _choose(self, candidates: list[Candidate], arrival: Arrival, inbox: Inbox) -> None:
        """Put the newest valid estimate in the inbox, going from the newest backwards."""
        candidates.sort(
            key=lambda candidate: arrival.earliest if candidate.stamp is None else candidate.stamp
        )
        deadline = math.inf
        while candidates and time.monotonic() < deadline:
            verdict = self._judge(candidates.pop(), arrival)
            if isinstance(verdict, Rejection):
                inbox.rejections.append(verdict)
                deadline = min(deadline, time.monotonic() + _CHECK_BUDGET_S)
            elif inbox.measurement is None and not verdict.repeats(self._in_use):
                inbox.measurement = verdict
                if not candidates or arrival.latest < self._check_superseded_at:
                    break
                self._check_superseded_at = arrival.latest + _SUPERSEDED_INTERVAL_S
                deadline = time.monotonic() + _SUPERSEDED_BUDGET_S
            else:
                inbox.superseded += 1
        inbox.superseded += len(candidates)
        if inbox.measurement is not None:
            self._warn_of(inbox.measurement, inbox)
            self._in_use = inbox.measurement

    def _warn_of(self, measurement: Measurement, inbox: Inbox) -> None:
        """Name what looks like a mistake in an estimate that is used all the same."""
        inbox.warnings += self._message_warnings.about(measurement.fields)
        if self._flat and _C32_WARNING not in self._warned_of and _has_c32(measurement.fields):
            self._warn_once(_C32_WARNING, inbox)
        if self.format.kind == "measured" and measurement.fields.get("time") is None:
            self._warn_once(_UNTIMED_WARNING, inbox)
        if measurement.reuses_seq_of(self._in_use):
            self._warn_once(_SAME_SEQ_WARNING, inbox)

    def _judge(self, candidate: Candidate, arrival: Arrival) -> Measurement | Rejection:
        if objection := arrival.objection(candidate, self._in_use):
            return objection
        seq, _, fields = candidate
        measured = self.format.kind == "measured"
        try:
            estimate = (measured_from_fields if measured else estimate_from_fields)(
                fields, self.format, self._flat
            )
        except InputError as error:
            return Rejection("invalid", f"{'measurement' if measured else 'estimate'} {seq}: {error}")
        pattern_id = _pattern_id(fields) if measured else None
        times = arrival.measured_at(candidate), arrival.latest
        valid = Measurement(seq, estimate, *times, fields, pattern_id, arrival.believes(candidate))
        if measured and valid.shares_time_with(self._in_use) and not valid.repeats(self._in_use):
            return Rejection(
                "out_of_order",
                f"measurement {seq} has the very time of the one in use, so the two show no speed; is the "
                "radio's clock stuck, or coarser than its interval?",
            )
        return valid


def _pattern_id(fields: Fields) -> int | None:
    return None if fields.get("pattern_id") is None else whole_number(fields, "pattern_id")


def _of_pattern(candidate: Candidate, current: Callable[[int | None], bool], inbox: Inbox) -> bool:
    """One that began under another pattern, or none, is no fault: it is what a handover leaves behind."""
    try:
        if current(_pattern_id(candidate.fields)):
            return True
        if "pattern_id" not in candidate.fields:
            raise InputError("pattern_id is missing: copy it from the newest plan before measuring")
        inbox.other_pattern += 1
    except InputError as error:
        inbox.rejections.append(Rejection("invalid", f"measurement {candidate.seq}: {error}"))
    return False


def _has_c32(fields: Fields) -> bool:
    return any(isinstance(value, np.ndarray) and value.dtype == ">c8" for value in fields.values())
