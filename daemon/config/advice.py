"""What an operator should know about a config that is valid."""

from dataclasses import replace

import numpy as np

from ...drivers.radio.settings import is_local
from ...model import Complex, Stack
from ...optimizer.methods import REALTIME
from ...wording import quantity
from .config import Config

# Paths fade, so a channel changes by about this share of its norm for each wavelength walked.
_DRIFT_PER_WAVELENGTH = 0.66
_SLOW_DRIFT_PER_S = 1.0
# Over this band, a reflection that is 100 ns late turns by 2° either way.
_NARROW_HZ = 1e5
# A gain up to this would be printed as 1.00.
_PASSIVE_GAIN = 1.005
_POWER_ITERATIONS = 40
_EMBEDDED_PER_ATOM = (
    '[radio] estimates = "per-atom" with real layers: embedded streams stay covert, but their certified '
    'rates rest on the model of the stack and on the radii that you state; "measured" needs neither'
)


def config_warnings(config: Config) -> list[str]:
    """Settings under which the certificate may not describe what happens on air."""
    radio, found = config.radio, []
    if empty := empty_warning(config):
        found.append(empty)
    if radio.secret_key is None and not (is_local(radio.csi) and is_local(radio.plans)):
        found.append(
            "[radio] allow_insecure = true: anyone on the network can steer covert beams or see when "
            "they are on; `isaccd keys` makes CURVE keys"
        )
    if pooling := pooling_warning(config, config.control.method):
        found.append(pooling)
    if config.all_simulated or config.measured:
        return found
    if config.embedded:
        return [*found, _EMBEDDED_PER_ATOM]
    found.append(
        '[radio] estimates = "per-atom" with real layers: the margins rest on the model of the stack and on '
        'the radii that you state; estimates = "measured" needs neither'
    )
    if config.uncertainty.drift_per_s < _SLOW_DRIFT_PER_S:
        found.append(
            f"[uncertainty] drift_per_s = {config.uncertainty.drift_per_s:g} with real layers: the margins "
            "assume that people all but stand still. Among reflections, a walker at 1 m/s needs about "
            f"{_DRIFT_PER_WAVELENGTH / config.geometry().wavelength_m:.0f} at this carrier"
        )
    if radio.bandwidth_hz is None or radio.bandwidth_hz > _NARROW_HZ:
        width = "is not set" if radio.bandwidth_hz is None else f"is {quantity(radio.bandwidth_hz, 'Hz')}"
        found.append(
            f"[radio] bandwidth_hz {width}, and per-atom estimates hold at the carrier alone: among "
            f"reflections, the margins fail over a band wider than about {quantity(_NARROW_HZ, 'Hz')}"
        )
    if config.radio.channel_convention == "paper":
        found.append(
            '[radio] channel_convention = "paper" with real layers: radios and VNAs see exp(-jkr), and '
            'with the wrong sign no margin holds; set "physical" unless the radio converts'
        )
    if config.calibration is None:
        found.append(
            "no calibration with real layers: the margins rest on the ideal model; "
            "run `isaccd calibrate stack` and set [surface] calibration"
        )
    elif config.calibration.fit is None:
        found.append(
            "the calibration has no over-the-air fit: the margins rest on the ideal model of the stack; "
            "run `isaccd calibrate stack`"
        )
    return found


def estimate_warnings(config: Config, has_tracks: bool, subbands: int | None) -> list[str]:
    """What only the radio's messages show. `subbands` is None for a per-atom estimate."""
    found, bandwidth_hz = [], config.bandwidth_hz
    if config.all_simulated:
        return found
    if has_tracks and not config.embedded and config.uncertainty.track_multipath_db is None:
        found.append(
            "wardens come as tracks, and [uncertainty] track_multipath_db is not set: their reflections are "
            "in no radius, though those are typically 8 dB under the direct path; set it, or send echoes"
        )
    if subbands == 1 and bandwidth_hz > _NARROW_HZ:
        promises = "certified rates" if config.embedded else "margins"
        found.append(
            f"one subband stands for a wide band of {quantity(bandwidth_hz, 'Hz')}: nothing shows how the "
            f"channels change across it, so among reflections the {promises} fail; measure more subbands"
        )
    return found


def pooling_warning(config: Config, method: str) -> str | None:
    """The paper's methods know only wardens who listen alone."""
    if method == REALTIME or config.embedded or not config.service.wardens_pool:
        return None
    return (
        f'[service] wardens_pool = true, but method "{method}" does not design for it: the certificate '
        f'refuses its plans wherever pooling would break them, so it may find none; use "{REALTIME}"'
    )


def empty_warning(config: Config) -> str | None:
    """A file that a full disk or a failed copy left empty is valid, and controls nothing."""
    if config.source == Config.source or replace(config, source=Config.source) != Config():
        return None
    return (
        f"{config.source} is empty, or sets only defaults: this is the paper's system, with simulated layers"
    )


def passivity_note(stack: Stack) -> str | None:
    """Say so if a layer of the model creates power, as the paper's does at a quarter-wave gap."""
    distinct = {id(omega): omega for omega in stack.between}  # equal gaps share one matrix
    gain = max(map(_spectral_norm, distinct.values()), default=0.0)
    if gain <= _PASSIVE_GAIN:
        return None
    return (
        f"the model is not passive: propagation between layers has a gain of up to {gain:.2f}, "
        'so sensing SINRs are optimistic; [surface] propagation = "passive" or measured matrices replace it'
    )


def _spectral_norm(matrix: Complex) -> float:
    """By power iteration: a full SVD of a large layer takes seconds."""
    vector = np.random.default_rng(0).standard_normal(len(matrix)).astype(np.complex128)
    for _ in range(_POWER_ITERATIONS):
        vector = (matrix @ vector).conj() @ matrix
        vector = vector.conj() / (np.linalg.norm(vector) or 1.0)
    return float(np.linalg.norm(matrix @ vector))
