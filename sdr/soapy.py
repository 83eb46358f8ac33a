"""SDRs through SoapySDR: timed bursts on all chains of the radio, and a stream for each receiver."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from .arrays import Complex
from .log import Warner
from .ofdm.front_end import LATE, UNDERRUN, BurstFault, Slot
from .settings import ReceiverSettings, Settings

log = logging.getLogger(__name__)

# How long after its time a burst may stay unconfirmed, and a receiver silent.
_TIMEOUT_US = 500_000
_REOPEN_INTERVAL_S = 1.0
_READ_SAMPLES = 1 << 17
_TUNING_TOLERANCE = 1e-6
# The places of the two streams in their list.
_TX = 0
_RX = 1


class SoapyFrontEnd:
    """The radio's device. It must keep time, and confirm each burst as UHD's do. A lost one is reopened."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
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
        with self._faults():
            timed = self._soapy.SOAPY_SDR_HAS_TIME | self._soapy.SOAPY_SDR_END_BURST
            self._check(self._device.activateStream(self._streams[_RX], timed, slot.device_ns, listen))
            self._write(np.ascontiguousarray(burst, np.complex64), slot)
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
        self._device = device = _make_device(soapy, radio.device)
        if not device.hasHardwareTime():
            raise RuntimeError("it has no clock for timed bursts")
        if radio.clock_source:
            device.setClockSource(radio.clock_source)
        if radio.time_source:
            device.setTimeSource(radio.time_source)
            device.setHardwareTime(0, "UNKNOWN_PPS")  # all boards count from the same pulse
        _tune(device, soapy.SOAPY_SDR_TX, frame.tx_antennas, radio.tx_gain_db, self._settings)
        _tune(device, soapy.SOAPY_SDR_RX, radio.rx_antennas, radio.rx_gain_db, self._settings)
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
        flags = self._soapy.SOAPY_SDR_HAS_TIME | self._soapy.SOAPY_SDR_END_BURST
        while count := burst.shape[1]:
            result = self._device.writeStream(
                self._streams[_TX], list(burst), count, flags, slot.device_ns, self._timeout_us
            )
            burst = burst[:, self._check(result.ret) :]
            flags = self._soapy.SOAPY_SDR_END_BURST

    def _await_end(self, slot: Slot, samples: int) -> None:
        """Until every chain has confirmed the burst, and the device's clock has passed its last sample."""
        # A bit for each chain. A driver that names none confirms for all.
        waiting = (1 << self._settings.frame.tx_antennas) - 1
        while waiting:
            status = self._device.readStreamStatus(self._streams[_TX], self._timeout_us)
            self._check(status.ret)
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
    soapy = _bindings()
    warner = Warner(log)
    worked = False
    while not stop.is_set():
        device = None
        try:
            device = _make_device(soapy, receiver.device)
            _tune(device, soapy.SOAPY_SDR_RX, 1, receiver.gain_db, settings)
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
    """With no driver named, SoapySDR would search the network and transmit on whatever it found first."""
    if not dict(soapy.KwargsFromString(arguments)).get("driver"):
        raise InputError(f'device = {arguments!r} must name its driver, as in "driver=uhd,addr=192.168.10.2"')
    return soapy.Device(arguments)


def _release(device: Any) -> None:
    with suppress(RuntimeError):
        device.close()


def _tune(device: Any, direction: int, chains: int, gain_db: float, settings: Settings) -> None:
    """A driver takes the nearest value that it can do, and says nothing."""
    if (found := device.getNumChannels(direction)) < chains:
        raise RuntimeError(f"it has {found} channels where {chains} are needed")
    rate_hz = settings.frame.sample_rate_hz
    carrier_hz = settings.radio.carrier_hz
    for chain in range(chains):
        device.setSampleRate(direction, chain, rate_hz)
        device.setFrequency(direction, chain, carrier_hz)
        device.setGain(direction, chain, gain_db)
        for name, wanted, got in (
            ("sample_rate_hz", rate_hz, device.getSampleRate(direction, chain)),
            ("carrier_hz", carrier_hz, device.getFrequency(direction, chain)),
        ):
            if abs(got - wanted) > _TUNING_TOLERANCE * wanted:
                raise RuntimeError(f"it gives {got:.9g} for {name} = {wanted:.9g}")
