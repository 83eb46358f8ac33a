"""What a radio measured under one pattern: effective channels from its antennas, in F subbands."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..kernels.arrays import Complex, Real
from ..model.estimate import Estimate, checked_numbers, checked_radii
from ..model.limits import MAX_SUBBANDS, MAX_USERS, MAX_WARDENS, MIN_AMPLITUDE
from ..model.sealed import Sealed


class Arrays(NamedTuple):
    """For the kernels: each is (F, parties, receive antennas, Nt). noise: of users, wardens and echoes."""

    users: Complex
    wardens: Complex
    echoes: Complex
    noise: Real


@dataclass(frozen=True, eq=False)
class Measured(Sealed):
    """Channels as measured, with no radii yet. `make_measured` checks and builds one.

    Each party's subband has a common phase of its own, which means nothing.

    to_users: (F, K, Nt). User k receives Σ to_users[f, k, n]·x_n.
    echoes: (F, ·, Nr, Nt). A target returns echoes[f, q]·x.
    tracks: further targets that are known only by where they are, as channels per atom with no users.
    to_wardens: (F, Q, Nt) if each warden has a reference receiver. Otherwise the targets are the wardens.
    user_noise, echo_noise, warden_noise: the variance of one entry, for each party.
    """

    to_users: Complex
    user_noise: Real
    echoes: Complex
    echo_noise: Real
    tracks: Estimate | None = None
    to_wardens: Complex | None = None
    warden_noise: Real | None = None

    if TYPE_CHECKING:  # they follow from the fields

        @property
        def arrays(self) -> Arrays: ...

        @property
        def sizes(self) -> tuple[int, ...]:
            """Subbands, users, reference receivers, echoes, Nr and Nt."""
            ...

    @property
    def rows(self) -> int:
        return self.to_users.shape[0]

    @property
    def users(self) -> int:
        return self.to_users.shape[1]

    @property
    def targets(self) -> int:
        return self.echoes.shape[1] + (0 if self.tracks is None else self.tracks.wardens)

    @property
    def wardens(self) -> int:
        return self.targets if self.to_wardens is None else self.to_wardens.shape[1]

    @property
    def has_reference_receivers(self) -> bool:
        return self.to_wardens is not None and self.to_wardens.shape[1] > 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._lay_out()

    @staticmethod
    def of(users: Complex, user_noise: Real, echoes: Complex, echo_noise: Real) -> "Measured":
        """From arrays that are checked and cannot change, with no tracks and no reference receivers."""
        measured = object.__new__(Measured)
        vars(measured).update(to_users=users, user_noise=user_noise, echoes=echoes, echo_noise=echo_noise)
        measured._lay_out()
        return measured

    def _lay_out(self) -> None:
        users = self.to_users[:, :, None]
        wardens, noises = users[:, :0], (self.user_noise, self.echo_noise)
        if self.to_wardens is not None and self.warden_noise is not None:
            wardens, noises = (
                self.to_wardens[:, :, None],
                (self.user_noise, self.warden_noise, self.echo_noise),
            )
        vars(self)["arrays"] = Arrays(users, wardens, self.echoes, np.concatenate(noises))
        vars(self)["sizes"] = *users.shape[:2], wardens.shape[1], *self.echoes.shape[1:]

    @property
    def rests_on_model(self) -> bool:
        """Whether some warden is known only through the model of the stack."""
        return self.tracks is not None and self.to_wardens is None

    def of_targets(self) -> "Measured":
        """What the radar alone has measured."""
        targets = Measured.of(self.to_users[:, :0], self.user_noise[:0], self.echoes, self.echo_noise)
        return targets if self.tracks is None else replace(targets, tracks=self.tracks)

    def of_users(self) -> "Measured":
        return Measured.of(self.to_users, self.user_noise, self.echoes[:, :0], self.echo_noise[:0])


def make_measured(
    users: ArrayLike,
    user_noise: ArrayLike,
    echoes: ArrayLike,
    echo_noise: ArrayLike,
    tracks: Estimate | None = None,
    wardens: ArrayLike | None = None,
    warden_noise: ArrayLike | None = None,
) -> Measured:
    """Check a radio's arrays, or raise an InputError that names the field and the cause."""
    to_users = _per_party("users", users, "Nt", MAX_USERS)
    subbands, _, tx_antennas = to_users.shape
    if not 1 <= subbands <= MAX_SUBBANDS:
        raise InputError(
            f"users has {subbands} subbands, expected 1 to {MAX_SUBBANDS}: average neighbouring subcarriers"
        )
    matrices = _per_party("echoes", echoes, "Nr, Nt", MAX_WARDENS)
    to_wardens = None if wardens is None else _per_party("wardens", wardens, "Nt", MAX_WARDENS)
    for name, array in (("echoes", matrices), ("wardens", to_wardens)):
        if array is not None:
            _check_beside_users(name, array, subbands, tx_antennas)
    measured = Measured(
        to_users,
        _variances("user_noise", user_noise, to_users),
        matrices,
        _variances("echo_noise", echo_noise, matrices),
        tracks,
        to_wardens,
        None if to_wardens is None else _variances("warden_noise", warden_noise, to_wardens),
    )
    if measured.targets > MAX_WARDENS:
        raise InputError(f"there are {measured.targets} echoes and tracks, over the limit of {MAX_WARDENS}")
    if measured.targets not in (0, measured.wardens):
        raise InputError(
            f"wardens has {measured.wardens} parties, but there are {measured.targets} echoes and tracks: "
            "every target is a warden, so give one reference receiver for each"
        )
    return measured


def _per_party(name: str, values: ArrayLike, antennas: str, limit: int) -> Complex:
    array = checked_numbers(name, values)
    if array.ndim != 3 + antennas.count(","):
        raise InputError(f"{name} has shape {array.shape}, expected (subbands, parties, {antennas})")
    if array.shape[1] > limit:
        raise InputError(f"{name} has {array.shape[1]} parties, over the limit of {limit}")
    return array


def _check_beside_users(name: str, array: Complex, subbands: int, tx_antennas: int) -> None:
    if (len(array), array.shape[-1]) != (subbands, tx_antennas):
        raise InputError(
            f"{name} has shape {array.shape}, but users has {subbands} subbands of {tx_antennas} antennas"
        )
    # All zeros is how a failed measurement looks, and it would lift that warden's constraint.
    if array.size:
        first_entries = array[0, :, 0] if array.ndim == 3 else array[0, :, 0, 0]
        if min(map(abs, first_entries.tolist())) >= MIN_AMPLITUDE:
            return
    strongest = np.abs(array).max(axis=(0, *range(2, array.ndim)), initial=0)
    if (strongest < MIN_AMPLITUDE).any():
        raise InputError(f"{name} is zero in every subband for warden {np.argmin(strongest) + 1}")


def _variances(name: str, values: ArrayLike | None, channels: Complex) -> Real:
    if values is None:
        raise InputError(f"{name} is missing: give the variance of one entry, for each party")
    return checked_radii(name, values, np.zeros(channels.shape[1]))
