"""What one frame shows of the way from the transmit to the receive antennas.

The radar knows all that it sent: pilots, header, artificial noise and streams. On each subcarrier it hears
Y = H·X + N, with a column for each OFDM symbol. Least squares give H = Y·Xᴴ·(X·Xᴴ)⁻¹, and what they leave
over is the noise. That includes the distortion which comes back through the leak, and is often most of it.

Two kinds of distortion are taken out first. I/Q imbalance adds the conjugate of the mirrored subcarrier, so
that gets rows of its own in X. Phase noise is common to all antennas, and is fitted in each symbol.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Complex, Real
from ..ofdm.frame import FrameFormat

# Keeps every matrix invertible when the samples have no noise at all, or are all zero.
DYNAMIC_RANGE = 1e-9
TINY = 1e-38
# The oscillators' phase is followed up to this many subcarrier spacings.
_PHASE_HARMONICS = 3


class Return(NamedTuple):
    """One frame, heard at `at_s` on the device's clock.

    channel: H, (subcarriers, Nr, Nt).
    information: X·Xᴴ/σ², (subcarriers, Nt, Nt). Its inverse is the covariance of a row of H's error.
    noise_w: σ², at one antenna within the band. colour: (Nr, Nr), the noise's covariance over σ².
    """

    at_s: float
    channel: Complex
    information: Complex
    noise_w: float
    colour: Complex

    @property
    def worst_variance(self) -> float:
        """Of an entry of H, along the direction in which least was sent."""
        return float(1 / np.linalg.eigvalsh(self.information)[:, 0].min())


def read_return(frame: FrameFormat, sent: Complex, heard: Complex, at_s: float) -> Return:
    """sent (Nt, samples) and heard (Nr, samples), both in √W and from the frame's start."""
    end = frame.samples if sent[:, frame.payload_start :].any() else frame.payload_start
    x, y = (
        np.ascontiguousarray(frame.demodulate(each[:, frame.pilots_start : end]).transpose(2, 0, 1))
        for each in (sent, heard)
    )
    x = np.concatenate([x, x[::-1].conj()], axis=1)
    pilots = (frame.pilot_blocks + frame.header_blocks) * frame.tx_antennas
    parts = [np.s_[..., :pilots], np.s_[..., pilots:]][: 1 + (x.shape[2] > pilots)]
    grams = [(x[part] @ adjoint(x[part])).astype(np.complex128) for part in parts]
    projection = adjoint(x) @ np.linalg.inv(sum(grams)).astype(np.complex64)
    least_w = max(DYNAMIC_RANGE * float(np.mean(np.abs(y[parts[0]]) ** 2)), TINY)
    floor = least_w * np.eye(len(heard))

    # First each symbol is turned to the pilots' phase, and then the rest of the phase noise is taken out.
    # Both are fitted with the noise made white, since the leak's distortion is weaker in some directions.
    by_pilots = y[parts[0]] @ adjoint(x[parts[0]]) @ np.linalg.inv(grams[0]).astype(np.complex64) @ x
    colour = _covariance((y - by_pilots)[parts[0]]) + floor
    inverse = np.linalg.inv(colour / np.trace(colour).real).astype(np.complex64)
    y = y * _phasors(np.sum((inverse @ by_pilots) * y.conj(), axis=(0, 1)))
    y = y - _phase_noise(y, y @ projection @ x, inverse)
    crosses = [(y[part] @ adjoint(x[part])).astype(np.complex128) for part in parts]
    rest = y - y @ projection @ x

    # The phase noise's fit takes this share of each symbol's noise out of the rest, and adds as much to H.
    fitted = (2 * _PHASE_HARMONICS + 1) / (frame.subcarriers * len(heard))
    # Distortion grows with the power, which differs between pilots and payload. So each has its own weight.
    covariances = []
    for part in parts:
        leverage = np.einsum("fsn,fns->", projection[:, part[-1]], x[part]).real / x[part][:, 0].size
        covariances.append(_covariance(rest[part]) / ((1 - leverage) * (1 - fitted)) + floor)
    noises_w = [float(np.trace(each).real) / len(heard) for each in covariances]
    gram, cross = (np.tensordot(1 / np.array(noises_w), each, 1) for each in (grams, crosses))
    errors = np.linalg.inv(gram)
    direct = np.s_[: frame.tx_antennas]
    channel, information = (
        (cross @ errors)[..., direct],
        (1 - fitted) * np.linalg.inv(errors[:, direct, direct]),
    )
    return Return(at_s, channel, information, noises_w[-1], covariances[-1] / noises_w[-1])


def _phasors(values: Complex) -> Complex:
    return np.exp(1j * np.angle(values)).astype(np.complex64)


def _phase_noise(heard: Complex, expected: Complex, inverse_colour: Complex) -> Complex:
    """What the oscillators have added to the expected values, (subcarriers, Nr, symbols).

    Within a symbol their phase is a short Fourier series, which adds Σ c_k·expected[f − k] on subcarrier f of
    every antenna. The shifted copies are nearly orthogonal, so each c_k is a correlation.
    """
    half = len(heard) // 2
    gap = np.zeros((_PHASE_HARMONICS, *heard.shape[1:]), np.complex64)
    # With the empty subcarrier at the carrier put back, a shift of the index is one of the frequency.
    padded = np.concatenate([gap, expected[:half], gap[:1], expected[half:], gap])
    rest = np.insert(inverse_colour @ (heard - expected), half, 0, axis=0).conj()
    energy = np.einsum("fms,fms->s", inverse_colour @ expected, expected.conj()).real + np.float32(TINY)
    added = np.zeros_like(rest)
    for shift in range(2 * _PHASE_HARMONICS + 1):
        copy = padded[shift : shift + len(rest)]
        added += (np.sum(copy * rest, axis=(0, 1)).conj() / energy) * copy
    return np.delete(added, half, axis=0)


def noise_floor_w(frame: FrameFormat, heard: Complex) -> float | None:
    """The noise within the band while the padding is sent, or None if that is too short to show it.

    Its first third is left to the device's start, and its last symbol to the filters' ringing.
    A converter whose step Δ is too coarse to show the noise reads as silent there. Its floor is then Δ²/6.
    """
    end = frame.pad_samples - frame.symbol_samples
    symbols = (end - frame.pad_samples // 3) // frame.symbol_samples
    if symbols < 1:
        return None
    grid = frame.demodulate(heard[:, end - symbols * frame.symbol_samples : end])
    levels = np.unique(heard[0, frame.pilots_start : frame.header_start].real)
    step = float(np.diff(levels).min()) if len(levels) > 1 else 0.0
    quantisation_w = step**2 / 6 * frame.subcarriers / frame.fft_size
    return max(float(np.mean(np.abs(grid) ** 2)), quantisation_w, TINY)


def steering(frame: FrameFormat, delays: Real) -> Complex:
    """(subcarriers, delays): exp(−j2π·f·τ), for delays in samples."""
    return np.exp(-2j * np.pi * np.outer(frame.bins, delays) / frame.fft_size)


def adjoint(matrices: Complex) -> Complex:
    return matrices.conj().swapaxes(-1, -2)


def _covariance(rest: Complex) -> Complex:
    """(Nr, Nr), of values (subcarriers, Nr, symbols)."""
    return np.mean(rest @ adjoint(rest), axis=0, dtype=np.complex128) / rest.shape[2]
