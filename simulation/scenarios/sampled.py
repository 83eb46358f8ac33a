"""A rehearsal at the level of samples: the real OFDM radio and its receivers, through the simulated air."""

import logging
import re
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ... import sdr
from ...model import Pattern
from ...sdr.ofdm.radio import OfdmRadio, SentFrame
from ...sdr.settings import Settings
from ..hardware.air import Air
from ..hardware.airing import Airing, Frame, Sent
from ..hardware.site import Aired, SampledSite, SimulatedFrontEnd
from ..runtime.clock import SimulatedClock
from ..runtime.wires import Wires
from .rehearsal import Rehearsal


@dataclass(kw_only=True)
class SampledRehearsal(Rehearsal):
    """Its airings are frames. The radio is charged its processor time, and the air and the users are not.

    on_frame: each is called with every frame that has left, and with what became of it.
    After it: radio, the one that ran. warnings: those of its log and of the users', with their counts.
    """

    settings: Settings
    air: Air
    on_frame: list[Callable[[SentFrame, Aired], None]] = field(default_factory=list)
    warnings: Counter[str] = field(default_factory=Counter)

    @contextmanager
    def _radio(self, clock: SimulatedClock, wires: Wires) -> Iterator[None]:
        def latched(at: float) -> Pattern:
            self.air.world, pattern = self.truth_at(at)
            return pattern

        def note(sent: SentFrame) -> None:
            assert site.last is not None
            with clock.aside():
                self._note_frame(sent, site.last)
                for hook in self.on_frame:
                    hook(sent, site.last)

        with clock.aside():
            site = SampledSite(self.settings, self.air, latched, wires, clock.aside)
            front_end = SimulatedFrontEnd(site, self.settings.radio.lead_ms / 1e3, clock)
            self.radio = OfdmRadio(self.settings, front_end, links=wires)
        self.radio.on_frame.append(note)
        self._awaits_next_frame = False
        with (
            _counting(self.warnings),
            closing(site),
            closing(self.radio),
            clock.task(lambda: self.radio.run(threading.Event())),
        ):
            yield

    def _note_frame(self, sent: SentFrame, aired: Aired) -> None:
        """A frame stands for the time up to the next one."""
        if self._awaits_next_frame and (last := self.airings[-1]).frame is not None:
            self.airings[-1] = replace(last, frame=last.frame._replace(period_s=aired.at - last.start))
        self._awaits_next_frame = sent.permitted
        if not sent.permitted:
            return
        rates = [
            0.0 if heard is None or packet is None else float(np.log2(1 + heard.sinr(grid)).mean())
            for heard, grid, packet in zip(aired.receptions, sent.streams, sent.packets, strict=False)
        ]
        frame = self.settings.frame
        found = Frame(1 / self.settings.radio.frames_per_s, np.array(rates))
        end = aired.at + frame.samples / frame.sample_rate_hz
        self.airings.append(
            Airing(aired.at, end, sent.plan, Sent(aired.at, aired.at, {}, self.air.world), None, found)
        )


@contextmanager
def _counting(warnings: Counter[str]) -> Iterator[None]:
    """The radio's side logs through `logging`, whose last resort would print every warning."""

    class Counting(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            warnings[re.sub(r" \(\d+ more since .*\)$", "", record.getMessage())] += 1

    log, handler = logging.getLogger(sdr.__name__), Counting(logging.WARNING)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
