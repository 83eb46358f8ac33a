"""The certificate's worst cases in plain numpy, by bisection. It shares no code with the compiled ones."""

import numpy as np

from isaccd.model import Band, Beams, Geometry, ideal_stack
from isaccd.model.scenes import complex_normal

_HALVINGS = 70


def least_form(matrix, centre, radius):
    """min yᴴ·matrix·y over each ball, as the maximum of its concave dual. Leading axes are broadcast."""
    values, axes = np.linalg.eigh(matrix)
    weights = np.abs(np.einsum("...ji,...j->...i", axes.conj(), centre)) ** 2
    gain = np.abs(values).max(axis=-1) + 1e-100
    floor = np.maximum(-values[..., 0], 0)
    shifted = values + floor[..., None]
    low, high = np.full(radius.shape, -80.0), np.full(radius.shape, 80.0)  # ln of μ's excess over its floor
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        excess = gain * np.exp(middle)
        too_far = (weights * (values / (shifted + excess[..., None])) ** 2).sum(axis=-1) > radius**2
        low, high = np.where(too_far, middle, low), np.where(too_far, high, middle)
    multiplier = floor + excess
    kept = multiplier[..., None] / (shifted + excess[..., None])
    return (values * kept * weights).sum(axis=-1) - multiplier * radius**2


def extreme_ratio(sign, top, bottom, noise, centre, radius):
    """The least (sign 1) or the greatest (sign −1) yᴴ·top·y / (yᴴ·bottom·y + noise) in each ball."""
    low, high = np.full(radius.shape, -60.0), np.full(radius.shape, 60.0)  # ln of the ratio
    for _ in range(40):
        middle = (low + high) / 2
        level = np.exp(middle)
        holds = (
            least_form(sign * (top - level[..., None, None] * bottom), centre, radius) >= sign * level * noise
        )
        rise = holds == (sign > 0)
        low, high = np.where(rise, middle, low), np.where(rise, high, middle)
    return level


def plain_worst_cases(band, beams, service):
    """Each user's SINR, each warden's excess ratio and each target's sensing SINR, (F, ·) each."""
    w, R0, u = beams.by_row()
    y = w @ band.tx.T
    streams = y[..., None] * y[..., None, :].conj()
    covert, mask = streams.sum(axis=1)[:, None], (band.tx @ R0 @ band.tx.conj().T)[:, None]
    of_streams, of_artificial_noise = (
        (band.tx * service.tx_evm**2 * powers) @ band.tx.conj().T for powers in beams.antenna_powers_w()
    )
    others = (
        np.einsum("kl,flij->fkij", 1 - np.eye(band.users), streams) + mask + of_streams + of_artificial_noise
    )
    sinrs = extreme_ratio(1, streams, others, service.user_noise_w, band.h, band.h_radius)
    excess = extreme_ratio(-1, covert + of_streams, mask, service.warden_noise_w, band.a, band.a_radius)

    # Through beam q, target j is read as v[f, j, q]ᴴ·y.
    b = u @ band.rx.T
    v = ((b if band.reciprocal else b.conj())[:, None] @ band.left.mT).conj() @ band.outward
    radii = band.echo_radius[:, :, None] * np.linalg.norm(b, axis=2)[:, None]
    strength, own, sent = np.abs(band.alpha[:, None]) ** 2, np.eye(band.wardens), (covert + mask)[:, None]
    echo = (strength * least_form(sent, v, radii) * own).sum(axis=1)
    returned = least_form(-sent, v, radii) * (1 - own) + least_form(
        -of_streams - of_artificial_noise, v, radii
    )
    noise = service.echo_noise_w * np.linalg.norm(u, axis=2) ** 2
    return sinrs, excess, np.maximum(echo, 0) / (noise - (strength * returned).sum(axis=1))


PATTERN = ideal_stack(Geometry()).pattern(np.zeros((3, 25), int))


def random_case(seed, error, rows=3, users=2, wardens=2):
    rng = np.random.default_rng(seed)
    n, m, terms = rng.integers(1, 6, 3)
    tx, rx = n + rng.integers(2), m + rng.integers(2)
    band = Band(
        complex_normal(rng, n, tx),
        complex_normal(rng, m, rx),
        *(complex_normal(rng, rows, count, n) for count in (users, wardens)),
        *(complex_normal(rng, rows, wardens, terms, size) for size in (m, n)),
        complex_normal(rng, wardens),
        *(error * rng.random((rows, count)) for count in (users, wardens, wardens)),
        PATTERN,
        reciprocal=bool(seed % 2),
    )
    root = complex_normal(rng, rows, tx, rng.integers(1, tx + 1))
    w, u = 0.1 * complex_normal(rng, rows, users, tx), complex_normal(rng, rows, wardens, rx)
    return band, Beams(w, root @ root.conj().mT, u)
