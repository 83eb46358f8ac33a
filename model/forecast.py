"""Where a fading channel will be during a plan's life, by linear prediction.

Fading is a sum of paths with a Doppler shift each, so x[n] ≈ Σ_i c_i·x[n − 1 − i], with the same c for
all antennas and rows. Each link's c is fitted to its recent past by least squares. Nothing rests on that
model being right: a forecast is judged by the one that could have been made a life ago.
"""

import math
from typing import NamedTuple

import numpy as np

from .arrays import Complex, Real
from .compiled import IN_PLACE
from .distances import both_shifts
from .hermitian import power, scaled, solve_definite
from .links import Links, empty_links, set_norm
from .speeds import MARGIN, Reading

# A step is the time between two measurements. The predictor looks this many steps back,
_ORDER = 8
# and at most this many ahead.
LONGEST_LEAD = 24
_KEPT = _ORDER + LONGEST_LEAD + 1
# The fit forgets by 1/e in this many steps. It takes at most this many rows, as more would repeat them.
_MEMORY_STEPS = 60
_FITTED_ROWS = 4
# Added to the normal equations' diagonal, for channels of norm 1. Noise does the same, where there is any.
_LOADING = 1e-7
# No forecast is judged until the fit has seen this many steps, or used until this many were judged.
_LEAST_FITTED = 4
_LEAST_JUDGED = 6
# Errors grow where a channel speeds up, as in a fade. So this share of the foretold way adds to them.
_CHORD_DOUBT = 0.12
# An error counts for at most this many norms, whatever a wild measurement suggests.
_LARGEST_ERROR = 2.0


class Ahead(NamedTuple):
    """The balls' centres: each link as forecast, or as measured if that needs the smaller radii.

    drifts: (F, P), how far the true channels may be from those. relative: (P,), as shares of the norms.
    """

    links: Links
    drifts: Real
    relative: Real


class _Memory(NamedTuple):
    """track: (F, P, kept, n), a ring with a sample for each step. Each has the phase nearest to the last.
    normal: (P, order, order + 1), the fit's normal equations beside their right side. taps: (P, order), c.
    errors: (F, P), the largest recent error of a forecast, for each step of its lead.
    path, system: scratch.
    """

    track: Complex
    normal: Complex
    taps: Complex
    errors: Real
    path: Complex
    system: Complex


class Forecaster:
    """For links of one shape, under one pattern."""

    def __init__(self, links: Links) -> None:
        rows, count, antennas = links.vectors.shape
        self._memory = _Memory(
            track=np.zeros((rows, count, _KEPT, antennas), np.complex128),
            normal=np.zeros((count, _ORDER, _ORDER + 1), np.complex128),
            taps=np.zeros((count, _ORDER), np.complex128),
            errors=np.zeros((rows, count)),
            path=np.zeros((_KEPT, antennas), np.complex128),
            system=np.zeros((_ORDER, _ORDER + 1), np.complex128),
        )
        self._memory.taps[:, 0] = 1  # until there is a fit, a channel stays where it is
        self._step = -1
        self._judged = 0

    def update(self, links: Links, steps: int, span: float, fading: float, plain: Reading) -> Ahead | None:
        """Take in a measurement that came this many `steps` after the last, and look `span` steps ahead.

        `plain` has the drifts over the span with no forecast. The errors that were seen fade by `fading`.
        """
        assert steps <= LONGEST_LEAD and 0 < span <= LONGEST_LEAD  # the kernel checks no index
        steps = min(steps, self._step + 2)
        self._step += steps
        lead = max(round(span), 1) if self._step >= _ORDER + _LEAST_FITTED + span else 0
        self._judged += lead > 0
        ahead = Ahead(
            empty_links(links.vectors.shape, links.dimensions, links.scale_free),
            plain.absolute.copy(),
            plain.relative.copy(),
        )
        _update(self._memory, links, self._step, steps, lead, span, fading, ahead)
        return ahead if self._judged >= _LEAST_JUDGED else None


@IN_PLACE.kernel
def _update(
    memory: _Memory, links: Links, now: int, steps: int, lead: int, span: float, fading: float, ahead: Ahead
) -> None:
    rows, count, antennas = links.vectors.shape
    for p in range(count):
        taps = memory.taps[p]
        for f in range(rows):
            track = memory.track[f, p]
            # Measurements that were passed over are stood in for by their forecasts.
            _run_on(track, now - steps, steps - 1, taps, memory.path)
            for step in range(1, steps):
                for n in range(antennas):
                    track[(now - steps + step) % _KEPT, n] = memory.path[_ORDER - 1 + step, n]
            _append(track, now, links.vectors[f, p], _unit_of(links, f, p))
            if lead:
                _run_on(track, now - lead, lead, taps, memory.path)
                error = _error_of(memory.path[_ORDER - 1 + lead], links, f, p)
                memory.errors[f, p] = max(memory.errors[f, p] * fading, error / lead)
        if now >= _ORDER:
            _fit(memory, now, p)

        squared = 0.0
        for f in range(rows):
            _run_on(memory.track[f, p], now, math.ceil(span), taps, memory.path)
            # The error grows with the square of the time, should this life be longer than the lead judged.
            error = MARGIN * memory.errors[f, p] * span * max(span / max(lead, 1), 1.0)
            unit = _unit_of(links, f, p)
            drift = _centre(memory.path[_ORDER - 1 :], span, error / unit, ahead.links.vectors[f, p]) * unit
            ahead.links.floor[f, p] = drift  # it waits here until the link has been decided on
            squared += drift**2
        _take_the_better(links, p, math.sqrt(squared / rows) / links.norm[p], ahead)


@IN_PLACE.step
def _unit_of(links: Links, f: int, p: int) -> float:
    """Where only the direction matters, only that is tracked."""
    return math.sqrt(links.power[f, p]) + 1e-300 if links.scale_free[p] else 1.0


@IN_PLACE.step
def _append(track: Complex, now: int, vector: Complex, unit: float) -> None:
    shared = 0j
    for n in range(len(vector)):
        shared += vector[n].conjugate() * track[(now - 1) % _KEPT, n]
    size = math.sqrt(power(shared))
    turn = scaled(1 / (size * unit), shared) if size * unit > 0 else complex(1 / unit)
    for n in range(len(vector)):
        track[now % _KEPT, n] = turn * vector[n]


@IN_PLACE.step
def _run_on(track: Complex, origin: int, steps: int, taps: Complex, path: Complex) -> None:
    """path[order − 1 + j]: the forecast for j steps after `origin`, for j from 0 to `steps`."""
    for i in range(_ORDER):
        sample = track[(origin + 1 - _ORDER + i) % _KEPT]
        for n in range(len(sample)):
            path[i, n] = sample[n]
    for j in range(_ORDER, _ORDER + steps):
        for n in range(path.shape[1]):
            total = 0j
            for i in range(_ORDER):
                total += taps[i] * path[j - 1 - i, n]
            path[j, n] = total


@IN_PLACE.step
def _error_of(foretold: Complex, links: Links, f: int, p: int) -> float:
    """min ‖measured − e^jφ·foretold‖, less the measurement's noise. The forecast's own stays in."""
    unit = _unit_of(links, f, p)
    shared = 0j
    size = 0.0
    for n in range(len(foretold)):
        shared += foretold[n].conjugate() * links.vectors[f, p, n]
        size += power(foretold[n])
    squared = links.power[f, p] + size * unit**2 - 2 * unit * math.sqrt(power(shared))
    error = math.sqrt(max(squared - links.dimensions[p] * links.variance[f, p], 0.0))
    largest = _LARGEST_ERROR * links.norm[p]
    return error if error < largest and squared < math.inf else largest


@IN_PLACE.step
def _fit(memory: _Memory, now: int, p: int) -> None:
    """Add the equations x[now] = Σ c_i·x[now − 1 − i], and solve. Each row's are scaled to the norm 1."""
    normal, system, window = memory.normal[p], memory.system, memory.path
    rows = len(memory.track)
    fitted = min(rows, _FITTED_ROWS)
    for i in range(_ORDER):
        for j in range(i, _ORDER + 1):
            normal[i, j] = scaled(1 - 1 / _MEMORY_STEPS, normal[i, j])
    for part in range(fitted):
        track = memory.track[(2 * part + 1) * rows // (2 * fitted), p]
        energy = 1e-300
        for i in range(_ORDER + 1):  # the samples that the taps weigh, and last the one to foretell
            sample = track[(now - (i + 1) % (_ORDER + 1)) % _KEPT]
            for n in range(len(sample)):
                window[i, n] = sample[n]
                energy += power(sample[n]) / (_ORDER + 1)
        for i in range(_ORDER if energy < math.inf else 0):
            for j in range(i, _ORDER + 1):
                total = 0j
                for n in range(window.shape[1]):
                    total += window[i, n].conjugate() * window[j, n]
                normal[i, j] += scaled(1 / energy, total)
    for i in range(_ORDER):
        for j in range(i, _ORDER + 1):
            system[i, j] = normal[i, j]
        system[i, i] += _LOADING
    solve_definite(system, memory.taps[p])


@IN_PLACE.step
def _centre(path: Complex, span: float, error: float, centre: Complex) -> float:
    """Set the centre of a ball that holds `path` over the span, with its error. Returns the radius.

    The error e grows from 0 at the start. So on a chord of length D the centre lies towards the end, at the
    share θ where θ·D = both_shifts((1 − θ)·D, e). Between two steps the path is taken as straight.
    """
    last = math.ceil(span)
    chord = 0.0
    for n in range(len(centre)):
        path[last, n] += scaled(last - span, path[last - 1, n] - path[last, n])
        chord += power(path[last, n] - path[0, n])
    chord = math.sqrt(chord)
    error += _CHORD_DOUBT * chord
    share = min((chord**2 + error**2 + chord * error) / (2 * chord**2 + chord * error + 1e-300), 1.0)
    for n in range(len(centre)):
        centre[n] = path[0, n] + scaled(share, path[last, n] - path[0, n])

    radius = 0.0
    for j in range(last + 1):
        squared = 0.0
        for n in range(len(centre)):
            squared += power(path[j, n] - centre[n])
        reach = both_shifts(math.sqrt(squared), error * min(j / span, 1.0))
        radius = radius if reach <= radius else reach  # so that a NaN stays
    return radius


@IN_PLACE.step
def _take_the_better(links: Links, p: int, relative: float, ahead: Ahead) -> None:
    """Finish link p of `ahead`: as forecast if that has the smaller drift, and else as measured."""
    centres = ahead.links
    better = relative < ahead.relative[p]
    if better:
        ahead.relative[p] = relative
    for f in range(len(links.power)):
        unit = _unit_of(links, f, p)
        for n in range(links.vectors.shape[2]):
            entry = scaled(unit, centres.vectors[f, p, n]) if better else links.vectors[f, p, n]
            centres.vectors[f, p, n] = entry
            centres.power[f, p] += power(entry)
        if better:
            ahead.drifts[f, p] = centres.floor[f, p]
        centres.variance[f, p] = links.variance[f, p]
        centres.floor[f, p] = links.floor[f, p]
    set_norm(centres, p)
