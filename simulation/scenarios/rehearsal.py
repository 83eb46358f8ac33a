"""The daemon's own control loop on a simulated clock, so that a long run takes little time and no luck.

Only the sockets, the boards and the work beside the loop are simulated. The radio is simulated at the
level of channels, or else it is the real OFDM radio, whose samples go through the simulated air.
"""

import math
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, cast

from structlog.testing import capture_logs

from ...daemon.config import Config
from ...daemon.loop.controller import Controller
from ...daemon.loop.setup import Setup
from ...daemon.loop.sources import LoopParts, Source
from ...daemon.reporting.monitor import Monitor
from ...drivers.radio.values import Fields
from ...model import Band, Pattern, Stack
from ...optimizer.realtime import warm_up
from ..channel.world import World
from ..hardware.airing import Airing
from ..hardware.pilots import Pilots
from ..hardware.radio import STEADY, ChannelRadio, Timing
from ..judge.airings import states_for
from ..runtime.boards import SimulatedBank
from ..runtime.clock import SimulatedClock
from ..runtime.host import SimulatedHost
from ..runtime.wires import LINK_S, Wires

Change = Callable[["Rehearsal"], object]
_PROGRESS_EVERY_S = 0.25


@dataclass
class Rehearsal:
    """One run. `world` and `true_stack` may be replaced by the calls given to `run`.

    varies, timing: of the radio's measurements. The first is short for `Timing(varies=True)`.
    setup, source: what a baseline puts in the place of the config's own. Only a simulation can.
    After it:
    airings: each stretch of covert streams. plans: (time, fields) of every plan that the radio got.
    bands: the balls that each covert plan was certified for, by its seq.
    history: (time, world, true pattern) at every change of either. events: the daemon's log.
    """

    config: Config
    world: World
    true_stack: Stack
    pilots: Pilots
    rate_hz: float
    seed: int = 0
    varies: bool = False
    timing: Timing = STEADY
    setup: Setup | None = None
    source: Callable[[Setup, LoopParts], Source] | None = None
    airings: list[Airing] = field(default_factory=list)
    plans: list[tuple[float, Fields]] = field(default_factory=list)
    bands: dict[int, Band] = field(default_factory=dict)
    history: list[tuple[float, World, Pattern]] = field(default_factory=list)
    events: list[dict[str, Any]] = field(default_factory=list)

    def run(
        self,
        seconds: float,
        changes: dict[float, Change] | None = None,
        progress: Callable[[float], None] = lambda _: None,
    ) -> None:
        """progress: is told the simulated time now and then."""
        warm_up()
        setup = self.setup or Setup.of(self.config)
        clock = SimulatedClock()
        host = SimulatedHost(
            clock, time.perf_counter if setup.config.method().own_process else time.thread_time
        )

        def note_truth() -> None:
            since = clock.monotonic() if self.history else -math.inf
            pattern = self.true_stack.pattern(states_for(self.true_stack, bank.codes))
            self.history.append((since, self.world, pattern))

        def make(change: Change) -> None:
            change(self)
            note_truth()

        def report() -> None:
            progress(clock.monotonic())
            clock.call_in(_PROGRESS_EVERY_S, report)

        bank = SimulatedBank(clock, self.true_stack.shape, note_truth)
        wires = Wires(clock, self.config.estimate_format(), lambda: bool(bank.unread or host.mailbox.due))
        wires.on_plan.append(lambda plan: self._note_plan(clock.monotonic(), plan))
        with clock.aside():
            note_truth()
        clock.call_at(0.0, report)
        for at, change in (changes or {}).items():
            clock.call_at(at, partial(make, change))

        with capture_logs() as logged, self._radio(clock, wires):
            self.monitor = Monitor(setup.config, None, host)
            self.controller = Controller(
                setup, cast(Any, wires), cast(Any, bank), host.mailbox, self.monitor, 0.0, host, self.source
            )

            def note(now: float) -> None:
                self.events += [{**event, "at": now} for event in logged]
                logged.clear()
                if (plan := self.monitor.plan) is not None and plan.covert:
                    self.bands[self.controller.safety.seq] = plan.band

            self.controller.run(lambda: clock.monotonic() >= seconds, note)
            clock.wait(2 * LINK_S)

    def truth_at(self, at: float) -> tuple[World, Pattern]:
        return self.history[bisect_right(self.history, at, key=lambda entry: entry[0]) - 1][1:]

    def _note_plan(self, now: float, plan: Fields) -> None:
        if not self.plans or self.plans[-1][1]["seq"] != plan["seq"]:
            self.plans.append((now, plan))

    @contextmanager
    def _radio(self, clock: SimulatedClock, wires: Wires) -> Iterator[None]:
        """Keeps a radio on the wires, which fills `airings`. This one takes no time."""
        with clock.aside():
            radio = ChannelRadio(
                wires.client,
                clock,
                self.world,
                self.rate_hz,
                seed=self.seed,
                pilots=self.pilots,
                latched=lambda: self.truth_at(clock.monotonic())[1],
                timing=self.timing._replace(varies=True) if self.varies else self.timing,
            )
        radio.on_airing.append(self.airings.append)
        alarm_at = math.nan

        def turn(*_plan: Fields) -> None:
            nonlocal alarm_at
            radio.world = self.truth_at(clock.monotonic())[0]
            radio.turn()
            if radio.due_at != alarm_at:
                alarm_at = radio.due_at
                clock.call_at(alarm_at, turn)

        wires.on_plan.append(turn)
        clock.call_at(0.0, turn)
        with closing(radio):
            yield
