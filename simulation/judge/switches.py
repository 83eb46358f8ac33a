"""How often wardens who know their true channels err about the moments when covert streams went off."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...model import Service
from ...sdr.arrays import Complex, Real
from .hypotheses import Hypotheses, error_rate
from .truth import LONG_LISTENING

ANY_RECEIVER = "the best possible receiver"


class Switch(NamedTuple):
    """Covert streams going off: what was sent on either side, and who heard it through which true channels.

    wardens: (F, Q, Nt). listeners: each stronger warden's (F, antennas, Nt), by name.
    Artificial noise that changed at the switch gives the streams away just as a leak does.
    """

    sent: Hypotheses
    wardens: Complex
    listeners: Mapping[str, Complex]


class ErrorRates(NamedTuple):
    """False alarms plus misses, after listening for `warden_samples` and for LONG_LISTENING times as long."""

    brief: float
    long: float


def error_rates(
    switches: Sequence[Switch], service: Service, blocks: int, rng: np.random.Generator
) -> dict[str, ErrorRates]:
    """Of each warden and each stronger warden, over about `blocks` with streams on and as many off."""
    each = math.ceil(blocks / len(switches))
    found: dict[str, list[list[float]]] = {}
    for switch in switches:
        for name, excess in _excesses(switch, service.warden_noise_w).items():
            durations = service.warden_samples, LONG_LISTENING * service.warden_samples
            found.setdefault(name, []).append([error_rate(excess, n, each, rng) for n in durations])
    return {name: ErrorRates(*np.mean(rates, axis=0).tolist()) for name, rates in found.items()}


def warden_name(index: int) -> str:
    return f"warden {index + 1}"


def _excesses(switch: Switch, noise_w: float) -> dict[str, Real]:
    wardens = {warden_name(q): switch.wardens[:, q : q + 1] for q in range(switch.wardens.shape[1])}
    heard = {
        name: switch.sent.through(rows, noise_w) for name, rows in (wardens | dict(switch.listeners)).items()
    }
    heard[ANY_RECEIVER] = switch.sent.at_the_best_receiver()
    return {name: hypotheses.excess() for name, hypotheses in heard.items()}
