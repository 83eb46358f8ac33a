"""CFAR detection in a dwell. The strongest echo is taken first and cancelled, so no sidelobe is a target."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...protocol.detection import log_false_alarm, threshold
from ..arrays import Complex, Real
from .gates import Span
from .range_doppler import Dwell

# The first sidelobe is 13 dB down, so a peak under this many times the threshold needs no cancelling.
_WITH_SIDELOBES = 4.0
_MOST_CANCELLED = 8
# Within this many range cells of a stronger echo, a peak is taken for what cancelling has left of that one.
_APART = 1.5


class Detection(NamedTuple):
    """One range at which something was found. Two things at nearly one range are one detection.

    sinr_db: after processing. gain_db: the processing gain in that.
    target: the index of the plan's beam that found it, or None for the search in all directions.
    evidence: −ln of the number of such detections that noise alone makes in a map.
    spectrum: its power at each of the map's speeds, over that of the strongest.
    """

    range_m: float
    speed_m_s: float
    sinr_db: float
    gain_db: float
    target: int | None
    evidence: float
    spectrum: Real


class Scan(NamedTuple):
    """detections: strongest first. levels: (delays, speeds), the search's map over the noise's mean."""

    detections: list[Detection]
    levels: Real


def scan(
    dwell: Dwell, false_alarm: float, beams: Sequence[tuple[Span, Complex]], clutter_m: Sequence[Span] = ()
) -> Scan:
    """beams: each target's gate, and its u from the plan. clutter_m: what is found there is left out."""
    search = dwell.all_antennas()
    limit = threshold(false_alarm, dwell.dimensions(search))
    metres = dwell.frame.metres_per_sample
    unfound = {target: (gate_m, dwell.beam(u)) for target, (gate_m, u) in enumerate(beams)}
    found: list[Detection] = []

    def take(index: int, powers: Real) -> float:
        """Note the peak at this index of the search's map, and return its delay."""
        detection = _detection(dwell, dwell.delays, powers, index, dwell.dimensions(search))
        delay = detection.range_m / metres
        if any(abs(each.range_m - detection.range_m) < _APART * dwell.frame.range_cell_m for each in found):
            return delay
        # A gate's strongest echo is its target's, and is read through that target's beam.
        for target in [target for target, (gate, _) in unfound.items() if _holds(gate, detection.range_m)]:
            near = dwell.delays[max(index - 1, 0) : index + 2]
            if aimed := _through_beam(dwell, unfound.pop(target)[1], near, false_alarm):
                detection = aimed._replace(range_m=detection.range_m, target=target)
        found.append(detection)
        return delay

    powers = first_map = dwell.power(search, dwell.delays)
    for _ in range(_MOST_CANCELLED):
        if not powers.max() > _WITH_SIDELOBES * limit:
            for index in _peaks(powers.max(axis=1), limit):
                take(index, powers)
            break
        dwell.cancel(take(int(powers.max(axis=1).argmax()), powers))
        powers = dwell.power(search, dwell.delays)

    # A beam sums the noise of fewer antennas, so it can find a target that is too weak for the search.
    for target, (gate_m, beam) in unfound.items():
        inside = np.array([delay for delay in dwell.delays if _holds(gate_m, delay * metres)])
        if len(inside) and (aimed := _through_beam(dwell, beam, inside, false_alarm)):
            found.append(aimed._replace(target=target))
    ignored = [(-math.inf, -dwell.frame.range_cell_m / 2), *clutter_m]
    kept = [each for each in found if not any(_holds(span, each.range_m) for span in ignored)]
    return Scan(kept, first_map / dwell.dimensions(search))


def _holds(span: Span, range_m: float) -> bool:
    return span[0] <= range_m < span[1]


def _peaks(powers: Real, limit: float) -> list[int]:
    """The local maxima over the limit, strongest first."""
    beside = np.pad(powers, 1)
    found = np.flatnonzero((powers > limit) & (powers >= beside[:-2]) & (powers > beside[2:]))
    return found[np.argsort(-powers[found])].tolist()


def _through_beam(dwell: Dwell, beam: Complex, delays: Real, false_alarm: float) -> Detection | None:
    """The strongest cell at these delays, if it is over the threshold."""
    powers, dimensions = dwell.power(beam, delays), dwell.dimensions(beam)
    if not powers.max() > threshold(false_alarm, dimensions):
        return None
    return _detection(dwell, delays, powers, int(powers.max(axis=1).argmax()), dimensions)


def _detection(dwell: Dwell, delays: Real, powers: Real, index: int, dimensions: int) -> Detection:
    """The strongest cell at one index of a map (delays, speeds), with its peak placed between the cells."""
    speed = int(powers[index].argmax())
    power = float(powers[index, speed])
    delay, range_gain = _vertex(delays, powers[:, speed], index)
    speed_m_s, speed_gain = _vertex(dwell.speeds_m_s, powers[index], speed)
    cells = len(dwell.delays) * len(dwell.speeds_m_s)
    return Detection(
        range_m=delay * dwell.frame.metres_per_sample,
        speed_m_s=speed_m_s,
        sinr_db=10 * math.log10(power * range_gain * speed_gain - dimensions),
        gain_db=10 * math.log10(dwell.gain(speed)),
        target=None,
        evidence=-log_false_alarm(power, dimensions) - math.log(cells),
        spectrum=powers[index] / power,
    )


def _vertex(axis: Real, powers: Real, index: int) -> tuple[float, float]:
    """The top of a parabola through a peak's three amplitudes: its place, and its power over the peak's."""
    if not 0 < index < len(powers) - 1:
        return float(axis[index]), 1.0
    before, middle, after = np.sqrt(powers[index - 1 : index + 2]).tolist()
    if not before < middle >= after:
        return float(axis[index]), 1.0
    steps = (after - before) / (2 * (2 * middle - before - after))
    top = middle + steps * (after - before) / 4
    return float(axis[index] + steps * (axis[1] - axis[0])), (top / middle) ** 2
