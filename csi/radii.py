"""The radius around each centre, from three parts: scatter, drift and the subband's edges."""

import math

from ..kernels.arrays import Complex
from ..kernels.lanes import Block, each, gather, maximum, minimum, scatter, sqrt, squared, where, within
from ..kernels.vectors import load, store
from .centres import DRIFT, RADIUS, SCATTER, UNKNOWN
from .compiled import IN_PLACE
from .distances import in_subbands, noise_between, noisy_dimensions, pooled, without_noise
from .echoes import ANYTHING
from .links import MEASURED, POWER, VARIANCE, LinkSample

# With two subbands nothing shows how a channel curves between them.
_EDGE_OF_TWO_SUBBANDS = 0.7
# A path that is a delay τ late has come far, and is taken to have at most this time over τ of the channel's
# amplitude, and never more than this share.
_LATE_PATH_S = 60e-9
_STRONGEST_LATE_PATH = 0.025
# One subband shows nothing of its edges. They lie about π·width·(rms delay spread) from its middle, and are
# allowed for with this spread, a street's, up to what a late path could do.
_DELAY_SPREAD_S = 100e-9
# A link that appears from nothing has no bound. It gets this many norms, which keeps every figure finite.
_UNBOUNDED = 1e6


@IN_PLACE.step
def _subbands_further(by_subband: Complex, apart: int, further: LinkSample) -> None:
    """The link so many subbands higher. by_subband: (F, n + 3), with POWER, VARIANCE and MEASURED last."""
    n, later = further.vectors.shape[1], by_subband[apart:]
    for b in range(len(further.vectors)):
        load(further.vectors[b], later, b)
        for figure in (POWER, VARIANCE, MEASURED):
            further.figures[b, figure] = gather(later[:, n + figure], b).real
        further.figures[b, MEASURED] *= within(len(later), b)


@IN_PLACE.step
def _find_edges(
    link: LinkSample, bandwidth_hz: float, by_subband: Complex, above: LinkSample, ball: Block
) -> None:
    """As RADIUS: how far a subband's edges lie from its middle, judged by the distance to its neighbours.

    That is half the distance d₁ where the channel changes linearly, and all of it where neighbours are
    unrelated. The ratio d₁/d₂ to the distance of subbands that are two apart goes from ½ to 1 between the
    two.

    A path that is 1/(subband width) late looks alike in the middle of every subband, and has the opposite
    sign at the edges. Nothing can show it, so it is allowed for, as far as the band shows reflections at all.
    """
    subbands, n = len(by_subband) - 1, link.vectors.shape[1]
    for b in range(len(ball)):
        store(by_subband[:subbands, :n], b, link.figures[b, MEASURED], link.vectors[b])
        for figure in (POWER, VARIANCE, MEASURED):
            scatter(by_subband[:subbands, n + figure], b, link.figures[b, figure])
    distances = 0.0, 0.0, 0.0
    for apart in ((subbands + 2) // 3, min(2, subbands - 1), 1):
        _subbands_further(by_subband[:subbands], apart, above)
        distances = distances[1], distances[2], without_noise(pooled(above, link))
    reflections, d2, d1 = distances
    late_paths = min(2 * _LATE_PATH_S * bandwidth_hz / subbands, 2 * _STRONGEST_LATE_PATH, reflections)
    share = max(d1 / (max(d1, d2) + 1e-300), 0.5) if subbands > 2 else _EDGE_OF_TWO_SUBBANDS

    # Entry f is the distance from the subband f − 1 to f, and negative unless both were measured.
    steps = by_subband[:, 0]
    steps[0] = -1
    for b in range(len(ball)):
        step = in_subbands(above, link, b) - noisy_dimensions(link) * noise_between(above, link, b)
        both = above.figures[b, MEASURED] * link.figures[b, MEASURED]
        scatter(steps[1:], b, where(both, sqrt(maximum(step, 0.0)), -1.0))
    for b in range(len(ball)):
        farther = maximum(gather(steps[:subbands], b).real, gather(steps[1:], b).real)
        ball[b, RADIUS] = sqrt(squared(share * where(farther < 0, ANYTHING, farther)) + late_paths**2)


@IN_PLACE.step
def find_radii(
    link: LinkSample,
    gamma: float,
    normal: float,
    widening: float,
    bandwidth_hz: float,
    by_subband: Complex,
    spare: LinkSample,
    ball: Block,
) -> None:
    """Each ball holds the true channel with the confidence, anywhere in the subband and after its drift.

    For a shift s and noise of σ² in each of n dimensions, ‖s + noise‖² has the mean s² + n·σ². Around it the
    noise's own energy spreads as a Gamma variable, and the cross term as a normal one of 2·s²·σ². `gamma`
    and `normal` are their quantiles. by_subband (F + 1, n + 3) and `spare` are scratch.
    """
    if len(by_subband) > 2:
        _find_edges(link, bandwidth_hz, by_subband, spare, ball)
    else:
        ball[0, RADIUS] = min(math.pi * bandwidth_hz * _DELAY_SPREAD_S, 2 * _STRONGEST_LATE_PATH)
    for b in range(len(ball)):
        edge, drift, variance = ball[b, RADIUS], widening * ball[b, DRIFT], widening**2 * ball[b, SCATTER]
        shift = edge * edge + drift * drift + edge * drift  # they are seldom parallel: this allows for 60°
        energy = link.dimensions * variance
        tail = sqrt(squared((gamma - 1) * energy) + 2 * normal**2 * shift * variance)
        size = where(link.figures[b, MEASURED], sqrt(link.figures[b, POWER]), 1.0)
        ball[b, RADIUS] = minimum(each(_UNBOUNDED), sqrt(shift + energy + tail) + ball[b, UNKNOWN] * size)
