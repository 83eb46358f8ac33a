"""What can go wrong with the radio and the clocks. Each drill returns once they are in order again."""

import time
from functools import partial
from random import Random

from .stand import Stand


def restarts(stand: Stand, moment: str, rng: Random) -> None:
    radio = stand.radio
    down_s = rng.choice([0.02, 0.1, 0.4])
    sent = radio.sent
    stand.at(moment, partial(radio.restart, down_s))
    stand.wait("the radio to send again", lambda: radio.sent is not sent and radio.sent)


def floods(stand: Stand, moment: str, rng: Random) -> None:
    stand.at(moment, partial(stand.radio.flood, rng.choice([300, 3000]), rng.random() < 0.7))
    sent = stand.radio.estimates
    stand.wait("the flood to end", lambda: stand.radio.estimates > sent + 1)


def never_acknowledges(stand: Stand, _moment: str, _rng: Random) -> None:
    """Service has to return with the fault still there."""
    stand.radio.acknowledge = False
    stand.at("muting", lambda: None)
    stand.await_service()
    stand.radio.acknowledge = True


def misses_the_hold(stand: Stand, _moment: str, _rng: Random) -> None:
    """It sends covert streams to the end of its lease, and the latch has to wait for that."""
    stand.at("staging", partial(setattr, stand.radio, "deaf", True))
    stand.within(1.0, partial(stand.latched_since, time.monotonic()))
    stand.radio.deaf = False


def wrong_clock(stand: Stand, moment: str, rng: Random) -> None:
    right_s = stand.radio.clock_offset_s
    stand.at(moment, partial(setattr, stand.radio, "clock_offset_s", right_s + _step_s(rng)))
    time.sleep(rng.uniform(0.1, 0.4))
    stand.radio.clock_offset_s = right_s


def wall_clock_step(stand: Stand, moment: str, rng: Random) -> None:
    """The step stays. The radio's clock follows at once on the same host, and later on another."""
    offset_s = _step_s(rng)
    lag_s = rng.choice([0.0, 0.1, 0.4])

    def step() -> None:
        stand.fork_server.clock_offset_s = offset_s
        if not lag_s:
            stand.radio.clock_offset_s = offset_s

    stand.at(moment, step)
    time.sleep(lag_s)
    stand.radio.clock_offset_s = offset_s


def _step_s(rng: Random) -> float:
    return rng.choice([-1, 1]) * rng.choice([0.008, 0.1, 1.0, 3600.0])
