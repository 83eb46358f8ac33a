"""Turning the OFDM radio's streams off and on in each way that they can be, while stronger wardens listen.

New plans and patterns are audible whether or not there are streams. So each way has a control which
makes sure that only the streams could tell the two frames of a pair apart.
"""

import signal
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import partial
from typing import NamedTuple

import numpy as np

from ....daemon.service.control_socket import request
from ....model import RunError
from ....sdr.ofdm.radio import SentFrame
from ...judge.listening import HeardFrame, Listening
from ..demo.bench import scheme_keys
from .bench import YardBench

# The daemon has so many frames' time to act on `hold` or `resume`, or the pair is given up.
_FRAMES_TO_ANSWER = 8
_PATIENCE_S = 90.0
_FRAMES_PER_S = 100
# Where no lease is meant to end, it outlasts the pauses of a busy host.
_LONG_LEASE_MS = 2000


class _Frame(NamedTuple):
    sent: SentFrame
    heard: HeardFrame


# A way of switching is a generator that is sent each frame as it leaves. It runs on the radio's thread,
# so what it does between two frames comes before the second is built.
_Steps = Generator[None, _Frame, None]


def bench_for(way: str, embedded: bool, seed: int = 0) -> YardBench:
    """The demo's yard, with a radio that sends frames as fast as the simulator can carry them."""
    lease = {} if way == "lease" else {"control": {"lease_ms": _LONG_LEASE_MS}}
    return YardBench(
        {**scheme_keys(embedded), **lease}, {"frames_per_s": _FRAMES_PER_S}, seed, {"version": 2}
    )


class Switching:
    """Runs the radio on a bench whose daemon is ready. Use one for each way.

    listening: has the pairs so far. switches: how often streams went off or on between paired frames.
    """

    def __init__(self, bench: YardBench, seed: int = 0) -> None:
        bench.site.air.listeners = True
        self.listening = Listening(bench.site.air, bench.radio_settings.frame)
        self.switches = 0
        self._bench = bench
        self._rng = np.random.default_rng(seed)
        self._radio = bench.open_radio()
        self._floods = bench.floods(self._radio)
        self._queues_empty = False
        self._compared_at = time.monotonic()

    def listen(self, way: str, pairs: int) -> None:
        """Go on until the wardens have heard at least so many pairs. way: one of WAYS."""

        def is_over() -> bool:
            if time.monotonic() > self._compared_at + _PATIENCE_S:
                raise RunError(f"no pair of frames could be made by {way} in {_PATIENCE_S:g} s")
            return self.listening.pairs >= pairs

        def on_frame(sent: SentFrame) -> None:
            assert self._bench.site.last is not None
            steps.send(_Frame(sent, HeardFrame(sent.plan, self._bench.site.last)))
            for flood in self._floods:
                (flood.withdraw if self._queues_empty else flood.top_up)()

        with closing(WAYS[way](self)) as steps:
            next(steps)
            self._radio.on_frame.append(on_frame)
            self._bench.run_radio(self._radio, is_over)

    def _by_a_coin(self) -> _Steps:
        """Of two frames in a row, a coin picks the one in which the radio leaves its streams out."""
        while True:
            pair = {}
            for streams_on in self._random_order():
                self._radio.streams_wanted = partial(bool, streams_on)
                pair[streams_on] = yield
            if all(frame.sent.permitted for frame in pair.values()):
                self._compare([pair[True]], [pair[False]])

    def _by_empty_queues(self) -> _Steps:
        """A coin picks whether the queues are full or empty first. The streams stay on throughout.

        Each frame of the pair is the first in which all users have data, or none has, not even to send again.
        """
        while True:
            pair = {}
            for full in self._random_order():
                self._queues_empty = not full
                for _ in range(_FRAMES_TO_ANSWER):
                    frame = yield
                    if frame.sent.has_streams and all(bool(data) == full for data in frame.sent.packets):
                        pair[full] = frame
                        break
            if len(pair) == 2 and len({frame.sent.plan["pattern_id"] for frame in pair.values()}) == 1:
                self._compare([pair[True]], [pair[False]])

    def _by_a_leases_end(self) -> _Steps:
        """The daemon is frozen, so the radio ends the streams by itself.

        One plan and one pattern then hold on both sides of the switch, and the order cannot matter. The
        last frame before it is paired with the first after it, and so on outwards.
        """
        assert self._bench.daemon is not None
        process = self._bench.daemon.process
        while True:
            if not (yield).sent.permitted:
                continue
            process.send_signal(signal.SIGSTOP)
            try:
                # A plan that was already on its way comes before the next frame, or spoils this attempt.
                before, frame = [], (yield)
                seq = frame.sent.plan["seq"]
                while frame.sent.permitted:
                    before.append(frame)
                    frame = yield
                after = [frame]
                while len(after) < len(before):
                    after.append((yield))
            finally:
                process.send_signal(signal.SIGCONT)
            if before and after[-1].sent.plan["seq"] == seq:
                self._compare(before[::-1], after)

    def _by_a_hold(self) -> _Steps:
        """`isaccd hold` and `isaccd resume`, with a coin for which of them comes first. Planning goes on.

        A pair begins only after a frame with streams, and ends under the same latch. Otherwise the frames
        whose R was still planned for the last pattern would all be among those without streams.
        """
        frame = None
        try:
            while True:
                while frame is None or not frame.sent.permitted:
                    frame = yield from self._commanded(streams_on=True)
                latch = frame.sent.plan["pattern_id"]
                pair = {}
                for streams_on in self._random_order():
                    frame = yield from self._commanded(streams_on)
                    if frame and frame.sent.plan.get("pattern_id") == latch:
                        pair[streams_on] = frame
                if len(pair) == 2:
                    self._compare([pair[True]], [pair[False]])
        finally:
            request(self._bench.config_path, {"command": "resume"})

    def _commanded(self, streams_on: bool) -> Generator[None, _Frame, _Frame | None]:
        """The first frame that obeys the command, if one does so soon."""
        request(self._bench.config_path, {"command": "resume" if streams_on else "hold"})
        for _ in range(_FRAMES_TO_ANSWER):
            frame = yield
            if frame.sent.permitted == streams_on == frame.sent.plan.get("covert"):
                return frame if "R0" in frame.sent.plan else None
        return None

    def _random_order(self) -> list[bool]:
        return self._rng.permutation([True, False]).tolist()

    def _compare(self, with_streams: Sequence[_Frame], without: Sequence[_Frame]) -> None:
        before = self.listening.pairs
        for on, off in zip(with_streams, without, strict=True):
            self.listening.compare(on.heard, off.heard)
        if self.listening.pairs > before:
            self.switches += 1
            self._compared_at = time.monotonic()


WAYS: dict[str, Callable[[Switching], _Steps]] = {
    "coin": Switching._by_a_coin,
    "queue": Switching._by_empty_queues,
    "lease": Switching._by_a_leases_end,
    "hold": Switching._by_a_hold,
}
