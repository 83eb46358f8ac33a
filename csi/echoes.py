"""An echo as two links, and what it may hide: a second target in the same range gate.

A point target's echo has rank one, E = s·u·vᴴ. By reciprocity v is the direction of that warden's own
channel, reflections included. Its scale is unknown, and no part of the promise may depend on it.
The way out is √s·conj(v), which is like a user's channel. The way back is s·u.
"""

import math
from typing import Any

from ..kernels.arrays import Complex
from ..kernels.lanes import (
    Block,
    Lanes,
    complex_matrix,
    complex_vector,
    each,
    largest,
    maximum,
    minimum,
    sqrt,
    squared,
    total,
    where,
    within,
)
from ..kernels.vectors import TINY, add, energy, fill, fill_gram, load, normalise, put
from .compiled import IN_PLACE
from .links import MEASURED, POWER, SECOND, VARIANCE, LinkSample, take_out_norm

# A radius of this many norms takes in a channel of any direction.
ANYTHING = 2.0
# The largest singular value of an m × n matrix of unit noise is about √m + √n less the first of these, and
# exceeds √m + √n by the second about once in a million.
_BELOW_THE_EDGE, _ABOVE_THE_EDGE = 0.55, 1.3
# With this many antennas on both sides, an echo's weak terms show its noise. That overrules the stated figure
# where the two differ by the factor below.
ANTENNAS_TO_SHOW_NOISE = 4
_MISSTATED = 2.0
# A second scatterer in the range gate may have a cross-section this much smaller (−15 dB).
_HIDDEN_SCATTERER = 31.6
# The step in a second singular value between two measurements has at least this share of the noise's power,
# which is estimated from about so many steps.
_LEAST_STEP, _STEPS = 0.25, 200
# The first term is found to this share. The second matters only if it stands out, and then few squarings do.
_PURE, _FIRST_SQUARINGS, _SECOND_SQUARINGS = 1e-6, 12, 3


@IN_PLACE.step
def _strongest_term(gram: Block, squarings: int, v: Block) -> Lanes:
    """The largest eigenvalue, and its unit vector as v. Each squaring squares the others' share."""
    n = len(v)
    raised, square, column = complex_matrix(n, n), complex_matrix(n, n), complex_vector(n)
    for squaring in range(squarings + 1):
        source, trace, purity = square if squaring else gram, each(TINY), each(0.0)
        for i in range(n):
            trace += source[i, i].real
        scale = where(trace > 1e-100, 1 / trace, 0.0)
        for i in range(n):
            for j in range(n):  # each raised[i] is a column
                raised[i, j] = scale * source[j, i]
            purity += energy(raised[i])
        if squaring == squarings or largest(where(purity, 1 - purity, 0.0)) < _PURE:
            break
        fill_gram(square, raised)

    highest = each(-1.0)
    for i in range(n):
        for j in range(n):
            column[j] = where(raised[i, i].real > highest, raised[i, j], column[j])
        highest = maximum(highest, raised[i, i].real)
    fill(v, 0.0)
    for i in range(n):
        add(v, column[i], raised[i])
    normalise(v)
    value = each(0.0)
    for i in range(n):
        for j in range(n):
            value += (v[i].conjugate() * gram[i, j] * v[j]).real
    return maximum(value, 0.0)


@IN_PLACE.step
def take_echo(echoes: Complex, noise: float, out: LinkSample, back: LinkSample) -> tuple[float, float, float]:
    """From an (F, Nr, Nt) array. Returns the two links' norms, and the least that the noise may be."""
    subbands, rx_antennas, tx_antennas = echoes.shape
    columns, gram = complex_matrix(tx_antennas, rx_antennas), complex_matrix(tx_antennas, tx_antennas)
    v, next_v = complex_vector(tx_antennas), complex_vector(tx_antennas)
    weak_terms, count, strongest = each(0.0), each(0.0), 0.0
    for b in range(len(out.vectors)):
        for i in range(tx_antennas):
            load(columns[i], echoes[:, :, i], b)
        fill_gram(gram, columns)
        first, rest = _strongest_term(gram, _FIRST_SQUARINGS, v), each(0.0)
        fill(out.vectors[b], 0.0)
        fill(back.vectors[b], 0.0)
        for i in range(tx_antennas):
            out.vectors[b, i] = v[i].conjugate()
            add(back.vectors[b, :rx_antennas], v[i], columns[i])
            for j in range(tx_antennas):
                gram[i, j] -= first * v[i] * v[j].conjugate()
            rest += gram[i, i].real
        second = minimum(_strongest_term(gram, _SECOND_SQUARINGS, next_v), maximum(rest, 0.0))
        out.figures[b, POWER], out.figures[b, SECOND] = sqrt(first), sqrt(second)
        out.figures[b, MEASURED] = back.figures[b, MEASURED] = within(subbands, b) * (first > 0)
        weak_terms += out.figures[b, MEASURED] * maximum(rest - second, 0.0)
        count += out.figures[b, MEASURED]
        strongest = max(strongest, largest(sqrt(first)))

    least_noise = noise
    if min(rx_antennas, tx_antennas) >= ANTENNAS_TO_SHOW_NOISE:
        # Beside a rank-one echo lies an m × n matrix of noise, whose weaker terms show its level.
        m, n = rx_antennas - 1, tx_antennas - 1
        shown = (
            total(weak_terms) / total(count) / (m * n - (math.sqrt(m) + math.sqrt(n) - _BELOW_THE_EDGE) ** 2)
        )
        noise = shown if shown > _MISSTATED * noise else noise
        least_noise = min(noise, _MISSTATED * shown)
    for b in range(len(out.vectors)):
        s = maximum(out.figures[b, POWER], 1e-12 * strongest)
        # Noise adds about (Nr + Nt)·σ² to s², and turns v by σ²·(s² + Nr·σ²)/s⁴ in each direction.
        noisy = noise / maximum(s * s - (rx_antennas + tx_antennas) * noise, 1e-6 * s * s)
        out.vectors[b, 0] += out.figures[b, POWER] == 0
        put(out.vectors[b], sqrt(s), out.vectors[b])
        out.figures[b, POWER], back.figures[b, POWER] = s, s * s
        out.figures[b, VARIANCE] = minimum(noisy * (1 + rx_antennas * noisy), 1.0) * s
        back.figures[b, VARIANCE] = noise
    return take_out_norm(out, subbands), take_out_norm(back, subbands), least_noise


@IN_PLACE.step
def noise_by_steps(fit: Any, now: LinkSample, last: LinkSample, gain_ratio: float, subbands: int) -> float:
    """The most that an echo's noise may be, by how its second singular value has jumped of late.

    A second target makes that value large but steady, and noise makes it jump. This is for arrays so small
    that one echo has no weak terms to show the noise. gain_ratio: of the last way out's norm to this one's.
    """
    steps = each(0.0)
    for b in range(len(now.figures)):
        # Two targets' relative phase trades the first value against the second, and leaves their product.
        traded = gain_ratio**2 * last.figures[b, POWER] / now.figures[b, POWER]
        steps += within(subbands, b) * squared(now.figures[b, SECOND] - traded * last.figures[b, SECOND])
    fit.noise_steps = min(fit.noise_steps + subbands, max(_STEPS, subbands))
    fit.noise_share += (
        total(steps) / (fit.least_noise + TINY) - subbands * fit.noise_share
    ) / fit.noise_steps
    return fit.least_noise * fit.noise_share / _LEAST_STEP


@IN_PLACE.step
def beyond_a_point(
    out: LinkSample, b: int, norm: float, noise: float, rx_antennas: int
) -> tuple[Lanes, Lanes]:
    """What an echo leaves open of its ways out and back, as shares of their norms.

    What it has beyond rank one, if that stands out of the noise, is an extended target or a second one.
    """
    edge = math.sqrt(rx_antennas - 1) + math.sqrt(out.dimensions) + _ABOVE_THE_EDGE
    first, second = norm * norm * out.figures[b, POWER], out.figures[b, SECOND]
    beyond = (second * second > edge**2 * noise + squared(1e-6 * first)) * second / first
    return minimum(sqrt(_HIDDEN_SCATTERER * beyond), ANYTHING), beyond
