"""Taking over a config's radio link and layers while its daemon is stopped."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from ...calibration.sounding.exchange import SoundingExchange, Waits
from ...daemon.config import Config
from ...daemon.service.state_dir import StateDir, default_folder
from ...drivers.gate import Gate
from ...drivers.layers.bank import LayerBank
from ...drivers.layers.spec import real_ports
from ...drivers.radio.link import RadioLink
from ...model import Stack
from ...wording import counted
from ..terminal import say

# How long to wait for the radio's answer, and how many samples of each pattern to ask it for.
TIMEOUT_S = 10.0
SAMPLES = 4
_PROGRESS_INTERVAL_S = 2.0


@contextmanager
def open_exchange(config: Config, stack: Stack, timeout_s: float) -> Iterator[SoundingExchange]:
    """The daemon's lock is held throughout, so that none is running and none can start."""
    specs, settings, control = config.layer_specs(stack), config.link_settings(), config.control
    with ExitStack() as parts:
        state = parts.enter_context(
            closing(StateDir(config.daemon.state_dir or default_folder(settings.plans)))
        )
        gate = parts.enter_context(closing(Gate(real_ports(specs), settings)))
        gate.wait(say)
        link = parts.enter_context(closing(RadioLink(settings, config.estimate_format())))
        # The layers' threads signal it, so that the exchange can wait for them and for the radio at once.
        wakeup = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        parts.callback(os.close, wakeup)
        bank = parts.enter_context(closing(LayerBank(specs, lambda: os.eventfd_write(wakeup, 1), gate)))
        lease_s = max(config.lease_s, state.inherited_lease_s, gate.inherited_lease_s)
        waits = Waits(
            lease_s=lease_s + control.expiry_guard_ms / 1000,
            guard_s=control.guard_ms / 1000,
            settle_s=config.surface.settle_ms / 1000,
            timeout_s=timeout_s,
        )
        yield SoundingExchange(link, bank, wakeup, waits, say)


class SoundingProgress:
    """Says how far a run is every few seconds, in lines that suit a terminal and a log alike."""

    def __init__(self, done: int, total: int) -> None:
        self._first, self._total, self._started = done, total, time.monotonic()
        self._said_at = self._started

    def note(self, done: int) -> bool:
        """Return whether a line was due."""
        now = time.monotonic()
        if done < self._total and now - self._said_at < _PROGRESS_INTERVAL_S:
            return False
        self._said_at = now
        left_s = (now - self._started) * (self._total - done) / (done - self._first)
        to_go = f", {left_s:.0f} s to go" if left_s else ""
        say(f"measured {done} of {counted(self._total, 'pattern')}{to_go}")
        return True
