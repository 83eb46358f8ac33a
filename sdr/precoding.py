"""What a plan tells the antennas to send, under either scheme.

Additive streams are added to the artificial noise x0 ~ CN(0, R0), and a stream that is off is left out.
Embedded streams are part of a signal whose covariance is R = R0 + Σ w·wᴴ, so the beam of a stream that is off
must go on. It then carries secret noise, and the signal is CN(0, R) whichever streams are on.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .arrays import Complex, Fields
from .noise import secret_noise

ADDITIVE = "additive"
EMBEDDED = "embedded"

# Artificial noise has low rank. Eigenvalues under this share of the largest are rounding.
_ROUNDING = 1e-14
# How far R0 + Σ w·wᴴ may be from R in a subband, as a share of R's norm. It allows for single precision.
_MAX_MISMATCH = 1e-6


@dataclass(frozen=True, eq=False)
class Precoding:
    """The beams and the artificial noise of one plan. A per-atom plan has one subband.

    w: (F, K, Nt), the users' beams. mask_root: (F, Nt, rank), an S with R0 = S·Sᴴ in each subband.
    embedded: whether the beam of a stream that is off carries noise.
    """

    w: Complex
    mask_root: Complex
    embedded: bool = False

    def signal(self, symbols: Complex, on: bool | Sequence[bool]) -> Complex:
        """(F, Nt, count): all that the antennas are to send, x = Σ w_k·s_k + x0, under either scheme.

        symbols: (F, K, count). Embedded ones must be independent and CN(0, 1) to anyone without their key.
        on: whether the streams are sent, for all users or for each. True needs a permit.
        If the symbols are for another number of subbands or users than the plan's, all streams are off.
        The work done is the same whichever streams are on.
        """
        return self.signal_both_ways(symbols, on)[1]

    def signal_both_ways(self, symbols: Complex, on: bool | Sequence[bool]) -> tuple[Complex, Complex]:
        """`signal` with all streams off, and as `on` says. They share their noise: send only one."""
        if symbols.ndim != 3:
            raise InputError(f"the symbols have the shape {symbols.shape}: expected (subbands, users, count)")
        if np.shape(on) not in ((), symbols.shape[1:2]):
            raise InputError(f"`on` has the shape {np.shape(on)}: expected one value, or one for each user")
        count = symbols.shape[2]
        shape = (*self.w.shape[:2], count)
        off = secret_noise(*shape) if self.embedded else np.zeros(shape, np.complex64)
        sent = np.where(np.reshape(on, (-1, 1)), symbols, off) if symbols.shape == shape else off
        x0 = self._artificial_noise(count)
        return x0 + self._beams(off), x0 + self._beams(sent)

    def mask(self, count: int) -> Complex:
        """(F, Nt, count): fresh samples of x0 ~ CN(0, R0), for a radio that does not declare `can_embed`."""
        self._refuse_if_embedded("mask")
        return self._artificial_noise(count)

    def streams(self, symbols: Complex) -> Complex:
        """(F, Nt, count): Σ w_k·s_k for symbols (F, K, count) of unit power. Sending it needs a permit."""
        self._refuse_if_embedded("streams")
        return self._beams(symbols)

    def _artificial_noise(self, count: int) -> Complex:
        rows, _, rank = self.mask_root.shape
        return self.mask_root @ secret_noise(rows, rank, count)

    def _beams(self, symbols: Complex) -> Complex:
        return self.w.transpose(0, 2, 1) @ symbols

    def _refuse_if_embedded(self, call: str) -> None:
        if self.embedded:
            raise InputError(
                f"a radio that declares can_embed must call precoding.signal, not precoding.{call}: "
                "the artificial noise alone is R0, and a warden would hear the step from R"
            )


def scheme_of(plan: Fields) -> str:
    """An older daemon names no scheme, and its plans are additive."""
    return ADDITIVE if plan.get("scheme") is None else str(plan["scheme"])


def is_known_additive(plan: Fields) -> bool:
    """Only a plan with beams tells the daemon's scheme, and it takes a measurement to get one."""
    return plan.get("R0") is not None and scheme_of(plan) == ADDITIVE


def read_precoding(plan: Fields, antennas: int | None, can_embed: bool) -> Precoding:
    """The precoding of a plan that has beams, or a ValueError that says why its streams must stay off."""
    scheme = scheme_of(plan)
    if scheme not in (ADDITIVE, EMBEDDED):
        raise ValueError(f"its scheme {scheme!r:.40} is unknown to this radio")
    R0 = _read_covariance(plan, "R0", antennas)
    w = _read_beams(plan, R0)
    root = _root(R0)
    if scheme == ADDITIVE or not (can_embed or w.any()):
        return Precoding(w, root[:, :, root.any(axis=(0, 1))])
    if not can_embed:
        raise ValueError("it is embedded, and this radio does not declare can_embed")

    # The root is checked and not R0, since it is what is sent: it lacks any negative eigenvalue of R0.
    R = _read_covariance(plan, "R", antennas)
    if R.shape != R0.shape:
        raise ValueError(f"its R has the shape {R.shape}, and its R0 {R0.shape}")
    mismatch = np.linalg.norm(_gram(root) + _gram(w.transpose(0, 2, 1)) - R, axis=(1, 2))
    if not (mismatch <= _MAX_MISMATCH * np.linalg.norm(R, axis=(1, 2))).all():
        raise ValueError("its R is not R0 + Σ w·wᴴ")
    # All Nt columns are kept. R0's rank depends on the users, and must not show in the time a block takes.
    return Precoding(w, root, embedded=True)


def read_radar_alone(plan: Fields, antennas: int | None, can_embed: bool) -> Precoding:
    """For a plan whose streams are refused: its R with no beams, or a ValueError if R cannot be told.

    Keeping the last plan's signal instead would let a warden hear which plans were refused.
    """
    if plan.get("R") is None and scheme_of(plan) == EMBEDDED:
        R0 = _read_covariance(plan, "R0", antennas)
        R = R0 + _gram(_read_beams(plan, R0).transpose(0, 2, 1))
    else:
        R = _read_covariance(plan, "R", antennas)
    return Precoding(np.zeros((len(R), 0, R.shape[-1]), np.complex128), _root(R), embedded=can_embed)


def _read_covariance(plan: Fields, name: str, antennas: int | None) -> Complex:
    """(F, Nt, Nt), from a field that may be flat or have no axis of subbands."""
    if plan.get(name) is None:
        raise ValueError(f"it has no {name}")
    covariance = np.asarray(plan[name], np.complex128)
    if covariance.ndim > 1:
        if antennas not in (None, covariance.shape[-1]):
            raise ValueError(f"it is for {covariance.shape[-1]} antennas, and this radio has {antennas}")
        antennas = covariance.shape[-1]
    if antennas is None:
        raise ValueError("its arrays are flat, and the number of antennas is not known")
    if not np.isfinite(covariance).all():
        raise ValueError(f"its {name} is not finite")
    return covariance.reshape(-1, antennas, antennas)


def _read_beams(plan: Fields, R0: Complex) -> Complex:
    """(F, K, Nt)."""
    rows, antennas, _ = R0.shape
    w = np.asarray(() if plan.get("w") is None else plan["w"], np.complex128)
    if not np.isfinite(w).all():
        raise ValueError("its beams are not finite")
    return w.reshape(rows, w.size // (rows * antennas or 1), antennas)


def _root(covariance: Complex) -> Complex:
    """V·diag(√λ), for the covariance V·diag(λ)·Vᴴ of each subband."""
    powers, axes = np.linalg.eigh(covariance)
    powers = np.where(powers > _ROUNDING * np.abs(powers[:, -1:]), powers, 0.0)
    return axes * np.sqrt(powers[:, None, :])


def _gram(columns: Complex) -> Complex:
    """A·Aᴴ in each subband."""
    return columns @ columns.conj().transpose(0, 2, 1)
