"""The stronger wardens on the OFDM radio's samples: every detector, at every one of their receivers."""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np

from ...model import Pattern
from ...sdr.arrays import Complex
from ...sdr.ofdm.frame import FrameFormat
from ..hardware.air import Air
from ..hardware.site import Aired
from . import truth
from .detectors import DetectorMemory, Payload, Readings, read_alone
from .hypotheses import Hypotheses
from .scores import Score, score


class WardenCapture(NamedTuple):
    """One frame at one receiver, with what a warden who knows the plan and its channel would expect."""

    payload: Payload
    expected: Hypotheses

    @property
    def surplus(self) -> Complex:
        """The covariance beyond what this frame's own plan explains, so a new plan does not show in it."""
        return self.payload.covariance - self.expected.off


class HeardFrame(NamedTuple):
    """A frame on air, with the plan that it was made from."""

    plan: truth.Fields
    aired: Aired


def capture(
    air: Air, frame: FrameFormat, sent: Hypotheses, channel: Complex, samples: Complex
) -> WardenCapture:
    """sent: by subband. channel: (subcarriers, antennas, Nt). samples: (antennas, a whole frame)."""
    by_subcarrier = sent.after(partial(np.repeat, repeats=frame.row_width, axis=0))
    return WardenCapture(
        Payload(frame.demodulate(samples[:, frame.payload_start :])),
        by_subcarrier.after(partial(air.covariance_heard, channel)),
    )


class Listening:
    """Compares frames in pairs. The `air` must have `listeners` on.

    The caller picks the pairs, and so provides the control: nothing but the streams may tell their two
    frames apart. An order that is drawn at random does that, and so does one plan for both.
    pairs: how many have been compared.
    """

    def __init__(self, air: Air, frame: FrameFormat) -> None:
        self._air = air
        self._frame = frame
        self._memories: dict[str, DetectorMemory] = defaultdict(DetectorMemory)
        self._differences: dict[str, list[Readings]] = defaultdict(list)
        self._pattern: Pattern | None = None
        self.pairs = 0

    def compare(self, on: HeardFrame, off: HeardFrame) -> None:
        """A pair is left out if the pattern changed within it, which is audible by design."""
        pattern = on.aired.pattern
        if not np.array_equal(pattern.G, off.aired.pattern.G):
            return
        if self._pattern is None or not np.array_equal(pattern.G, self._pattern.G):
            self._pattern = pattern
            for memory in self._memories.values():
                memory.forget_the_channel()
        self.pairs += 1
        with_streams, without = self._captures(on), self._captures(off)
        for name in with_streams:
            self._differences[name].append(
                _difference(with_streams[name], without[name], self._memories[name])
            )

    def scores(self) -> list[Score]:
        return score(self._differences)

    def _captures(self, heard: HeardFrame) -> dict[str, WardenCapture]:
        aired = heard.aired
        sent = truth.hypotheses(heard.plan)
        channels = self._air.listeners_channels(aired.pattern, aired.at, self._frame.offsets_hz)
        return {
            name: capture(self._air, self._frame, sent, channels[name], samples)
            for name, samples in aired.listeners.items()
        }


def _difference(on: WardenCapture, off: WardenCapture, memory: DetectorMemory) -> Readings:
    """Each detector's reading with streams less that without. Only then does the memory learn of the pair."""
    first, second = (read_alone(each.payload) | memory.read(each.payload) for each in (on, off))
    memory.learn(on.payload, off.payload)
    # These two are linear. A hold's plan has no beams, so both frames are weighed by the one that has.
    step = on.surplus - off.surplus
    knowing = {
        "likelihood ratio": on.expected.likelihood_ratio(step),
        "level of the streams": on.expected.stream_level(step),
    }
    return knowing | {name: first[name] - second[name] for name in first}
