"""SDRs through SoapySDR: timed bursts on all chains of the radio, and a stream for each receiver."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import numpy as np

from ..errors import RunError
from .arrays import Complex
from .log import Warner
from .ofdm.front_end import LATE, UNDERRUN, BurstFault, Slot, for_the_device
from .settings import ReceiverSettings, Settings
from .tuning import Misconfigured, Wanted, await_lock, expect, tune, tune_the_radio
from .usrp import checked_arguments, parse_arguments, radio_arguments

log = logging.getLogger(__name__)

# How long after its time a burst may stay unconfirmed, and a receiver silent.
_TIMEOUT_US = 500_000
_REOPEN_INTERVAL_S = 1.0
_READ_SAMPLES = 1 << 17
_ASTRAY = "; if it is always that board, check its reference and its PPS"
# The places of the two streams in their list.
_TX = 0
_RX = 1


class SoapyFrontEnd:
    """The radio's device. It must keep time, and confirm each burst as UHD's do. A lost one is reopened."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._arguments = radio_arguments(settings)
        self._soapy = _bindings()
        self._device: Any = None
        self._streams: list[Any] = []
        self._reopen_at = 0.0
        try:
            self._open()
        except RuntimeError as error:
            self.close()
            raise RunError(f"device = {settings.radio.device!r} cannot be used: {error}") from error

    def schedule(self) -> Slot:
        lead_s = self._settings.radio.lead_ms / 1e3
        with self._faults():
            self._reopen_if_lost()
            device_ns = self._device.getHardwareTime()
        # The host's clock is read second, so the burst cannot begin after `latest_start`.
        return Slot(device_ns + round(lead_s * 1e9), time.monotonic() + lead_s)

    def exchange(self, burst: Complex, slot: Slot, listen: int) -> Complex:
        if time.monotonic() > slot.latest_start:
            raise BurstFault(*LATE)
        burst = for_the_device(burst, self._settings.frame.pad_samples)
        with self._faults():
            timed = self._soapy.SOAPY_SDR_HAS_TIME | self._soapy.SOAPY_SDR_END_BURST
            self._check(self._device.activateStream(self._streams[_RX], timed, slot.device_ns, listen))
            self._write(burst, slot)
            self._await_end(slot, burst.shape[1])
            return self._read(slot, listen)

    def close(self) -> None:
        self._close_streams()
        if self._device is not None:
            _release(self._device)
        self._device = None

    @contextmanager
    def _faults(self) -> Iterator[None]:
        """Whatever is queued after a fault is thrown away with its stream."""
        try:
            try:
                yield
            except BurstFault:
                if self._device is not None:
                    self._close_streams()
                    self._open_streams()
                raise
        except RuntimeError as error:
            self.close()
            raise BurstFault("the device is lost", f"{error}; reopening it") from error

    def _reopen_if_lost(self) -> None:
        if self._device is not None:
            return
        if time.monotonic() < self._reopen_at:
            raise BurstFault("the device is lost", "reopening it")
        self._reopen_at = time.monotonic() + _REOPEN_INTERVAL_S
        self._open()
        log.info("the device is back")

    def _open(self) -> None:
        soapy = self._soapy
        radio = self._settings.radio
        frame = self._settings.frame
        self._device = device = _make_device(soapy, self._arguments)
        if not device.hasHardwareTime():
            raise RuntimeError("it has no clock for timed bursts")
        keys = parse_arguments(self._arguments)
        if clock_source := radio.clock_source or keys.get("clock_source"):
            device.setClockSource(clock_source)
            expect("it", "clock_source", clock_source, device.getClockSource())
            if clock_source != "internal":  # a B2xx has no reference to lock to then
                await_lock(lambda: _is_locked(device, "ref_locked"), "its clock")
        if time_source := radio.time_source or keys.get("time_source"):
            device.setTimeSource(time_source)
            expect("it", "time_source", time_source, device.getTimeSource())
        transmit = _Chains(device, soapy.SOAPY_SDR_TX, frame.tx_antennas)
        tune_the_radio(transmit, _Chains(device, soapy.SOAPY_SDR_RX, radio.rx_antennas), self._settings)
        # All boards count from the same pulse. This comes last, since a new rate can change a clock's tick.
        if time_source:
            device.setHardwareTime(0, "UNKNOWN_PPS")
        self._open_streams()

    def _open_streams(self) -> None:
        soapy = self._soapy
        device = self._device
        tx_chains = list(range(self._settings.frame.tx_antennas))
        rx_chains = list(range(self._settings.radio.rx_antennas))
        # By default UHD would send the rest of a burst after an underrun, later than its permit says.
        drop_the_rest = {"underflow_policy": "next_burst"}
        self._streams = [
            device.setupStream(soapy.SOAPY_SDR_TX, soapy.SOAPY_SDR_CF32, tx_chains, drop_the_rest)
        ]
        self._streams.append(device.setupStream(soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, rx_chains))
        device.activateStream(self._streams[_TX])

    def _close_streams(self) -> None:
        while self._streams:
            stream = self._streams.pop()
            with suppress(RuntimeError):
                self._device.deactivateStream(stream)
                self._device.closeStream(stream)

    def _write(self, burst: Complex, slot: Slot) -> None:
        """A write may take only a part. Every part has its time, since one with none would leave at once."""
        flags = self._soapy.SOAPY_SDR_HAS_TIME | self._soapy.SOAPY_SDR_END_BURST
        done = 0
        while done < burst.shape[1]:
            offset_s = done / self._settings.frame.sample_rate_hz
            stalled = done > 0 and time.monotonic() > slot.latest_start + offset_s
            # After a stall the rest is too late, and a zero takes its place to end the burst.
            part = np.zeros_like(burst[:, :1]) if stalled else burst[:, done:]
            at_ns = slot.device_ns + round(offset_s * 1e9)
            result = self._device.writeStream(
                self._streams[_TX], list(part), part.shape[1], flags, at_ns, self._timeout_us
            )
            if stalled:
                raise BurstFault(*UNDERRUN)
            done += self._check(result.ret)

    def _await_end(self, slot: Slot, samples: int) -> None:
        """Until every chain has confirmed the burst, and the device's clock has passed its last sample."""
        # A bit for each chain. A driver that names none confirms for all.
        waiting = (1 << self._settings.frame.tx_antennas) - 1
        while waiting:
            status = self._device.readStreamStatus(self._streams[_TX], self._timeout_us)
            self._check_status(status, waiting)
            is_old = status.flags & self._soapy.SOAPY_SDR_HAS_TIME and status.timeNs < slot.device_ns
            if status.flags & self._soapy.SOAPY_SDR_END_BURST and not is_old:
                waiting &= ~(status.chanMask or waiting)
        end_ns = slot.device_ns + 1e9 * samples / self._settings.frame.sample_rate_hz
        give_up_at = time.monotonic() + self._timeout_us / 1e6 + (end_ns - slot.device_ns) / 1e9
        while (left_ns := end_ns - self._device.getHardwareTime()) > 0:
            if time.monotonic() + left_ns / 1e9 > give_up_at:
                raise RuntimeError("its clock has stopped or jumped")
            time.sleep(left_ns / 1e9)

    def _read(self, slot: Slot, listen: int) -> Complex:
        heard = np.empty((self._settings.radio.rx_antennas, listen), np.complex64)
        sample_ns = 1e9 / self._settings.frame.sample_rate_hz
        done = 0
        while done < listen:
            result = self._device.readStream(
                self._streams[_RX], list(heard[:, done:]), listen - done, timeoutUs=self._timeout_us
            )
            count = self._check(result.ret)
            off_ns = result.timeNs - slot.device_ns - done * sample_ns
            if result.flags & self._soapy.SOAPY_SDR_HAS_TIME and abs(off_ns) > sample_ns:
                raise BurstFault("a stream error", f"the echo's samples are {off_ns:.0f} ns off their time")
            done += count
        return heard

    def _check_status(self, status: Any, waiting: int) -> None:
        """Only the first board's sources can be read back. Another that is astray shows in its chains."""
        every = (1 << self._settings.frame.tx_antennas) - 1
        if status.ret == self._soapy.SOAPY_SDR_TIMEOUT and waiting != every:
            chains = ", ".join(str(n + 1) for n in range(waiting.bit_length()) if waiting >> n & 1)
            raise BurstFault("a silent chain", f"transmit chain {chains} did not confirm the burst{_ASTRAY}")
        if status.ret == self._soapy.SOAPY_SDR_TIME_ERROR and status.chanMask > 1:
            late = f"{LATE[1]}. It was transmit chain {status.chanMask.bit_length()}"
            raise BurstFault(LATE[0], late + _ASTRAY)
        self._check(status.ret)

    @property
    def _timeout_us(self) -> int:
        return _TIMEOUT_US + round(self._settings.radio.lead_ms * 1e3)

    def _check(self, code: int) -> int:
        soapy = self._soapy
        if code >= 0:
            return code
        if code == soapy.SOAPY_SDR_TIME_ERROR:
            raise BurstFault(*LATE)
        if code == soapy.SOAPY_SDR_UNDERFLOW:
            raise BurstFault(*UNDERRUN)
        if code == soapy.SOAPY_SDR_NOT_SUPPORTED:
            raise BurstFault("an unfit device", "its driver cannot time bursts, or does not confirm them")
        if code == soapy.SOAPY_SDR_TIMEOUT:
            raise RuntimeError(f"it was silent for {self._timeout_us / 1e3:g} ms")
        raise BurstFault("a stream error", soapy.errToStr(code))


def listen(
    settings: Settings, receiver: ReceiverSettings, feed: Callable[[Complex], object], stop: threading.Event
) -> None:
    """Stream a receiver's antenna into `feed`. A device that is lost after it has worked is reopened."""
    checked_arguments(receiver.device)
    soapy = _bindings()
    warner = Warner(log)
    worked = False
    while not stop.is_set():
        device = None
        try:
            device = _make_device(soapy, receiver.device)
            wanted = Wanted("receive", 1, "gain_db", receiver.gain_db, "antenna", receiver.antenna)
            tune([(_Chains(device, soapy.SOAPY_SDR_RX, 1), wanted)], settings)
            stream = device.setupStream(soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, [0])
            device.activateStream(stream)
            worked = True
            samples = np.empty(_READ_SAMPLES, np.complex64)
            while not stop.is_set():
                count = device.readStream(stream, [samples], len(samples), timeoutUs=_TIMEOUT_US).ret
                if count == soapy.SOAPY_SDR_OVERFLOW:
                    warner.warn("overflow", "samples were lost: this computer does not keep up")
                elif count < 0:
                    raise RuntimeError(soapy.errToStr(count))
                else:
                    feed(samples[:count])
            device.deactivateStream(stream)
            device.closeStream(stream)
        except RuntimeError as error:
            if not worked:
                raise RunError(f"device = {receiver.device!r} cannot be used: {error}") from error
            warner.warn("lost", f"the device is lost: {error}; reopening it")
            stop.wait(_REOPEN_INTERVAL_S)
        finally:
            if device is not None:
                _release(device)


def _bindings() -> Any:
    try:
        return import_module("SoapySDR")
    except ImportError as error:
        raise RunError(
            "this Python has no SoapySDR: install python3-soapysdr, and use /usr/bin/python3"
        ) from error


def _make_device(soapy: Any, arguments: str) -> Any:
    try:
        return soapy.Device(arguments)
    except (IndexError, ValueError) as error:  # C++'s out_of_range and invalid_argument
        raise RuntimeError(f"its driver lacks an argument, such as type, or refuses one: {error}") from error


def _release(device: Any) -> None:
    with suppress(RuntimeError):
        device.close()


class _Chains:
    """One direction of a device, as `tuning.Chains`."""

    def __init__(self, device: Any, direction: int, needed: int) -> None:
        if (found := device.getNumChannels(direction)) < needed:
            raise Misconfigured(f"it has {found} channels where {needed} are needed")
        self._device = device
        self._direction = direction

    def tune(self, chain: int, rate_hz: float, carrier_hz: float, gain_db: float) -> None:
        device, place = self._device, (self._direction, chain)
        device.setSampleRate(*place, rate_hz)
        device.setFrequency(*place, carrier_hz)
        if device.hasGainMode(*place):
            device.setGainMode(*place, False)
        device.setGain(*place, gain_db)

    def tuning(self, chain: int) -> tuple[float, float, float]:
        device, place = self._device, (self._direction, chain)
        return device.getSampleRate(*place), device.getFrequency(*place), device.getGain(*place)

    def select(self, chain: int, antenna: str) -> str:
        self._device.setAntenna(self._direction, chain, antenna)
        return self._device.getAntenna(self._direction, chain)

    def is_locked(self, chain: int) -> bool:
        return _is_locked(self._device, "lo_locked", self._direction, chain)


def _is_locked(device: Any, sensor: str, *place: int) -> bool:
    return sensor not in device.listSensors(*place) or device.readSensor(*place, sensor) == "true"
