"""Setting a device's chains from the config, and reading each setting back.

A driver takes the nearest value that it can do, and says nothing. So nothing is believed until it is read.
"""

import logging
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from .settings import Settings

log = logging.getLogger(__name__)

_TUNING_TOLERANCE = 1e-6
# Gains come in steps of up to 1 dB.
_GAIN_TOLERANCE_DB = 0.51
# With the two sides' carriers further apart, the leak turns by more than the radar follows within a dwell.
_SAME_CARRIER_HZ = 0.05
_LOCK_TIMEOUT_S = 2.0
_LOCK_CHECK_S = 0.02


class Misconfigured(RuntimeError):
    """The device is not as the config says. Drivers raise a RuntimeError too."""


class Wanted(NamedTuple):
    """For one side's chains. gain_key, antenna_key: the config's names, for messages."""

    side: str
    chains: int
    gain_key: str
    gain_db: float
    antenna_key: str = ""
    antenna: str = ""


class DeviceChains(Protocol):
    """The transmit or the receive side of a device, under either driver. Chains count from 0."""

    def tune(self, chain: int, rate_hz: float, carrier_hz: float, gain_db: float) -> None:
        """With any automatic gain control off."""
        ...

    def tuning(self, chain: int) -> tuple[float, float, float]:
        """The same three, as the device has them."""
        ...

    def select(self, chain: int, antenna: str) -> str:
        """Choose a port, and return the one that the device then has."""
        ...

    def is_locked(self, chain: int) -> bool:
        """Whether its oscillator is, or has no sensor that could tell."""
        ...


def tune_the_radio(transmit: DeviceChains, receive: DeviceChains, settings: Settings) -> None:
    """Raises `Misconfigured`."""
    radio, tx_antennas = settings.radio, settings.frame.tx_antennas
    sent = Wanted("transmit", tx_antennas, "tx_gain_db", radio.tx_gain_db, "tx_antenna", radio.tx_antenna)
    heard = Wanted(
        "receive", radio.rx_antennas, "rx_gain_db", radio.rx_gain_db, "rx_antenna", radio.rx_antenna
    )
    carriers_hz = tune([(transmit, sent), (receive, heard)], settings)
    if max(carriers_hz) - min(carriers_hz) > _SAME_CARRIER_HZ:
        log.warning(
            "the chains' carriers range from %.3f to %.3f Hz, so the leak will turn from frame to frame and "
            "pass for a target: choose a carrier_hz that all can tune alike",
            min(carriers_hz),
            max(carriers_hz),
        )


def tune(sides: Sequence[tuple[DeviceChains, Wanted]], settings: Settings) -> list[float]:
    """Returns every chain's carrier. All are set before any is read, since chains share clocks."""
    rate_hz, carrier_hz = settings.frame.sample_rate_hz, settings.radio.carrier_hz
    every = [(chains, wanted, chain) for chains, wanted in sides for chain in range(wanted.chains)]
    for chains, wanted, chain in every:
        chains.tune(chain, rate_hz, carrier_hz, wanted.gain_db)
    carriers_hz = []
    for chains, wanted, chain in every:
        name = f"{wanted.side} chain {chain + 1}"
        if wanted.antenna:
            expect(name, wanted.antenna_key, wanted.antenna, chains.select(chain, wanted.antenna))
        true_rate_hz, true_carrier_hz, true_gain_db = chains.tuning(chain)
        for key, asked, got, tolerance in (
            ("sample_rate_hz", rate_hz, true_rate_hz, _TUNING_TOLERANCE * rate_hz),
            ("carrier_hz", carrier_hz, true_carrier_hz, _TUNING_TOLERANCE * carrier_hz),
            (wanted.gain_key, wanted.gain_db, true_gain_db, _GAIN_TOLERANCE_DB),
        ):
            if not abs(got - asked) <= tolerance:
                raise Misconfigured(f"{name} gives {got:.9g} for {key} = {asked:.9g}")
        await_lock(lambda: chains.is_locked(chain), f"the oscillator of {name}")  # noqa: B023
        carriers_hz.append(true_carrier_hz)
    return carriers_hz


def expect(subject: str, key: str, asked: str, got: str) -> None:
    """Raise `Misconfigured` unless a setting was read back as it was asked for."""
    if got != asked:
        raise Misconfigured(f"{subject} gives {got!r} for {key} = {asked!r}")


def await_lock(is_locked: Callable[[], bool], subject: str) -> None:
    """Wait for an oscillator or a clock to lock, or raise `Misconfigured`."""
    give_up_at = time.monotonic() + _LOCK_TIMEOUT_S
    while not is_locked():
        if time.monotonic() > give_up_at:
            raise Misconfigured(f"{subject} has not locked in {_LOCK_TIMEOUT_S:g} s: check its reference")
        time.sleep(_LOCK_CHECK_S)
