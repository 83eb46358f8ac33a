"""A measurement as P links, each a vector in every subband with the variance of its noise.

The links are the users, the reference receivers, and each echo's way out and way back. A link is kept at the
norm 1 in the mean over the band, and a vector that is shorter than the longest ends in zeros.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from ..kernels.arrays import Complex, Real
from ..kernels.lanes import Block, as_lanes, each, total, within
from ..kernels.vectors import TINY, energy, fill, load, put
from .compiled import IN_PLACE

# What is kept of a link in each subband: its squared norm, the variance of its noise in each dimension,
# whether it was measured, and for an echo's way out the second singular value. Zeros mean not measured.
POWER, VARIANCE, MEASURED, SECOND = range(4)
FIGURES = 4

# Records with the fields of `fluctuation.FIT`, one for each link.
Fits = Any


class Samples(NamedTuple):
    """S sets of all links, in B blocks of subbands. vectors: (S, P, B, n). figures: (S, P, B, FIGURES).

    norms: (S, P), as they were measured. times: (S,).
    """

    vectors: NDArray[Any]
    figures: NDArray[Any]
    norms: Real
    times: Real


class LinkSample(NamedTuple):
    """One link of one sample. dimensions: those that matter. scale_free: only its direction does."""

    vectors: Block
    figures: Block
    dimensions: float
    scale_free: bool


@IN_PLACE.step
def link_of(samples: Samples, fits: Fits, sample: int, p: int) -> LinkSample:
    """A view of the link p in one of the samples."""
    vectors, figures = as_lanes(samples.vectors), as_lanes(samples.figures)
    return LinkSample(vectors[sample, p], figures[sample, p], fits[p].dimensions, fits[p].scale_free > 0)


@IN_PLACE.step
def copy_sample(samples: Samples, source: int, target: int) -> None:
    _copy(as_lanes(samples.vectors)[target].reshape(-1), as_lanes(samples.vectors)[source].reshape(-1))
    _copy(samples.figures[target].reshape(-1), samples.figures[source].reshape(-1))
    _copy(samples.norms[target], samples.norms[source])
    samples.times[target] = samples.times[source]


@IN_PLACE.step
def _copy(target: Block, source: Block) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@IN_PLACE.step
def take_as_measured(by_subband: Complex, noise: float, link: LinkSample) -> float:
    """From an (F, Nt) array. Returns the norm."""
    for b in range(len(link.vectors)):
        fill(link.vectors[b], 0.0)
        load(link.vectors[b, : by_subband.shape[1]], by_subband, b)
        link.figures[b, POWER], link.figures[b, VARIANCE] = energy(link.vectors[b]), noise
        link.figures[b, MEASURED] = within(len(by_subband), b) * (link.figures[b, POWER] > 0)
    return take_out_norm(link, len(by_subband))


@IN_PLACE.step
def take_out_norm(link: LinkSample, subbands: int) -> float:
    """Scale the link to a mean power of 1 over the subbands, and return the norm that it had."""
    in_all = each(0.0)
    for b in range(len(link.vectors)):
        in_all += within(subbands, b) * link.figures[b, POWER]
    norm = (total(in_all) / subbands) ** 0.5 + TINY
    scale = each(1 / max(norm, 1e-60))
    for b in range(len(link.vectors)):
        put(link.vectors[b], scale, link.vectors[b])
        link.figures[b, POWER] *= scale * scale
        link.figures[b, VARIANCE] *= scale * scale
    return norm
