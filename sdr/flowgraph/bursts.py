# pyright: reportMissingImports=false
"""A flowgraph as the radio's front end, by the tags and messages of GNU Radio's USRP sink and source.

The received stream is the clock: `rx_time` tags date its samples. Bursts carry `tx_time` and their length,
and the sink's `async_msgs` say what became of each.

A sink with no length tag ends bursts by `tx_sob` and `tx_eob`, so they carry those too. But it opens with an
empty start of burst, whose flags UHD then puts in place of the first real one's: that burst loses its end.
"""

import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pmt
from gnuradio import gr

from ..arrays import Complex
from ..ofdm.front_end import LATE, UNDERRUN, BurstFault, Slot, for_the_device
from ..settings import Settings
from ..usrp import link_advice

EVENTS_PORT = "async_msgs"
LENGTH_TAG = "burst_samples"
_NS = 10**9
_TIMEOUT_S = 0.5
_BURSTS_PER_BUFFER = 3
# A source that has nothing to send returns this often, so that the flowgraph can stop.
_IDLE_S = 0.05
# GNU Radio then lets it sleep for 250 ms, unless a message comes.
_WAKE_PORT = pmt.intern("wake")


class BurstSource(gr.sync_block):
    """Sends the bursts that it is given, and nothing between them. Its hooks follow the flowgraph's life."""

    def __init__(self, antennas: int) -> None:
        super().__init__("isaccd bursts", None, [np.complex64] * antennas)
        self._waiting: queue.SimpleQueue[tuple[Complex, int]] = queue.SimpleQueue()
        self._rest: Complex = np.empty((antennas, 0), np.complex64)
        self.on_start: Callable[[], None] = lambda: None
        self.on_stop: Callable[[], None] = lambda: None
        self.message_port_register_in(_WAKE_PORT)
        self.set_msg_handler(_WAKE_PORT, self.wake)

    def send(self, burst: Complex, device_ns: int) -> None:
        self._waiting.put((burst, device_ns))
        self._post(_WAKE_PORT, pmt.PMT_T)

    def drop_waiting(self) -> None:
        with suppress(queue.Empty):
            self._waiting.get_nowait()

    def wake(self, _message: Any) -> None:
        """The scheduler calls `work` next."""

    def start(self) -> bool:
        self.on_start()
        return True

    def stop(self) -> bool:
        self.on_stop()
        return True

    def work(self, _inputs: list[Complex], outputs: list[Complex]) -> int:
        if not self._rest.size:
            try:
                self._rest, device_ns = self._waiting.get(timeout=_IDLE_S)
            except queue.Empty:
                return 0
            seconds, rest_ns = divmod(device_ns, _NS)
            self._tag(0, "tx_sob", pmt.PMT_T)
            self._tag(0, LENGTH_TAG, pmt.from_long(self._rest.shape[1]))
            self._tag(0, "tx_time", pmt.make_tuple(pmt.from_uint64(seconds), pmt.from_double(rest_ns / _NS)))
        count = min(len(outputs[0]), self._rest.shape[1])
        for output, samples in zip(outputs, self._rest, strict=True):
            output[:count] = samples[:count]
        self._rest = self._rest[:, count:]
        if not self._rest.size:
            self._tag(count - 1, "tx_eob", pmt.PMT_T)
        return count

    def _tag(self, index: int, key: str, value: Any) -> None:
        for port in range(len(self._rest)):
            self.add_item_tag(port, self.nitems_written(port) + index, pmt.intern(key), value)


class Listener(gr.sync_block):
    """Keeps the device's time, the samples from one slot on, and the sink's events since that was set.

    All its attributes are guarded by `changed`. device_ns: the time after the newest sample.
    """

    def __init__(self, antennas: int, sample_rate_hz: float) -> None:
        super().__init__("isaccd echoes", [np.complex64] * antennas, None)
        self.changed = threading.Condition()
        self.device_ns: int | None = None
        self._antennas = antennas
        self._sample_ns = _NS / sample_rate_hz
        self._dated: tuple[int, int] | None = None  # a sample's number and its time
        self.expect(0, 0)
        self.message_port_register_in(pmt.intern(EVENTS_PORT))
        self.set_msg_handler(pmt.intern(EVENTS_PORT), self.note_event)

    def expect(self, slot_ns: int, count: int) -> None:
        with self.changed:
            self._slot_ns = slot_ns
            self.heard = np.zeros((self._antennas, count), np.complex64)
            self.missing = count
            self.confirmed: set[int] = set()
            self.troubles: list[str] = []

    def note_event(self, message: Any) -> None:
        event = pmt.cdr(message)

        def entry(name: str) -> Any:
            return pmt.dict_ref(event, pmt.intern(name), pmt.PMT_NIL)

        codes = entry("event_code")
        stamp = entry("time_spec")
        with self.changed:
            if pmt.is_pair(stamp) and _to_ns(pmt.car(stamp), pmt.cdr(stamp)) < self._slot_ns:
                return  # of an earlier burst
            for index in range(pmt.length(codes)):
                if (code := pmt.symbol_to_string(pmt.nth(index, codes))) == "burst_ack":
                    self.confirmed.add(pmt.to_python(entry("channel")))
                else:
                    self.troubles.append(code)
            self.changed.notify_all()

    def work(self, inputs: list[Complex], _outputs: list[Complex]) -> int:
        count = len(inputs[0])
        first = self.nitems_read(0)
        for tag in sorted(
            self.get_tags_in_window(0, 0, count, pmt.intern("rx_time")), key=lambda t: t.offset
        ):
            if tag.offset > first:  # the time jumps there, so the next call begins with it
                count = tag.offset - first
                break
            self._dated = first, _to_ns(pmt.tuple_ref(tag.value, 0), pmt.tuple_ref(tag.value, 1))
        if self._dated is None:
            return count
        first_ns = self._dated[1] + round((first - self._dated[0]) * self._sample_ns)
        with self.changed:
            place = round((first_ns - self._slot_ns) / self._sample_ns)
            begin, end = max(place, 0), min(place + count, self.heard.shape[1])
            if begin < end:
                self.heard[:, begin:end] = [samples[begin - place : end - place] for samples in inputs]
                self.missing -= end - begin
            self.device_ns = first_ns + round(count * self._sample_ns)
            self.changed.notify_all()
        return count


class FlowgraphFrontEnd:
    """A `FrontEnd` of two blocks: `source` feeds the USRP sink, and the USRP source feeds `listener`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.source = BurstSource(settings.frame.tx_antennas)
        # `work` is offered half a buffer. Each further call would wait for the interpreter, within `lead_ms`.
        self.source.set_min_output_buffer(_BURSTS_PER_BUFFER * settings.frame.samples)
        self.listener = Listener(settings.radio.rx_antennas, settings.frame.sample_rate_hz)

    def schedule(self) -> Slot:
        listener = self.listener
        lead_s = self._settings.radio.lead_ms / 1e3
        with listener.changed:
            if not listener.changed.wait_for(lambda: listener.device_ns is not None, _TIMEOUT_S):
                raise BurstFault("no clock", "no sample with an rx_time tag has come from the source")
            assert listener.device_ns is not None
            # The device's clock is past the newest sample, so the burst cannot begin after `latest_start`.
            return Slot(listener.device_ns + round(lead_s * _NS), time.monotonic() + lead_s)

    def exchange(self, burst: Complex, slot: Slot, listen: int) -> Complex:
        listener = self.listener
        burst = for_the_device(burst, self._settings.frame.pad_samples)
        duration_s = burst.shape[1] / self._settings.frame.sample_rate_hz
        heard_s = max(duration_s, listen / self._settings.frame.sample_rate_hz)

        def has_left() -> bool:
            passed = (listener.device_ns or 0) >= slot.device_ns + heard_s * _NS
            return passed and len(listener.confirmed) >= len(burst)

        listener.expect(slot.device_ns, listen)
        self.source.send(burst, slot.device_ns)
        timeout_s = slot.latest_start + duration_s + _TIMEOUT_S - time.monotonic()
        with listener.changed:
            listener.changed.wait_for(lambda: listener.troubles or has_left(), timeout_s)
            if listener.troubles:
                raise _fault(listener.troubles[0])
            if not has_left():
                self.source.drop_waiting()
                raise BurstFault("the device is lost", f"no confirmation of a burst came on {EVENTS_PORT}")
            if listener.missing:
                raise BurstFault(
                    "a stream error", f"samples of the echo were lost: {link_advice(self._settings)}"
                )
            return listener.heard


def _fault(code: str) -> BurstFault:
    if code == "time_error":
        return BurstFault(*LATE)
    return BurstFault(*UNDERRUN) if code.startswith("underflow") else BurstFault("a stream error", code)


def _to_ns(seconds: Any, fraction: Any) -> int:
    return pmt.to_python(seconds) * _NS + round(pmt.to_double(fraction) * _NS)
