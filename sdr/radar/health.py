"""What the radar hears of its own device: the loop delay, the leak, the noise floor and dead chains.

The bench command measures these and writes them into the config. The radio goes on measuring them, and says
when they no longer hold.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Complex
from ..ofdm.frame import FrameFormat
from ..settings import Settings
from .exchange import Exchange
from .returns import TINY, Return, noise_floor_w, steering

# The longest loop delay that is looked for, in samples.
LONGEST_DELAY = 2048
# The frame is heard where its correlation is this many times the median over all lags.
_HEARD = 10.0
_DELAYS_PER_SAMPLE = 16
# A key no longer holds once it is off by this much. A delay that is right is within half a sample.
_TOLERANCE_DB = 3.0
_TOLERANCE_SAMPLES = 0.75
# A chain is dead if it has less than this times its noise, while another has the second factor more.
_LOST_IN_NOISE = 2.0
_ALIVE = 100.0
SILENCE = "the radar hears neither a leak nor an echo: check the cables, rx_antenna and both gains"
_MEASURE = "run `python3 -m isaccd.sdr measure`"


class Finding(NamedTuple):
    """Something for the operator. blinds: whether it may hide a warden, or show one where there is none."""

    kind: str
    text: str
    blinds: bool = False


class DeviceLevels(NamedTuple):
    """What one frame shows.

    delay: of the strongest path, in samples from the transmit stream; None if the frame is not heard.
    path_db: that path's gain, as the mean over the pairs of antennas. It is the leak, unless that is weak.
    noise_dbm: while the frame is sent. floor_dbm: before it, if the padding shows that.
    dead: the chains that carry nothing, such as "receive chain 2".
    """

    delay: float | None
    path_db: float
    noise_dbm: float
    floor_dbm: float | None
    dead: list[str]


def loop_delay(frame: FrameFormat, heard: Complex) -> int | None:
    """The lag at which `heard`, from the burst's time on, is most like the pilots; None if at none."""
    pilots = frame.training[:, frame.pilots_start :]
    stretch = heard[:, frame.pilots_start : frame.header_start + LONGEST_DELAY]
    size = 1 << (pilots.shape[1] + LONGEST_DELAY).bit_length()
    spectra = np.fft.fft(stretch - stretch.mean(axis=1, keepdims=True), size)
    likeness = np.zeros(LONGEST_DELAY)
    for template in np.fft.fft(pilots, size).conj():
        likeness += np.sum(np.abs(np.fft.ifft(spectra * template)[:, :LONGEST_DELAY]) ** 2, axis=0)
    return int(likeness.argmax()) if likeness.max() > _HEARD * np.median(likeness) else None


def levels_of(exchange: Exchange) -> DeviceLevels:
    """Find the strongest path to a sixteenth of a sample, and measure the noises."""
    frame, found, assumed_delay = exchange.frame, exchange.whole, exchange.radio.loop_delay_samples
    delay: float | None = loop_delay(frame, exchange.heard)
    path = TINY
    if delay is not None:
        near = delay - assumed_delay + np.linspace(-1, 1, 2 * _DELAYS_PER_SAMPLE + 1)
        matched = steering(frame, near).conj().T @ found.channel.reshape(frame.subcarriers, -1)
        gains = np.mean(np.abs(matched / frame.subcarriers) ** 2, axis=1)
        if _within_the_prefix(frame, delay - assumed_delay):
            delay, path = assumed_delay + float(near[gains.argmax()]), float(gains.max())
    floor_w = noise_floor_w(frame, exchange.aligned)
    floor_dbm = None if floor_w is None else _dbm(floor_w)
    return DeviceLevels(
        delay, 10 * math.log10(path + TINY), _dbm(found.noise_w), floor_dbm, _dead_chains(found)
    )


def findings_of(levels: DeviceLevels, settings: Settings) -> list[Finding]:
    """Where the levels disagree with the config."""
    radio = settings.radio
    if levels.delay is None:
        return [Finding("silence", SILENCE, blinds=True)]
    found = []
    late = levels.delay - radio.loop_delay_samples
    wrong_delay = (
        f"the radar hears its own frame after {levels.delay:.0f} samples, but loop_delay_samples = "
        f"{radio.loop_delay_samples}, so every range is {late * settings.frame.metres_per_sample:+.0f} m "
        f"off: {_MEASURE}"
    )
    if not _within_the_prefix(settings.frame, late):
        return [Finding("delay", wrong_delay, blinds=True)]
    if radio.leak_db is not None and abs(levels.path_db - radio.leak_db) > _TOLERANCE_DB:
        text = (
            f"the leak between the antennas is {levels.path_db:.1f} dB, but leak_db = {radio.leak_db:g}: "
            f"a gain, a cable or something at the antennas has changed; {_MEASURE}"
        )
        found.append(Finding("leak", text))
    elif radio.leak_db is not None and abs(late) > _TOLERANCE_SAMPLES:
        found.append(Finding("delay", wrong_delay, blinds=True))
    stated_dbm = radio.noise_floor_dbm
    if levels.floor_dbm and stated_dbm is not None and abs(levels.floor_dbm - stated_dbm) > _TOLERANCE_DB:
        text = (
            f"the noise floor is {levels.floor_dbm:.1f} dBm, but noise_floor_dbm = {stated_dbm:g}: "
            f"another transmitter is in the band, or rx_gain_db has changed; {_MEASURE}"
        )
        found.append(Finding("floor", text))
    if levels.dead:
        # With a receive antenna less, a second target in a gate may no longer show.
        blinds = any(name.startswith("receive") for name in levels.dead)
        text = f"nothing passes through {' or '.join(levels.dead)}: check the cable, the antenna and the port"
        found.append(Finding("chain", text, blinds))
    return found


def largest_noise(levels: DeviceLevels) -> str:
    """What limits the radar, and what would help."""
    if levels.floor_dbm is None or levels.noise_dbm - levels.floor_dbm < _TOLERANCE_DB:
        return "the receiver's own noise limits it: send more power, or raise rx_gain_db"
    excess_db = levels.noise_dbm - levels.floor_dbm
    return (
        f"the distortion of a leak of {levels.path_db:.0f} dB is {excess_db:.0f} dB over the noise floor: "
        "isolate the antennas better, since more power does not help"
    )


def _within_the_prefix(frame: FrameFormat, late: float) -> bool:
    return -frame.early_samples <= late <= frame.cyclic_prefix - frame.early_samples


def _dead_chains(found: Return) -> list[str]:
    variances = np.einsum("fnn->n", np.linalg.inv(found.information)).real / len(found.channel)
    powers = np.mean(np.abs(found.channel) ** 2, axis=0)
    noises = np.outer(np.diag(found.colour).real, variances)
    dead = []
    for kind, axis in (("transmit", 0), ("receive", 1)):
        snrs = powers.sum(axis=axis) / noises.sum(axis=axis)
        if snrs.max() > _ALIVE * _LOST_IN_NOISE:
            dead += [f"{kind} chain {index + 1}" for index in np.flatnonzero(snrs < _LOST_IN_NOISE)]
    return dead


def _dbm(power_w: float) -> float:
    return 10 * math.log10(power_w) + 30
