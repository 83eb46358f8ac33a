"""The radar's side of a block of subbands: a receive beam for each target, and the artificial noise.

Powers are shares of the subband's budget, and directions have the norm 1 at the antennas.
"""

from typing import NamedTuple

from ...kernels.arrays import Complex, Real
from ...kernels.hermitian import power
from ...kernels.lanes import (
    Block,
    Lanes,
    blocks,
    complex_matrix,
    complex_vector,
    each,
    gather,
    largest,
    maximum,
    minimum,
    real_matrix,
    real_vector,
    sqrt,
    squared,
    where,
)
from ...kernels.vectors import (
    TINY,
    add,
    add_outer,
    apply_adjoint,
    energy,
    fill,
    fill_gram,
    inner,
    is_identity,
    load,
    normalise,
    place_null,
    put,
    steer,
    store,
    store_hermitian,
)
from ...model.band import BandArrays
from .compiled import IN_PLACE

# No null has a larger weight. It is then 120 dB deep, and rounding would soon set its direction.
DEEPEST = 1e6
# Before there is artificial noise, each target is taken to get this share of what a beam of its own would
# bring it.
_USUAL_LIGHT = 0.5
# The sweeps that even the echoes. Between two targets each leaves |correlation|² of the error.
_SWEEPS = 6
# A beam adds a direction to the others if it has this much of its norm outside them.
_INDEPENDENT = 1e-3

# What is known of each target once it has its receive beam. With an amplitude t along its outward direction,
# its least SINR is ((t − BLUR)/NEED)². NEED is 0 without an echo. Artificial noise that is spread evenly over
# Q directions has a Q-th of the others' errors in any one of them, which leaves it only EVEN_NEED.
NEED, EVEN_NEED, BLUR = range(3)
NEEDS = 3


class _Echoes(NamedTuple):
    """inward: (Q, Nr), how each arrives. echo, error: (Q,), amplitudes over the noise's, if fully lit."""

    inward: Block
    echo: Block
    error: Block


@IN_PLACE.step
def aim(band: BandArrays, block: int, snr: float, outward: Block, needs: Block, u: Complex) -> None:
    """Write the receive beams into u (F, Q, Nr), and fill in `outward` (Q, Nt) and `needs` (NEEDS, Q).

    u_q = (I + Σ_j echo_j²·inward_j·inward_jᴴ)⁻¹·inward_q, which is MVDR. snr: a subband's budget over the
    noise.
    """
    count, antennas = u.shape[1:]
    echoes = _Echoes(complex_matrix(count, antennas), real_vector(count), real_vector(count))
    nulls, beam = complex_matrix(count, antennas), complex_vector(antennas)
    _load_echoes(band, block, snr, outward, echoes)
    for q in range(count):
        for i in range(count - 1):
            j = i + (i >= q)
            place_null(nulls, i, echoes.inward[j], minimum(_USUAL_LIGHT * squared(echoes.echo[j]), DEEPEST))
        steer(beam, echoes.inward[q], nulls[: count - 1])
        silent = normalise(beam) == 0
        beam[0] += silent  # with no echo any beam will do
        store(u[:, q], block, each(1.0), beam)

        own, disturbance, of_errors = each(0.0), each(1.0), each(0.0)
        for j in range(count):
            through = echoes.echo[j] * sqrt(squared(inner(beam, echoes.inward[j])))
            if j == q:
                own = through
            else:
                disturbance += squared(_USUAL_LIGHT**0.5 * through + echoes.error[j])
                of_errors += squared(echoes.error[j])
        per_amplitude = where(own > 0, 1 / (own + TINY), 0.0)
        needs[NEED, q] = sqrt(disturbance) * per_amplitude
        needs[EVEN_NEED, q] = sqrt(maximum(disturbance - of_errors * (1 - 1 / count), 1.0)) * per_amplitude
        needs[BLUR, q] = minimum(echoes.error[q] * per_amplitude, _USUAL_LIGHT)


@IN_PLACE.step
def _load_echoes(band: BandArrays, block: int, snr: float, outward: Block, echoes: _Echoes) -> None:
    """An extended target stands for its strongest term. A warden with no echo is lit along its channel."""
    left, right = complex_vector(len(band.rx)), complex_vector(len(band.tx))
    plain_tx, plain_rx = is_identity(band.tx), is_identity(band.rx)
    for q in range(len(outward)):
        load(left, band.left[:, q, 0], block)
        for m in range(len(left) if band.reciprocal else 0):
            left[m] = left[m].conjugate()
        load(right, band.right[:, q, 0] if band.alpha[q] else band.a[:, q], block)
        apply_adjoint(echoes.inward[q], band.rx, plain_rx, left)
        apply_adjoint(outward[q], band.tx, plain_tx, right)
        gain = normalise(echoes.inward[q]) * normalise(outward[q])
        echoes.echo[q] = (snr * power(band.alpha[q])) ** 0.5 * gain
        size = sqrt(energy(left)) * sqrt(energy(right))
        echoes.error[q] = echoes.echo[q] * minimum(gather(band.echo_radius[:, q], block) / (size + TINY), 1.0)


@IN_PLACE.step
def light(
    outward: Block, needs: Block, nulls: Block, floors: Block, spread: Lanes, artificial_noise: Block
) -> int:
    """Write the columns of artificial noise of power 1 that has these `nulls`, and return how many there are.

    The first is s = Σ c_q·b_q, where b_q is the beam for target q alone. Each c_q in turn makes up what the
    others leave its target short of, in phase with them (Hildreth, 1957), and is at least floor_q·‖s‖.
    The share `spread` of the power goes evenly into the span of the b_q. All of it does, where the
    echoes' errors and not the noise limit the radar, and the SINRs are the better for it.
    """
    count, antennas = outward.shape
    if not count:
        return 0
    beams, c, wanted = complex_matrix(count, antennas), complex_vector(count), real_vector(count)
    lighting, gram = complex_matrix(count, count), complex_matrix(count, count)
    neediest = each(TINY)
    for q in range(count):
        steer(beams[q], outward[q], nulls)
        neediest = maximum(neediest, needs[NEED, q])
    fill_gram(gram, beams)
    for q in range(count):
        c[q], wanted[q] = 0.0, where(neediest > TINY, needs[NEED, q] / neediest, 1.0)
        for j in range(count):
            lighting[q, j] = inner(outward[q], beams[j])

    norm = each(0.0)
    for _ in range(_SWEEPS if count > 1 else 1):
        for q in range(count):
            given = each(0j)
            for j in range(count):
                given += lighting[q, j] * c[j] * (j != q)
            size = sqrt(squared(given))
            lacking = (wanted[q] + needs[BLUR, q] * norm - size) / (lighting[q, q].real + 1 / DEEPEST**2)
            c[q] = maximum(lacking, floors[q] * norm) * where(size > 0, given * (1 / (size + TINY)), 1.0)
        square = each(0.0)
        for q in range(count):
            for j in range(count):
                square += (c[q].conjugate() * gram[q, j] * c[j]).real
        norm = sqrt(maximum(square, 0.0))
    fill(artificial_noise[0], 0.0)
    for q in range(count):
        add(artificial_noise[0], c[q], beams[q])
    normalise(artificial_noise[0])

    errors_limit = each(0.0)
    for q in range(count):
        errors_limit += 2 * squared(needs[EVEN_NEED, q]) < 1.5 * squared(needs[NEED, q])
    if not largest(spread + errors_limit):
        return 1
    rank, directions = _span(beams, artificial_noise)
    spread = maximum(spread, _even_is_better(outward, needs, artificial_noise[:rank], directions))
    for column in range(rank):
        put(
            artificial_noise[column],
            sqrt(spread / directions + (1 - spread) * (column == 0)),
            artificial_noise[column],
        )
    return rank


@IN_PLACE.step
def _span(beams: Block, basis: Block) -> tuple[int, Lanes]:
    """Add to the first of `basis` until it is an orthonormal one of the beams' span, by Gram and Schmidt.

    The beams are used up. Returns how many entries it has, and in each subband how many are not zero.
    """
    directions = each(1.0)
    for q in range(len(beams)):
        normalise(beams[q])
    for rank in range(1, len(basis)):
        longest = each(_INDEPENDENT**2)
        fill(basis[rank], 0.0)
        for q in range(len(beams)):
            add(beams[q], -inner(basis[rank - 1], beams[q]), basis[rank - 1])
            left = energy(beams[q])
            for n in range(basis.shape[1]):
                basis[rank, n] = where(left > longest, beams[q, n], basis[rank, n])
            longest = maximum(longest, left)
        directions += normalise(basis[rank]) > 0
    return len(basis), directions


@IN_PLACE.step
def _even_is_better(outward: Block, needs: Block, basis: Block, directions: Lanes) -> Lanes:
    """Whether the weakest target gains if the power is spread over the basis, and not all on its first."""
    on_first, on_all = each(1 / TINY), each(1 / TINY)
    for q in range(len(outward)):
        lit = each(0.0)
        for column in range(len(basis)):
            lit += squared(inner(outward[q], basis[column]))
        first = sqrt(squared(inner(outward[q], basis[0]))) - needs[BLUR, q]
        even = (sqrt(lit) - needs[BLUR, q]) / sqrt(directions)
        on_first = where(needs[NEED, q], minimum(on_first, first / (needs[NEED, q] + TINY)), on_first)
        on_all = where(needs[NEED, q], minimum(on_all, even / (needs[EVEN_NEED, q] + TINY)), on_all)
    return on_all > on_first


@IN_PLACE.step
def store_covariance(
    R0: Complex, block: int, artificial_noise: Block, power_w: Lanes, isotropic_w: Lanes
) -> None:
    """R0 = power_w·Σ s·sᴴ + isotropic_w·I."""
    antennas = R0.shape[1]
    covariance = complex_matrix(antennas, antennas)
    for n in range(antennas):
        fill(covariance[n], 0.0)
        covariance[n, n] = isotropic_w
    for column in range(len(artificial_noise)):
        add_outer(covariance, power_w, artificial_noise[column])
    store_hermitian(R0, block, covariance)


@IN_PLACE.step
def share_power(band: BandArrays, with_users: bool, shares: Real) -> float:
    """`Band.power_shares`, and the largest of them. Without the users, the echoes alone decide."""
    for f in range(len(shares)):
        shares[f] = _has_entry(band.left[f].reshape(-1)) or (with_users and _has_entry(band.h[f].reshape(-1)))
    in_use = 0.0
    for f in range(len(shares)):
        in_use += shares[f]
    for f in range(len(shares)):
        shares[f] = shares[f] * len(shares) / in_use if in_use else 1.0
    return len(shares) / in_use if in_use else 1.0


@IN_PLACE.step
def _has_entry(entries: Complex) -> bool:
    for entry in entries:  # noqa: SIM110, numba has no `any` for a generator
        if entry != 0:
            return True
    return False


@IN_PLACE.kernel
def radar_beams(
    band: BandArrays,
    with_users: bool,
    aimed_w: float,
    isotropic_w: float,
    noise_w: float,
    shares: Real,
    R: Complex,
    u: Complex,
) -> None:
    """The covariance R and the receive beams u for the radar alone. `shares` (F,) is scratch.

    In the mean over the subbands, aimed_w goes to the targets, and each antenna sends isotropic_w beside it.
    """
    targets, antennas = len(band.alpha), R.shape[1]
    outward, artificial_noise = (
        complex_matrix(targets, antennas),
        complex_matrix(min(targets, antennas), antennas),
    )
    needs, floors = real_matrix(NEEDS, targets), real_vector(targets)
    fill(floors, 0.0)
    snr = share_power(band, with_users, shares) * (aimed_w + isotropic_w) / noise_w
    for block in range(blocks(len(R))):
        aim(band, block, snr, outward, needs, u)
        rank = light(outward, needs, outward[:0], floors, each(0.0), artificial_noise)
        share = gather(shares, block)
        store_covariance(R, block, artificial_noise[:rank], share * aimed_w, share * isotropic_w)
