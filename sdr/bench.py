"""Measurements on the bench: the device's delay, leak and noise, and the capture of the empty room.

Both send frames with noise in all directions as their payload, at the pilots' power, and no streams.
"""

import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import RunError
from ..protocol.timing import SPEED_OF_LIGHT_M_S, varied
from .arrays import Complex, Fields
from .ofdm.front_end import CLIPPING, BurstFault, FrontEnd, amplitude, peak
from .ofdm.radio import frame_numbers
from .ofdm.transmitter import fit_to_full_scale, make_burst
from .precoding import Precoding
from .radar.background import Background
from .radar.capture import Capture
from .radar.detector import scan
from .radar.exchange import Exchange
from .radar.health import LONGEST_DELAY, SILENCE, findings_of, levels_of, loop_delay
from .radar.range_doppler import Dwell
from .radar.returns import TINY, Return, steering
from .settings import Settings

log = logging.getLogger(__name__)

_MEASURED_FRAMES = 16
_CAPTURED_FRAMES = 64
_MOST_FAULTS = 5
# Antennas on one stack are not isolated this well, so a strongest path that is weaker may be an echo.
_WEAKEST_LEAK_DB = -80.0
_LEAST_DRIFT_DB = -120.0
# A whole capture is refused for one detection, so noise alone must never make one.
_MOVEMENT_FALSE_ALARM = 1e-15


class BenchResult(NamedTuple):
    """keys: for [radio]. echo_noise_dbm: for the daemon. warnings: what the operator should look into."""

    keys: Fields
    echo_noise_dbm: float
    warnings: list[str]


def measure_the_device(settings: Settings, front_end: FrontEnd) -> BenchResult:
    """The strongest path from the transmit to the receive antennas is taken for the leak, at range 0."""
    bursts = _bursts(settings, front_end, settings.frame.samples + LONGEST_DELAY)
    frames = list(itertools.islice(bursts, _MEASURED_FRAMES))
    lags = {loop_delay(settings.frame, heard) for _, heard, _ in frames}
    delays = [lag for lag in lags if lag is not None]
    if None in lags:
        raise RunError(SILENCE)
    if max(delays) - min(delays) > 1:
        raise RunError(
            f"the loop delay wanders from {min(delays)} to {max(delays)} samples between bursts: "
            "the device does not keep their times"
        )

    roughly = replace(settings, radio=replace(settings.radio, loop_delay_samples=min(delays)))
    exchanges = [Exchange(roughly, *frame) for frame in frames]
    levels = [levels_of(exchange) for exchange in exchanges]

    def median(name: str) -> float:
        return round(float(np.median([getattr(each, name) for each in levels])), 1)

    keys: Fields = {"loop_delay_samples": max(round(median("delay")), 0), "leak_db": median("path_db")}
    if levels[0].floor_dbm is not None:
        keys["noise_floor_dbm"] = median("floor_dbm")
    returns = [exchange.whole for exchange in exchanges]
    keys["chain_drift_db"] = round(_chain_drift_db(returns), 1)

    warnings = [f"nothing passes through {name}" for name in levels[-1].dead]
    if keys["leak_db"] < _WEAKEST_LEAK_DB:
        warnings.append(
            f"the strongest path is only {keys['leak_db']:g} dB, and may be an echo, which would make "
            "the delay too long: measure that through cables and 40 dB attenuators"
        )
    if not levels[-1].dead and (skew := _skew_samples(settings, returns[-1].channel)) >= 1:
        warnings.append(f"the chains' delays differ by {skew:.1f} samples, which blurs every range")
    return BenchResult(keys, median("noise_dbm"), warnings)


def capture_the_room(
    settings: Settings, front_end: FrontEnd, states: ArrayLike, wait: Callable[[float], None]
) -> Capture:
    """states: the pattern that is latched. wait: is called between the frames, with the time to pass."""
    wavelength_m = SPEED_OF_LIGHT_M_S / settings.radio.carrier_hz
    returns = []
    bursts = _bursts(settings, front_end, settings.frame.samples + settings.radio.loop_delay_samples)
    for frame in itertools.islice(bursts, _CAPTURED_FRAMES):
        exchange = Exchange(settings, *frame)
        if not returns and (blinding := _blinding(exchange, settings)):
            raise RunError(blinding)
        returns.append(exchange.whole)
        wait(varied(1 / settings.radio.frames_per_s, wavelength_m))

    mean = np.mean([each.channel for each in returns], axis=0)
    background = Background(mean, chain_drift=settings.radio.chain_drift)
    rests = background.subtracted(returns)
    step = settings.radar.dwell_frames
    for first in range(0, len(rests) - step + 1, step):
        dwell = Dwell(
            settings.frame, rests[first : first + step], 0.0, wavelength_m, settings.radar.top_speed_m_s
        )
        for moving in scan(dwell, _MOVEMENT_FALSE_ALARM, ()).detections[:1]:
            raise RunError(f"something moves at {moving.range_m:.1f} m: the room must be empty and still")
    channel = background.channel + np.mean([each.channel for each in rests], axis=0)
    return Capture(np.array(states), channel, sum(1 / each.worst_variance for each in returns))


def _blinding(exchange: Exchange, settings: Settings) -> str:
    return next((each.text for each in findings_of(levels_of(exchange), settings) if each.blinds), "")


def _bursts(settings: Settings, front_end: FrontEnd, listen: int) -> Iterator[tuple[Complex, Complex, float]]:
    """Frames without end: what was sent, what was heard, and when. A few faults are passed over."""
    settings.check_the_pilots()
    frame, radio = settings.frame, settings.radio
    pilot = amplitude(radio.pilot_dbm)
    root = np.eye(frame.tx_antennas, dtype=np.complex128) * pilot / math.sqrt(frame.tx_antennas)
    everywhere = Precoding(
        np.zeros((frame.rows, 0, frame.tx_antennas), np.complex128), np.tile(root, (frame.rows, 1, 1))
    )
    no_streams = np.zeros((0, frame.payload_symbols, frame.subcarriers), np.complex64)
    faults = 0
    for number in frame_numbers(frame):
        sent = make_burst(frame, number, pilot**2, everywhere, no_streams).plain
        sent *= np.float32(1 / amplitude(radio.tx_full_scale_dbm))
        fit_to_full_scale(frame, sent)
        try:
            slot = front_end.schedule()
            heard = front_end.exchange(sent, slot, listen)
        except BurstFault as fault:
            if (faults := faults + 1) > _MOST_FAULTS:
                raise RunError(f"{faults} bursts failed, the last with {fault}") from fault
            log.warning("%s", fault)
            continue
        if peak(heard) >= CLIPPING:
            raise RunError(
                "the radar's receiver clips on the leak: lower rx_gain_db, or isolate the antennas"
            )
        yield sent, heard, slot.device_ns / 1e9


def _chain_drift_db(returns: Sequence[Return]) -> float:
    """Of one chain's amplitude or phase from frame to frame, beyond the phase that all have in common.

    An entry's gain has the drifts of two chains, each in amplitude and in phase, and a step has two frames'.
    """
    channels = np.array([each.channel for each in returns])
    before, after = channels[:-1], channels[1:]
    common = np.exp(1j * np.angle(np.sum(before.conj() * after, axis=(1, 2, 3), keepdims=True)))
    powers = np.sum(np.abs(before) ** 2, axis=1) + TINY
    steps = np.sum(before.conj() * (after / common - before), axis=1) / powers
    mean_squares = np.sum(powers * np.abs(steps) ** 2, axis=(1, 2)) / np.sum(powers, axis=(1, 2))
    return max(10 * math.log10(float(np.median(mean_squares)) / 8 + TINY), _LEAST_DRIFT_DB)


def _skew_samples(settings: Settings, channel: Complex) -> float:
    """From the earliest to the latest chain of either side, by where each one's strongest path lies."""
    frame = settings.frame
    delays = np.arange(-frame.early_samples, frame.early_samples, 1 / 8)
    powers = np.abs(np.tensordot(steering(frame, delays).conj().T, channel, 1)) ** 2
    return max(float(np.ptp(delays[powers.sum(axis=side).argmax(axis=0)])) for side in (1, 2))
