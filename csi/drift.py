"""Following the measured channels over time: where each will be, how surely, and for how long.

`following` does the work. Here are its arrays, and its findings in words. Time is an argument.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, ndtri

from ..kernels.arrays import Real
from ..model.band import BandArrays
from ..protocol.timing import longest_step_s
from .following import (
    AFTER_A_GAP,
    CHANGED,
    NOW,
    RETURNED,
    STALE,
    ChannelHistory,
    FollowInputs,
    FollowResult,
    follow,
)
from .links import VARIANCE
from .measured import Measured
from .pace import USUAL, Pace, Waiting

_FIELDS = ("users", "echoes", "wardens")


class DriftSettings(NamedTuple):
    """What the config says."""

    lease_s: float
    wavelength_m: float
    confidence: float
    bandwidth_hz: float


class Prediction(NamedTuple):
    """What the measurements so far say about the next plan. Shares are of a channel's norm.

    known: whether they bound the channels for its whole validity.
    change: what has suddenly changed, if anything.
    widening: the factor that the outcomes of earlier balls have put on the radii.
    fastest: the party that moves most. speed: by what share per second.
    drift: the largest share by which a channel may move away from its ball's centre during `validity_s`.
    forecast: whether those centres rest on a forecast.
    behind: a solve that failed has kept the daemon from the measurements before this one. Solving for it
        would fail too, as the gap widens its balls, and would keep the daemon from the next.
    gain_step_db: the rms step in a user's common gain, where that far exceeds the change of its direction.
    provisional: the channels have not yet been watched for long enough for a plan to last until the next.
    stale: whose channel comes from an old buffer, if anyone's. That measurement was not followed.
    """

    known: bool
    change: str
    validity_s: float
    widening: float
    fastest: str
    speed: float
    drift: float
    forecast: bool = False
    behind: bool = False
    gain_step_db: float = 0.0
    provisional: bool = False
    stale: str = ""


class Drift:
    """After `follow`, for `balls.band_of`:

    balls: the channels with their radii. exact: the measurement with none, until the next overwrites it.
    doubtful_echo: the first whose direction is mostly unknown, or −1.
    before: the last measurement, if the newest has broken away from it.
    """

    balls: BandArrays
    exact: BandArrays

    def __init__(self, waiting: Waiting = USUAL) -> None:
        self.pace = Pace(waiting)
        self.before: Measured | None = None
        self.doubtful_echo = -1
        self._newest: Measured | None = None
        self._newest_at = -math.inf
        self._watching = False
        self._confidence = math.nan
        self._prediction = Prediction(False, "", 0.0, 1.0, "", 0.0, 0.0)
        self._history = ChannelHistory.fresh(0, 0, 0)

    @property
    def travel(self) -> float:
        """How far the fastest channel has surely moved in all, as a share of its norm."""
        return self._history.state["travel"].item()

    @property
    def variances(self) -> Real:
        """(P, F): of the noise in the newest measurement's links."""
        samples, subbands = self._history.samples, len(self.exact.h)
        by_subband = samples.figures[NOW, :, :, VARIANCE].reshape(len(self._history.fits), -1)[:, :subbands]
        return by_subband * samples.norms[NOW, :, None] ** 2

    def new_pattern(self) -> None:
        self._watching = False
        self._history.state["earlier"] = 0

    def follow(
        self,
        measured: Measured,
        at: float,
        terms: DriftSettings,
        alone: bool = False,
        assumed_drift: float = 0.0,
    ) -> Prediction:
        """Take in the measurement that began at this time. If `alone`, no other one enters its balls."""
        last, pace = self._newest, self.pace
        at = max(float(at), self._newest_at)  # a clock that steps back shows no speed
        behind = pace.measured(at - self._newest_at if self._watching else None)
        reshaped = last is None or last.sizes != measured.sizes
        if reshaped:
            self._make_room(measured)
        if reshaped or terms.confidence != self._confidence:
            self._set_confidence(terms.confidence)
        step_s, shortest_s = max(pace.step_s, 1e-6), pace.shortest_validity_s
        inputs = FollowInputs(
            at,
            float(terms.lease_s),
            self._confidence,
            self._normal,
            float(terms.bandwidth_hz),
            step_s,
            shortest_s,
            pace.waiting.outlasts,
            step_s <= longest_step_s(terms.wavelength_m),
            alone,
            float(assumed_drift),
        )
        self.balls, old = self._empty_like(self.exact), measured if reshaped or last is None else last
        fields, stuck, self.doubtful_echo = follow(
            measured.arrays, old.arrays, inputs, self._history, self.exact, self.balls
        )

        found = FollowResult._make(fields)
        broke_away = found.event in (CHANGED, RETURNED) or (reshaped and self._watching)
        self.before, self._newest, self._newest_at = last if broke_away else None, measured, at
        self._watching = found.event != STALE or (self._watching and not reshaped)
        if found.event > RETURNED:
            change = "the parties or the subbands have changed" if broke_away else ""
            if found.event == CHANGED:
                change = f"the channel of {self._names[found.party]} has suddenly changed by {found.size:.1%}"
            return self._prediction._replace(
                known=False,
                change=change,
                validity_s=terms.lease_s,
                forecast=False,
                behind=behind and found.event == AFTER_A_GAP,
                stale=self._stale(stuck) if found.event == STALE else "",
            )
        self._prediction = Prediction(
            known=found.watched_s >= found.validity_s > pace.latency_s,
            change="",
            validity_s=found.validity_s,
            widening=found.widening,
            fastest=self._names[found.party] if self._names else "",
            speed=found.size,
            drift=found.drift,
            forecast=found.forecast,
            behind=behind,
            gain_step_db=20 / math.log(10) * found.gain_step,
            provisional=found.validity_s < min(shortest_s, found.wanted_s),
        )
        return self._prediction

    def _stale(self, stuck: int) -> str:
        names = [name for name, stale in zip(self._names, self._history.fits["stale"], strict=False) if stale]
        party, antenna = divmod(stuck // len(_FIELDS), len(self.exact.tx))
        return (
            ", ".join(names)
            or f"antenna {antenna + 1} of party {party + 1} in {_FIELDS[stuck % len(_FIELDS)]}"
        )

    def _make_room(self, measured: Measured) -> None:
        subbands, users, references, echoes, rx, tx = measured.sizes
        counts, travel = [users, references, echoes, echoes], self.travel
        self._history = ChannelHistory.fresh(subbands, sum(counts), max(tx, rx))
        self._history.state["travel"] = travel
        for name, values in (
            ("dimensions", [tx, tx, tx - 1, rx]),
            ("scale_free", [0, 0, 1, 0]),
            ("harmful", [-1, 1, -1, -1]),
        ):
            self._history.fits[name] = np.repeat(values, counts)
        wardens = references or echoes
        self._names = [f"user {k + 1}" for k in range(users)] + [f"warden {q + 1}" for q in range(wardens)]
        shapes = (users, tx), (wardens, tx), (echoes, 1, rx), (echoes, 1, tx)
        h, a, left, right = (np.zeros((subbands, *shape), complex) for shape in shapes)
        feeds = np.eye(tx, dtype=complex), np.eye(rx, dtype=complex)
        radii = (np.zeros((subbands, count)) for count in (users, wardens, echoes))
        right = right if references else a[:, :, None]
        self.exact = BandArrays._make([*feeds, h, a, left, right, np.ones(echoes, complex), *radii, False])
        self._reference_receivers = references > 0

    def _empty_like(self, band: BandArrays) -> BandArrays:
        """Each plan keeps its own balls."""
        empty, (tx, rx, h, a, left, right, alpha, h_radius, a_radius, echo_radius, _) = np.empty_like, band
        a = empty(a)
        right = empty(right) if self._reference_receivers else a[:, :, None]
        return BandArrays(
            tx,
            rx,
            empty(h),
            a,
            empty(left),
            right,
            alpha,
            empty(h_radius),
            empty(a_radius),
            empty(echo_radius),
            False,
        )

    def _set_confidence(self, confidence: float) -> None:
        shapes = np.maximum(self._history.fits["dimensions"], 1)
        self._history.fits["gamma"] = gammainccinv(shapes, 1 - confidence) / shapes
        self._confidence, self._normal = float(confidence), float(ndtri(confidence))
