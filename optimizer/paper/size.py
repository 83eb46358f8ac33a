"""What the SDPs need in memory, known before any is built."""

import os

from ...model import InputError, Stack

# Clarabel factors a dense block with N⁴ entries for a Hermitian cone of size N. Beyond this size SCS,
# which needs only its eigenvalues, is the faster; long before N = 128 it is the only one that fits.
LARGEST_CLARABEL_CONE = 16

_LIBRARIES_BYTES = 300e6
_PARAMETER_BYTES = 1200  # for each entry of an SDP's data, in cvxpy's compiled form and the solver's copy
_FACTOR_BYTES = 150  # for each entry of Clarabel's dense blocks
_EIGEN_BYTES = 100  # for each entry of a complex matrix that is built and then diagonalised
_CUTS_PER_CONSTRAINT = 8


def memory_limit_bytes() -> float:
    """Half of the machine's memory, since the daemon and the radio live there too."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2


def transmit_bytes(atoms: int, antennas: int, users: int, wardens: int) -> float:
    """Of the transmit SDP, with its K + Q + Q² LMIs."""
    side, lmis = min(atoms, antennas) + 1, users + wardens + wardens**2
    parameters = lmis * side**2 * ((users + 1) * antennas**2 + lmis)
    dense = (lmis + users + 1) * (side * (2 * side + 1)) ** 2 if side <= LARGEST_CLARABEL_CONE else 0
    return _LIBRARIES_BYTES + _PARAMETER_BYTES * parameters + _FACTOR_BYTES * dense


def search_bytes(method: str, stack: Stack, users: int, wardens: int) -> float:
    """Of all of Algorithm 1: the transmit SDP, the phase block's cuts, and any sensing LMI of M⁴ entries."""
    atoms, antennas = stack.feed_tx.shape
    cuts = _CUTS_PER_CONSTRAINT * (users + 2 * wardens)
    sensing_lmi = _EIGEN_BYTES * atoms**4 if method == "paper-lmi" else 0
    return transmit_bytes(atoms, antennas, users, wardens) + _PARAMETER_BYTES * cuts * atoms**2 + sensing_lmi


def check_memory(method: str, stack: Stack, users: int, wardens: int) -> None:
    """Raise an InputError that names a lighter method, if this one would not fit."""
    needed, limit = search_bytes(method, stack, users, wardens), memory_limit_bytes()
    if needed > limit:
        lighter = method == "paper-lmi" and search_bytes("paper-lc", stack, users, wardens) <= limit
        atoms, antennas = stack.feed_tx.shape
        raise InputError(
            f"method {method} needs about {needed / 1e9:,.1f} GB for {atoms} atoms a layer, {antennas} "
            f"antennas, K = {users} and Q = {wardens}, over the limit of {limit / 1e9:.1f} GB (half of "
            f"this machine's memory): use {'paper-lc or ' if lighter else ''}realtime, or a smaller system"
        )
