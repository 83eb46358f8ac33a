"""Channel estimates of other SDR stacks as the subbands of a measurement. See docs/sdr.md."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from .arrays import Complex, Fields
from .ofdm.frame import mean_and_variance

# Rounding I and Q to integers adds this variance, which repeats of a steady channel need not show.
_ROUNDING_VARIANCE = 2 / 12


class Rows(NamedTuple):
    """One receiver's channel (F, Nt), lowest frequency first, and the variance of one entry."""

    channel: Complex
    noise: float


def from_gnuradio_tags(taps: ArrayLike, *, rows: int | None = None, scale: float = 1.0) -> Rows:
    """taps: (repeats, Nt, fft_len), the values of `ofdm_sync_chan_taps`. Unused carriers are zero there."""
    estimates = _complex(taps, "taps", "(repeats, antennas, fft_len)", 3)
    used = estimates.any(axis=(0, 1))
    return _rows(*_averaged(estimates[:, :, used]), rows, scale)


def from_oai(
    buffers: Sequence[Sequence[bytes | ArrayLike]],
    first: int,
    count: int,
    *,
    rows: int | None = None,
    scale: float = 1.0,
) -> Rows:
    """buffers: [repeat][antenna], each one OFDM symbol of int16 I and Q, as bytes or as an array.

    The band is the `count` subcarriers from the index `first` on, which may wrap round the buffer's end.
    """
    pairs = _array([[_int16(buffer) for buffer in repeat] for repeat in buffers], "buffers")
    if pairs.dtype != np.int16 or pairs.ndim < 3 or pairs[0, 0].size % 2:
        raise InputError(
            f"buffers must hold pairs of int16 by repeat and antenna, not {pairs.dtype}{pairs.shape}"
        )
    pairs = pairs.reshape(*pairs.shape[:2], -1, 2)
    size = pairs.shape[2]
    if not (0 <= first < size and 0 < count <= size):
        raise InputError(f"first = {first} and count = {count} do not fit a symbol of {size} subcarriers")
    band = pairs[:, :, (first + np.arange(count)) % size].astype(np.float64)
    if np.abs(band).max() >= np.iinfo(np.int16).max:
        raise InputError("an estimate is at the limit of int16, so it may be clipped: lower the gain")
    if not band.any(axis=(0, 1, 3)).all():
        raise InputError(f"some of the {count} subcarriers from first = {first} on are empty: check both")
    channel, noise = _averaged(band[..., 0] + 1j * band[..., 1])
    return _rows(channel, max(noise, _ROUNDING_VARIANCE), rows, scale)


def from_matlab_grid(
    grid: ArrayLike, noise_variance: float, *, receiver: int = 0, rows: int | None = None, scale: float = 1.0
) -> Rows:
    """grid: subcarriers × symbols × receive antennas × ports, as from `nrChannelEstimate`, with its nVar.

    The symbols are interpolated from the same few pilots, so only the middle one is taken.
    """
    estimates = _array(grid, "grid")
    estimates = estimates.reshape(estimates.shape + (1,) * (4 - estimates.ndim))  # MATLAB drops these
    estimates = _complex(estimates, "grid", "subcarriers × symbols × receive antennas × ports", 4)
    if not 0 <= receiver < estimates.shape[2]:
        raise InputError(f"receiver = {receiver}, but the grid has {estimates.shape[2]}, counted from 0")
    noise = np.asarray(noise_variance)
    if noise.size != 1 or noise.dtype.kind not in "fiu" or not 0 <= noise.item() < np.inf:
        raise InputError("noise_variance must be one finite number from 0 up")
    middle = estimates[:, estimates.shape[1] // 2, receiver]
    return _rows(middle, float(noise.item()), rows, scale)


def as_fields(kind: str, receivers: Sequence[Rows]) -> Fields:
    """`users` and `user_noise` for the kind "user", and likewise for "warden"."""
    if len({each.channel.shape for each in receivers}) != 1:
        raise InputError(
            f"every {kind} needs the same numbers of subbands and antennas, and there must be one"
        )
    channels = np.stack([each.channel for each in receivers], axis=1)
    return {f"{kind}s": channels, f"{kind}_noise": [each.noise for each in receivers]}


def _int16(buffer: bytes | ArrayLike) -> ArrayLike:
    if not isinstance(buffer, bytes):
        return buffer
    if len(buffer) % 2:
        raise InputError(f"a buffer of {len(buffer)} bytes holds no whole number of int16")
    return np.frombuffer(buffer, "<i2")


def _array(values: object, name: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise InputError(f"the parts of {name} differ in length") from error


def _complex(values: object, name: str, axes: str, dimensions: int) -> Complex:
    array = _array(values, name)
    if array.ndim != dimensions or array.dtype.kind != "c" or not array.any():
        raise InputError(f"{name} must be complex, not zero, and {axes}; it is {array.dtype}{array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} is not finite")
    return array.astype(np.complex128)


def _averaged(repeats: Complex) -> tuple[Complex, float]:
    """(subcarriers, Nt) and its noise, from (repeats, Nt, subcarriers).

    Timing and the oscillator turn each subcarrier of each repeat by a phase of its own, which is taken out.
    """
    count, antennas, _ = repeats.shape
    if count < 2:
        raise InputError("at least two repeats are needed: their scatter is the only measure of the noise")
    turns = np.angle(np.sum(repeats * repeats[0].conj(), axis=1, keepdims=True))
    channel, noise = mean_and_variance(repeats * np.exp(-1j * turns))
    # Fitting a phase took one of each subcarrier's 2·Nt real degrees of freedom.
    return channel.T, noise * 2 * antennas / (2 * antennas - 1)


def _rows(channel: Complex, noise: float, rows: int | None, scale: float) -> Rows:
    """The subcarrier at the middle of each of `rows` equal parts, on the true scale."""
    subcarriers = len(channel)
    rows = subcarriers if rows is None else rows
    if not 1 <= rows <= subcarriers:
        raise InputError(f"rows = {rows} is not allowed: expected 1 to the {subcarriers} subcarriers")
    middles = (2 * np.arange(rows) + 1) * subcarriers // (2 * rows)
    return Rows(channel[middles] * scale, noise * scale**2)
