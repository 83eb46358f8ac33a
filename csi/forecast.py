"""Where a fading channel will be during a plan's life, by linear prediction.

Fading is a sum of paths with a Doppler shift each, so x[n] ≈ Σ_i c_i·x[n − 1 − i], with the same c for
all antennas and rows. Each link's c is fitted to its recent past by least squares. Nothing rests on that
model being right: a forecast is judged by the one that could have been made a life ago.

That judges it at the measurements alone. An aliased Doppler shift is foretold just as well there, while the
channel goes elsewhere between them. No data can show that, so `longest_step_s` rules it out beforehand.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from ..kernels.arrays import Complex, Real
from ..kernels.hermitian import power, scaled, solve_definite
from .compiled import IN_PLACE
from .distances import both_shifts
from .links import Links, set_norm
from .speeds import MARGIN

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
# A brisk walk: the fastest movement that a forecast allows for.
_TOP_SPEED_M_S = 2.0


class Predictor(NamedTuple):
    """For P links of n antennas in F rows, under one pattern.

    track: (F, P, kept, n), a ring with a sample for each step. Each has the phase nearest to the last.
    normal: (P, order, order + 1), the fit's normal equations beside their right side. taps: (P, order), c.
    errors: (F, P), the largest recent error of a forecast, for each step of its lead.
    counts: the samples in the track so far, and the forecasts that were judged.
    path, system, radii: scratch.
    """

    track: Complex
    normal: Complex
    taps: Complex
    errors: Real
    counts: NDArray[np.intp]
    path: Complex
    system: Complex
    radii: Real


def longest_step_s(wavelength_m: float) -> float:
    """Nyquist's limit. Two paths' Doppler shifts differ by up to 2·v/λ, so a step may last λ/(4·v)."""
    return wavelength_m / (4 * _TOP_SPEED_M_S)


def make_predictor(links: Links) -> Predictor:
    rows, count, antennas = links.vectors.shape
    return Predictor(
        track=np.zeros((rows, count, _KEPT, antennas), np.complex128),
        normal=np.zeros((count, _ORDER, _ORDER + 1), np.complex128),
        taps=np.zeros((count, _ORDER), np.complex128),
        errors=np.zeros((rows, count)),
        counts=np.zeros(2, np.intp),
        path=np.zeros((_KEPT, antennas), np.complex128),
        system=np.zeros((_ORDER, _ORDER + 1), np.complex128),
        radii=np.zeros(rows),
    )


@register_jitable
def forget(predictor: Predictor) -> None:
    predictor.counts[0] = predictor.counts[1] = 0


@IN_PLACE.inlined
def forecast(
    predictor: Predictor, links: Links, steps: int, span: float, fading: float, centres: Links, drifts: Real
) -> bool:
    """Take in a measurement that came this many `steps` after the last, and look `span` steps ahead.

    `drifts` (F, P) come as they are around the measurement. If the result is true, they are now those around
    `centres`: each link as forecast if that leaves less open, and else as measured.
    Neither `steps` nor `span` may be over `LONGEST_LEAD`. The errors that were seen fade by `fading`.
    """
    rows, count, antennas = links.vectors.shape
    path, counts = predictor.path, predictor.counts
    steps = steps if counts[0] else 1
    counts[0] += steps
    now = counts[0] - 1
    lead = max(round(span), 1) if now >= _ORDER + _LEAST_FITTED + span else 0
    counts[1] += lead > 0
    ready = lead > 0 and counts[1] >= _LEAST_JUDGED
    for p in range(count):
        taps = predictor.taps[p]
        if not now:
            _start(predictor, p)

        # Extend the track, and judge the forecast that could have been made for now.
        for f in range(rows):
            track = predictor.track[f, p]
            # Measurements that were passed over are stood in for by their forecasts.
            _run_on(track, now - steps, steps - 1, taps, path)
            for step in range(1, steps):
                for n in range(antennas):
                    track[(now - steps + step) % _KEPT, n] = path[_ORDER - 1 + step, n]
            _append(track, now, links.vectors[f, p], _unit_of(links, f, p))
            if lead:
                _run_on(track, now - lead, lead, taps, path)
                error = _error_of(path[_ORDER - 1 + lead], links, f, p)
                predictor.errors[f, p] = max(predictor.errors[f, p] * fading, error / lead)
        if now >= _ORDER:
            _fit(predictor, now, p)

        # Look ahead.
        for f in range(rows if ready else 0):
            _run_on(predictor.track[f, p], now, math.ceil(span), taps, path)
            # The error grows with the square of the time, should this life be longer than the lead judged.
            error = MARGIN * predictor.errors[f, p] * span * max(span / lead, 1.0)
            unit = _unit_of(links, f, p)
            predictor.radii[f] = unit * _centre(path[_ORDER - 1 :], span, error / unit, centres.vectors[f, p])
        if ready:
            _take_the_better(links, p, predictor.radii, centres, drifts)
    return ready


@IN_PLACE.step
def _start(predictor: Predictor, p: int) -> None:
    """Until there is a fit, a channel is expected to stay where it is."""
    for f in range(len(predictor.track)):
        predictor.errors[f, p] = 0
        for i in range(_KEPT):
            for n in range(predictor.track.shape[3]):
                predictor.track[f, p, i, n] = 0
    for i in range(_ORDER):
        predictor.taps[p, i] = 0.0 if i else 1.0
        for j in range(_ORDER + 1):
            predictor.normal[p, i, j] = 0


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
def _fit(predictor: Predictor, now: int, p: int) -> None:
    """Add the equations x[now] = Σ c_i·x[now − 1 − i], and solve. Each row's are scaled to the norm 1."""
    normal, system, window = predictor.normal[p], predictor.system, predictor.path
    rows = len(predictor.track)
    fitted = min(rows, _FITTED_ROWS)
    for i in range(_ORDER):
        for j in range(i, _ORDER + 1):
            normal[i, j] = scaled(1 - 1 / _MEMORY_STEPS, normal[i, j])
    for part in range(fitted):
        track = predictor.track[(2 * part + 1) * rows // (2 * fitted), p]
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
    solve_definite(system, predictor.taps[p])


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
        radius = max(radius, reach) if reach < math.inf else math.inf
    return radius


@IN_PLACE.step
def _take_the_better(links: Links, p: int, radii: Real, centres: Links, drifts: Real) -> None:
    """Finish link p of `centres`: as forecast if its `radii` are under the `drifts`, and else as measured."""
    gain = 0.0
    for f in range(len(radii)):
        gain += drifts[f, p] ** 2 - radii[f] ** 2
    better = gain > 0
    for f in range(len(radii)):
        unit = _unit_of(links, f, p)
        centres.power[f, p] = 0
        for n in range(links.vectors.shape[2]):
            entry = scaled(unit, centres.vectors[f, p, n]) if better else links.vectors[f, p, n]
            centres.vectors[f, p, n] = entry
            centres.power[f, p] += power(entry)
        centres.variance[f, p] = links.variance[f, p]
        centres.floor[f, p] = links.floor[f, p]
        if better:
            drifts[f, p] = radii[f]
    set_norm(centres, p)
