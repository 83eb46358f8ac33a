"""What can happen to a board or its cable. Each drill returns once the board answers again."""

import time
from functools import partial
from random import Random

import numpy as np

from ....drivers.simulated.board_line import Noise
from .stand import Stand


def _duration_s(rng: Random) -> float:
    """On either side of link_timeout_ms, so that some faults are ridden out and some are not."""
    return rng.uniform(0.02, 0.3)


def noisy_line(noise: Noise, stand: Stand, moment: str, rng: Random) -> None:
    board = rng.choice(stand.boards)
    rate = rng.choice([0.1, 0.5, 1.0] if noise == "drip" else [0.005, 0.03, 0.3])
    directions = rng.choice([(True, True), (True, False), (False, True)])
    stand.at(moment, partial(board.disturb, noise, rate, *directions))
    time.sleep(_duration_s(rng))
    board.disturb(None)


def stalled(stand: Stand, moment: str, rng: Random) -> None:
    board = rng.choice(stand.boards)
    stand.at(moment, partial(board.stall, 60))
    time.sleep(_duration_s(rng))
    board.stall(0)


def unplugged(stand: Stand, moment: str, rng: Random) -> None:
    board = rng.choice(stand.boards)
    powered_by_usb = rng.random() < 0.5

    def pull() -> None:
        board.unplug()
        if powered_by_usb:
            board.reboot()

    stand.at(moment, pull)
    time.sleep(_duration_s(rng))
    board.plug()


def renamed(stand: Stand, moment: str, rng: Random) -> None:
    """The board comes back while the daemon still holds the old device, and so under another name."""
    stand.at(moment, rng.choice(stand.boards).plug)


def swapped(stand: Stand, moment: str, rng: Random) -> None:
    first, second = rng.sample(stand.boards, 2)

    def swap() -> None:
        ports = first.port, second.port
        first.unplug()
        second.unplug()
        first.plug(ports[1])
        second.plug(ports[0])

    stand.at(moment, swap)
    time.sleep(0.1 + _duration_s(rng))
    swap()


def rebooting(stand: Stand, moment: str, rng: Random) -> None:
    board = rng.choice(stand.boards)
    deaf_s = rng.choice([0.0, _duration_s(rng), 0.5])
    stand.at(moment, partial(board.reboot, deaf_s))
    time.sleep(deaf_s)


def overwritten(stand: Stand, moment: str, rng: Random) -> None:
    board = rng.choice(stand.boards)
    codes = np.array([rng.randrange(board.spec.states) for _ in board.codes], np.uint16)
    stand.at(moment, partial(board.overwrite, codes))


def deaf_after_opening(stand: Stand, moment: str, rng: Random) -> None:
    board = rng.choice(stand.boards)
    deaf_s = rng.uniform(0.5, 2.5)
    board.deaf_after_open_s = deaf_s
    opens = board.opens
    stand.at(moment, board.plug)
    stand.wait("the port to be opened again", lambda: board.opens > opens)
    board.deaf_after_open_s = None
    time.sleep(deaf_s)
