"""What a plan really achieves on true channels. It shares no arithmetic with the certificate.

Channels are rows y = row·x, of shape (F, S, parties, Nt): S frequencies within each of the plan's F subbands.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from ...model import Complex, Real, Service
from ..hardware.airing import covariance_when_off
from .hypotheses import Hypotheses, dep_bound

Fields = Mapping[str, Any]

# A stronger warden listens for so many times `warden_samples`.
LONG_LISTENING = 1000
_ROUNDING = 1e-9


def by_row(plan: Fields) -> tuple[Complex, Complex]:
    """w (F, K, Nt) and R0 (F, Nt, Nt) of a plan for either kind of estimate."""
    w, R0 = plan["w"], plan["R0"]
    return (w, R0) if R0.ndim == 3 else (w[None], R0[None])


def is_embedded(plan: Fields) -> bool:
    """A plan from a daemon that knows only the additive scheme does not name it."""
    return plan.get("scheme") == "embedded"


def covariance_off(plan: Fields) -> Complex:
    """(F, Nt, Nt): what the antennas send under this plan while its streams are off."""
    off = covariance_when_off(plan)
    return off.reshape(-1, *off.shape[-2:])


def covariance_on(plan: Fields) -> Complex:
    """(F, Nt, Nt): R0 + Σ w·wᴴ."""
    w, R0 = by_row(plan)
    return R0 + w.mT @ w.conj()


def hypotheses(plan: Fields) -> Hypotheses:
    """What the antennas send under this plan, with its streams and without."""
    return Hypotheses.at_the_antennas(*by_row(plan), covariance_off(plan))


def stream_powers(rows: Complex, w: Complex) -> Real:
    """(F, S, parties, K): |row·w_k|²."""
    return np.abs(rows @ w.mT[:, None]) ** 2


def covariance_powers(rows: Complex, R0: Complex) -> Real:
    """(F, S, parties): row·R0·rowᴴ."""
    return np.sum((rows @ R0[:, None]) * rows.conj(), axis=3).real


def antenna_powers_w(plan: Fields) -> Real:
    """(Nt,): Σ_k |w_k[n]|² + R0[n, n], as a mean over the subbands."""
    w, R0 = by_row(plan)
    return (np.sum(np.abs(w) ** 2, axis=(0, 1)) + np.einsum("fnn->n", R0).real) / len(w)


def within_power_limits(plan: Fields, service: Service) -> bool:
    """Whether all antennas together, and each by itself, keep to their limits."""
    powers_w = antenna_powers_w(plan) / (1 + _ROUNDING)
    return bool(powers_w.sum() <= service.max_power_w and powers_w.max() <= service.max_antenna_power_w)


def distortion_powers(rows: Complex, antennas_w: Real, service: Service) -> Real:
    """(F, S, parties): each antenna sends white noise of EVM² times its mean power."""
    return service.tx_evm**2 * (np.abs(rows) ** 2 @ antennas_w)


def rates(users: Complex, plan: Fields, service: Service, receiver_distortion: float = 0.0) -> Real:
    """(K,): the mean of log2(1 + SINR) over the band.

    receiver_distortion: the share of its mean received power that a user's own radio turns into noise.
    """
    w, R0 = by_row(plan)
    heard = stream_powers(users, w)
    others = (heard * (1 - np.eye(w.shape[1]))).sum(axis=3)
    artificial_noise = covariance_powers(users, R0)
    noise = service.user_noise_w + distortion_powers(users, antenna_powers_w(plan), service)
    noise = noise + receiver_distortion * (heard.sum(axis=3) + artificial_noise).mean(axis=(0, 1))
    sinr = np.einsum("fskk->fsk", heard) / (others + artificial_noise + noise)
    return np.log2(1 + sinr).mean(axis=(0, 1))


def promised_rates(plan: Fields, service: Service) -> Real:
    """(K,): a true rate under this is a broken promise.

    Additive streams are on only where `min_rate` is certified. Embedded ones stay on where it is not, and
    then promise what their certificate says.
    """
    wanted = service.min_rates(plan["w"].shape[-2])
    return np.minimum(wanted, plan["certificate"]["rate"]) if is_embedded(plan) else wanted


def dep_bounds(wardens: Complex, plan: Fields, service: Service) -> Real:
    """(Q,): Pinsker's bound for wardens with one antenna each, from their powers with streams on and off."""
    w, R0 = by_row(plan)
    off = covariance_off(plan)
    step_w = stream_powers(wardens, w).sum(axis=3) + covariance_powers(wardens, R0 - off)
    off_w = np.einsum("fnn->n", off).real / len(off)
    step_w = step_w + distortion_powers(wardens, antenna_powers_w(plan) - off_w, service)
    noise_w = service.warden_noise_w + distortion_powers(wardens, off_w, service)
    excess = step_w / (covariance_powers(wardens, off) + noise_w)
    frequencies = excess.shape[0] * excess.shape[1]
    return np.asarray(dep_bound(excess.reshape(frequencies, -1, 1), service.warden_samples), float)


def dep_any_receiver(plan: Fields, service: Service) -> float:
    """Pinsker's bound for any number of antennas anywhere, after LONG_LISTENING."""
    excess = hypotheses(plan).at_the_best_receiver().excess()
    return float(dep_bound(excess, LONG_LISTENING * service.warden_samples))


def sensing_sinrs(
    outward: Complex, inward: Complex, plan: Fields, service: Service, in_gate: ArrayLike = True
) -> Real:
    """(Q,), for point targets that get outward·x and return it along `inward` (F, S, Q, Nr).

    Target p's echo in target q's receive beam is (the power that reaches p)·|u_qᴴ·inward_p|².
    in_gate: (Q, Q), whether p is in q's range gate. In the paper all are.
    """
    w, R0 = by_row(plan)
    u = plan["u"].reshape(len(w), -1, inward.shape[3])
    lit = stream_powers(outward, w).sum(axis=3) + covariance_powers(outward, R0)
    echoes = lit[..., None] * np.abs(inward @ u.conj().mT[:, None]) ** 2
    others = (echoes * np.transpose(in_gate) * (1 - np.eye(u.shape[1]))).sum(axis=2)
    noise = service.echo_noise_w * np.sum(np.abs(u) ** 2, axis=2)[:, None]
    return (np.einsum("fsqq->fsq", echoes) / (others + noise)).mean(axis=(0, 1))


def sensing_sinrs_in_any_order(
    outward: Complex, inward: Complex, plan: Fields, service: Service, in_gate: ArrayLike = True
) -> Real:
    """The same for a radar that numbers its targets as it finds them. Each gets the beam that is its own.

    That is the assignment of beams to targets with the largest product of SINRs.
    """
    targets = np.arange(plan["u"].shape[-2])
    sinrs = np.empty((len(targets), len(targets)))
    for shift in targets.tolist():
        beams = (targets + shift) % len(targets)
        sinrs[targets, beams] = sensing_sinrs(
            outward, inward, {**plan, "u": plan["u"][..., beams, :]}, service, in_gate
        )
    return sinrs[linear_sum_assignment(np.log(sinrs + np.finfo(float).tiny), maximize=True)]
