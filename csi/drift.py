"""Following the measured channels over time: where each will be, how surely, and for how long.

For each measurement, `Drift` fits the model of `fluctuation`, sets the plan's life, picks the centres that
leave the least open during that life, and scores the earlier balls for `coverage`. Time is an argument.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..protocol.timing import longest_step_s
from .centres import Located, Moment, extend_track, locate
from .coverage import Coverage
from .fluctuation import FIT, SUDDEN, refit, sudden_change
from .forecast import KEPT, LONGEST_LEAD, ORDER, Predictor
from .gates import EchoNoise, unknown_shares
from .links import Links, Parties
from .pace import USUAL, Pace, Waiting
from .radii import Spread, quantiles_for

# A plan's life is the time in which the fastest channel moves by this share of its norm, in the rms.
_DRIFT_PER_LIFE = 0.035
# After a gap in which a channel has moved by this share of its norm, distances no longer show its speed.
_UNRELATED = 0.3
# The model forgets by 1/e in this many lives. After a sudden change, the next one is taken for the channel's
# nature until as many measurements have passed.
_MEMORY = 16


class Terms(NamedTuple):
    """What the config says."""

    lease_s: float
    wavelength_m: float
    confidence: float


class Outlook(NamedTuple):
    """What the measurements so far say about the next plan. Shares are of a channel's norm.

    known: whether they bound the channels for its whole life. change: what has suddenly changed, if anything.
    widening: the factor that the outcomes of earlier balls have put on the radii.
    fastest: the party that moves most. speed: by what share per second.
    drift: the largest share by which a channel may move away from its ball's centre during `life_s`.
    forecast: whether those centres rest on a forecast.
    behind: a solve that failed has kept the daemon from the measurements before this one. Solving for it
        would fail too, as the gap widens its balls, and would keep the daemon from the next.
    gain_step_db: the rms step in a user's common gain, where that far exceeds the change of its direction.
    provisional: the channels have not yet been watched for long enough for a plan to last until the next.
    """

    known: bool
    change: str
    life_s: float
    widening: float
    fastest: str
    speed: float
    drift: float
    forecast: bool = False
    behind: bool = False
    gain_step_db: float = 0.0
    provisional: bool = False


class _Sample(NamedTuple):
    """A measurement with its links at the norm 1."""

    at: float
    parties: Parties
    links: Links


class Drift:
    """After `follow`:

    centres, spread: what the balls are made of.
    before: the last measurement, if the newest has broken away from it.
    travel: how far the fastest channel has surely moved in all, as a share of its norm.
    """

    centres: Links
    spread: Spread

    def __init__(self, waiting: Waiting = USUAL) -> None:
        self.pace = Pace(waiting)
        self.before: Parties | None = None
        self.travel = self._sure_speed = 0.0
        self._newest: _Sample | None = None
        self._odd: _Sample | None = None
        self._since_sudden = math.inf
        self._history: list[_Sample] = []
        self._issued: deque[tuple[float, Located]] = deque(maxlen=LONGEST_LEAD)
        self._outlook = Outlook(False, "", 0.0, 1.0, "", 0.0, 0.0)

    def new_pattern(self) -> None:
        self._history = []

    def nothing_new(self, lease_s: float) -> Outlook:
        """For a measurement that is not followed."""
        return self._outlook._replace(known=False, life_s=lease_s, forecast=False, behind=False)

    def follow(self, parties: Parties, at: float, terms: Terms) -> Outlook:
        """Take in the measurement that began at this time."""
        last = self._newest
        # The kernels are compiled for one type, and a clock that steps back shows no speed.
        at = max(float(at), last.at if last else -math.inf)
        sample = self._newest = _Sample(at, parties, parties.links.at_unit_norm())
        interval_s = at - last.at if last else 0.0
        behind = self.pace.measured(interval_s if self._history else None)
        self.travel += self._sure_speed * interval_s
        self.before = last.parties if last and self._history else None
        reshaped = last is None or not last.parties.is_shaped_like(parties)
        if reshaped:
            self._make_room(parties)
        if reshaped or not self._history:
            change = "the parties or the rows have changed" if self._history else ""
            self._begin(sample, 0 if reshaped else self._fitted)
            return self._unknown(sample, terms, change)

        if self._sure_speed * interval_s > _UNRELATED and interval_s > 2 * self.pace.shortest_life_s:
            self._begin(sample, self._fitted, self._outlook.life_s)
            self.before = None
            return self._unknown(sample, terms, "")._replace(behind=behind)

        usual, odd, promised = self._history[-1], self._odd, parties.layout.promised
        self._odd = None
        self._since_sudden += 1
        forgiving = odd is not None or self._since_sudden > _MEMORY
        party, size = sudden_change(
            self._fits, sample.links, usual.links, at - usual.at, len(promised), forgiving
        )
        if size and forgiving and odd is None:
            self._odd, self._since_sudden = sample, 0
            return self._unknown(
                sample, terms, f"the channel of {promised[party]} has suddenly changed by {size:.1%}"
            )
        if size and odd is not None:  # the change has lasted; if not, one odd measurement is forgotten
            self._begin(odd)
        if size or odd is None:
            self.before = None
        self._outlook = self._look_ahead(sample, terms, behind)
        return self._outlook

    def _make_room(self, parties: Parties) -> None:
        rows, links, antennas = parties.links.vectors.shape
        self._fits = np.zeros(links, FIT)
        self._predictor, self._times = Predictor.of_shape(rows, links, antennas), np.zeros(KEPT)
        self._echo_noise = EchoNoise()
        self._coverage = Coverage(rows, len(parties.layout.promised))
        # A common gain turns no direction. Less of it harms a user and the radar, and more helps a warden.
        self._harmful_gains = np.full(links, -1.0)
        self._harmful_gains[parties.layout.stand_ins] = 1.0

    def _begin(self, sample: _Sample, fitted: int = 0, earned_s: float = 0.0) -> None:
        """The channels so far do not say where the next ones are.

        fitted: for how many measurements the fit goes on counting. The radio's scatter and the parties' pace
            outlast a pattern and a gap. earned_s: the life that stays earned, which only a gap leaves.
        """
        self._history, self._odd, self._fitted, self._earned_s = [sample], None, fitted, earned_s
        self._issued.clear()
        self._moment = Moment(0, 1, sample.at, 0.0, 0.0, -1)
        extend_track(self._predictor, self._times, sample.links, self._moment)

    def _unknown(self, sample: _Sample, terms: Terms, change: str) -> Outlook:
        self.centres, self.spread = sample.parties.links, Spread.of_one(sample.parties)
        return self.nothing_new(terms.lease_s)._replace(change=change)

    def _look_ahead(self, sample: _Sample, terms: Terms, behind: bool) -> Outlook:
        at, parties, links = sample
        pace, history, promised = self.pace, self._history, parties.layout.promised
        shortest_s, step_s = pace.shortest_life_s, max(pace.step_s, 1e-6)
        while self._issued and at > self._issued[0][0]:
            self._issued.popleft()
        if self._issued:  # the oldest ball that is still in force
            self._coverage.judge(self._issued[0][1], links, terms.confidence)

        # Fit the model at the lag of the last life. A life is earned by having watched for as long.
        lag_s = max(self._outlook.life_s, shortest_s)
        near, far = history[-1], next((old for old in history[-2::-1] if at - old.at >= lag_s), history[0])
        self._fitted += 1
        party, speed, self._sure_speed = refit(
            self._fits,
            (links, near.links, far.links),
            (at - near.at, at - far.at),
            parties.links.norm / far.parties.links.norm,
            float(min(self._fitted, _MEMORY * max(lag_s / step_s, 1.0))),
            len(promised),
        )
        wanted_s = min(max(_DRIFT_PER_LIFE / max(speed, 1e-9), shortest_s), terms.lease_s)
        watched_s = max(at - history[0].at, self._earned_s)
        life_s = min(wanted_s, max(watched_s, shortest_s if pace.waiting.outlasts else 0.0))
        self._remember(sample, wanted_s)

        span, (now, *_, learnt) = life_s / step_s, self._moment
        forecasts = (
            step_s <= longest_step_s(terms.wavelength_m)
            and 0 < span <= min(LONGEST_LEAD, now + 1)
            and now >= ORDER
        )
        steps = min(max(round((at - near.at) / step_s), 1), LONGEST_LEAD) if forecasts and learnt >= 0 else 1
        self._moment = Moment(now + steps, steps, at, life_s, span, learnt + 1 if forecasts else -1)
        drift, forecast = self._issue(sample, terms)
        return Outlook(
            known=watched_s >= life_s > pace.latency_s,
            change="",
            life_s=life_s,
            widening=self._coverage.widening,
            fastest=promised[party] if promised else "",
            speed=speed,
            drift=drift,
            forecast=forecast,
            behind=behind,
            gain_step_db=self._gain_step_db(parties),
            provisional=life_s < min(shortest_s, wanted_s),
        )

    def _remember(self, sample: _Sample, life_s: float) -> None:
        """Keep two lives of history, thinned out so that a high rate of measurement costs no more."""
        history = self._history
        if len(history) > 2 and history[-1].at - history[-2].at < life_s / _MEMORY:
            history.pop()
        history.append(sample)
        while len(history) > 2 and sample.at - history[1].at > 2 * life_s:
            del history[0]

    def _issue(self, sample: _Sample, terms: Terms) -> tuple[float, bool]:
        """Set `centres` and `spread`. Returns the largest drift, and whether there is a forecast in it."""
        at, parties, links = sample
        fits, moment, layout = self._fits, self._moment, parties.layout
        quantiles, found = quantiles_for(terms.confidence, links.dimensions), Located.like(links)
        extend_track(self._predictor, self._times, links, moment)
        seen = locate(
            self._predictor, self._times, fits, links, moment, quantiles, len(layout.promised), found
        )
        self._issued.append((at + moment.life_s, found))

        norms, widening = parties.links.norm, self._coverage.widening
        gains = norms * np.exp(quantiles.normal * self._harmful_gains * np.sqrt(fits["gain_change"]))
        unknown = unknown_shares(parties, self._echo_noise.most(parties, self._history[-2].parties))
        self.centres = found.centres
        self.spread = Spread(widening**2 * found.variance, widening * found.drift, unknown, gains)
        return seen

    def _gain_step_db(self, parties: Parties) -> float:
        users = self._fits[parties.layout.users][["gain_change", "squared_speed", "far_lag"]].tolist()
        steps = [gain for gain, squared_speed, lag in users if gain > SUDDEN**2 * squared_speed * lag]
        return 20 / math.log(10) * math.sqrt(max(steps, default=0.0))
