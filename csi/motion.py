"""What one more measurement shows of the channels' motion: one compiled call, on memory that is kept."""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.arrays import Real
from .compiled import IN_PLACE
from .distances import BEYOND_DOUBT, bound, pooled
from .forecast import LONGEST_LEAD, Predictor, forecast, forget, make_predictor
from .links import Links, empty_links
from .speeds import Speeds, no_speeds, update_speeds

# A plan's life is the time in which the fastest channel moves by this share of its norm.
_DRIFT_PER_LIFE = 0.06
# A change is sudden if it is this many times what the speed foretold, and this share of the norm.
_SUDDEN = 2.0
_NOTICEABLE = 0.003
# Under a new pattern the reflections may weigh this much more than under the last.
_NEW_PATTERN = 3.0
# A forecast adds noise, so none is made until some channel drifts by this share of its norm in a life.
_WORTH_A_FORECAST = 0.02


class Timing(NamedTuple):
    """shortest_life_s, lease_s: the limits of a plan's life; the second has the last word.
    least_interval_s, step_s: the shortest and the usual time between two measurements.
    longest_step_s: the longest usual time that allows a forecast.
    fading: of the highest speeds and errors that were seen, since the last measurement.
    """

    shortest_life_s: float
    lease_s: float
    least_interval_s: float
    step_s: float
    longest_step_s: float
    fading: float


class Seen(NamedTuple):
    """Of the channels that promises rest on, as shares of their norms.

    change: a sudden change of the channel `party`. If there is one, all that follows is 0.
    speed: per second, of the fastest channel, which is then `party`. pace: the most that surely is one.
    drift: the most that is left open in `life_s`, around the `forecast` if one was made.
    """

    party: int
    change: float
    speed: float
    pace: float
    life_s: float
    drift: float
    forecast: bool


class Motion:
    """For links of one shape, of which the first `promised` are those that promises rest on.

    centres, drifts: after `observe`, the links as forecast if they were, and (F, P) how far from their
        centres the channels may be during the life. The next call overwrites both.
    """

    def __init__(self, links: Links, promised: int) -> None:
        rows, count = links.power.shape
        self.centres = empty_links(links.vectors.shape, links.dimensions, links.scale_free)
        self.drifts = np.zeros((rows, count))
        self._speeds = no_speeds(rows, count)
        self._predictor = make_predictor(links)
        # The relative speeds that plans rely on. They are infinite after a sudden change.
        self._expected = np.zeros(promised)

    def new_pattern(self) -> None:
        self._expected *= _NEW_PATTERN

    def start_again(self) -> None:
        """The measurements so far say nothing about the next ones."""
        self.drifts[:] = self._speeds.peaks[:] = 0
        forget(self._predictor)

    def observe(
        self, links: Links, earlier: tuple[Links, Links, Links], ages_s: tuple[float, ...], timing: Timing
    ) -> Seen:
        """`earlier` has the same links at these ages, from the last measurement to the oldest."""
        shape = self.centres.vectors.shape
        if any(each.vectors.shape != shape for each in (links, *earlier)):  # the kernel checks no index
            raise ValueError("the links are of other parties or rows")
        kept = self._expected, self._speeds, self._predictor, self.centres, self.drifts
        return Seen._make(_observe(links, earlier, ages_s, timing, *kept))


@IN_PLACE.kernel
def _observe(
    links: Links,
    earlier: tuple[Links, ...],
    ages_s: tuple[float, ...],
    timing: Timing,
    expected: Real,
    speeds: Speeds,
    predictor: Predictor,
    centres: Links,
    drifts: Real,
) -> tuple[int, float, float, float, float, float, bool]:
    rows, count = drifts.shape
    promised = len(expected)
    elapsed_s = ages_s[0]

    # Has any channel moved further than its speed foretold?
    party = 0
    sudden = 0.0
    for p in range(promised):
        moved = bound(pooled(links, earlier[0], p, np.intp(0)), BEYOND_DOUBT)
        change = moved / max(links.norm[p], earlier[0].norm[p])
        if change > max(_SUDDEN * expected[p] * elapsed_s, _NOTICEABLE, sudden):
            party, sudden = p, change
    if sudden:
        for p in range(promised):
            expected[p] = math.inf
        return party, sudden, 0.0, 0.0, 0.0, 0.0, False

    # The speeds, and the life that the fastest allows.
    update_speeds(speeds, links, earlier, ages_s, timing.fading, timing.least_interval_s)
    speed = pace = 0.0
    for p in range(promised):
        expected[p] = speeds.relative[p]
        pace = max(pace, speeds.pace[p])
        if speeds.relative[p] >= speed:
            party, speed = p, speeds.relative[p]
    life_s = min(max(_DRIFT_PER_LIFE / max(speed, 1e-9), timing.shortest_life_s), timing.lease_s)

    # Nothing is known of what happens between two measurements, so a shorter life gains nothing.
    span_s = max(life_s, elapsed_s)
    for f in range(rows):
        for p in range(count):
            drifts[f, p] = span_s * speeds.allowed[f, p]
    drift = span_s * speed

    # A forecast takes the place of each link for which it leaves less open.
    span = span_s / timing.step_s
    if not (drift > _WORTH_A_FORECAST and span <= LONGEST_LEAD and timing.step_s <= timing.longest_step_s):
        forget(predictor)
        return party, 0.0, speed, pace, life_s, drift, False
    steps = max(round(elapsed_s / timing.step_s), 1)
    if not forecast(predictor, links, steps, span, timing.fading, centres, drifts):
        return party, 0.0, speed, pace, life_s, drift, False
    drift = 0.0
    for p in range(promised):
        squared = 0.0
        for f in range(rows):
            squared += drifts[f, p] ** 2
        drift = max(drift, math.sqrt(squared / rows) / links.norm[p])
    return party, 0.0, speed, pace, life_s, drift, True
