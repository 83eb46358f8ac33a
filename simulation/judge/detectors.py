"""Blind detectors: each turns one frame, as one receiver heard it, into a reading.

They know the frame's timing, but no channel, plan or key. Some learn from earlier frames, of which they
are told whether streams were on. Whether a reading tells anything is for `scores` to find.
"""

from collections import deque

import numpy as np

from ...sdr.arrays import Complex, Real

Readings = dict[str, float]

# So many frames without streams make up the reference stretch.
_REFERENCE_FRAMES = 8


class Payload:
    """One frame's payload at one receiver, from its grid y (antennas, symbols, subcarriers).

    covariance: (F, antennas, antennas), the mean of y·yᴴ over the symbols of each of the F subcarriers.
    white: (F, antennas, symbols), y with that covariance taken out. A weak signal in the null of a
        strong one counts as much in it as the strong one.
    envelope: (F, symbols), ‖white‖² less its mean. A PSK symbol does not change a chip's share of it.
    """

    def __init__(self, grid: Complex) -> None:
        y = np.ascontiguousarray(grid.transpose(2, 0, 1), np.complex128)
        self.covariance: Complex = y @ y.conj().mT / y.shape[2]
        self.white: Complex = np.linalg.inv(np.linalg.cholesky(self.covariance)) @ y
        self.envelope: Real = _power(self.white).sum(axis=1) - y.shape[1]


def read_alone(payload: Payload) -> Readings:
    """The readings that need nothing but this frame."""
    eigenvalues = np.linalg.eigvalsh(payload.covariance)
    log_energy = np.log(eigenvalues.mean(axis=1)).mean()
    squares = payload.white**2
    readings = {
        "energy": log_energy,
        # Mardia's measure. Symbols from a constellation have a lower one than Gaussian noise.
        "kurtosis": np.mean(payload.envelope**2),
        # The mean of z² is not zero for BPSK, nor that of z⁴ for QPSK and QAM.
        "constellation": _power(squares.mean(axis=2)).mean() + _power((squares**2).mean(axis=2)).mean(),
        # Whatever repeats makes the spectrum uneven: over the symbols, and for the envelope over both axes.
        "repeats between symbols": _unevenness(np.fft.fft(payload.white)),
        "repeats between subcarriers": _unevenness(np.fft.fft2(payload.envelope)),
    }
    if eigenvalues.shape[1] > 1:
        # Artificial noise of rank r fills the r largest eigenvalues, so streams show in the next one.
        levels = np.log(eigenvalues[:, ::-1]).mean(axis=0)
        readings |= {f"eigenvalue {number}": level for number, level in enumerate(levels, 1)}
        readings |= {"determinant": levels.mean(), "sphericity": levels.mean() - log_energy}
    return {name: float(reading) for name, reading in readings.items()}


class DetectorMemory:
    """What one receiver has learnt from earlier pairs of frames, one with streams and one without."""

    def __init__(self) -> None:
        self._reference: deque[Complex] = deque(maxlen=_REFERENCE_FRAMES)
        self._step: Complex | float = 0.0
        self._envelopes: Real | float = 0.0

    def learn(self, on: Payload, off: Payload) -> None:
        self._reference.append(off.covariance)
        self._step = self._step + on.covariance - off.covariance
        self._envelopes = self._envelopes + on.envelope

    def forget_the_channel(self) -> None:
        """A new pattern changes every covariance, but not the chips."""
        self._reference.clear()
        self._step = 0.0

    def read(self, payload: Payload) -> Readings:
        """The readings of a frame that has not been learnt from."""
        readings = {}
        if size := np.linalg.norm(self._envelopes):
            readings["repeats between frames"] = np.sum(self._envelopes * payload.envelope) / size
        if self._reference:
            inverse = np.linalg.inv(np.mean(self._reference, axis=0))
            relative = inverse @ payload.covariance
            # The likelihood ratio for any change of the covariance: tr(C⁻¹·S) − ln det(C⁻¹·S).
            change = relative.trace(axis1=1, axis2=2).real - np.linalg.slogdet(relative).logabsdet
            readings["change from a reference"] = change.mean()
            # A filter matched to the step that earlier pairs showed: tr(C⁻¹·step·C⁻¹·S).
            step = inverse @ self._step
            readings["learnt covariance"] = np.sum(step * relative.mT).real / np.linalg.norm(step)
        return {name: float(reading) for name, reading in readings.items()}


def _power(values: Complex) -> Real:
    return values.real**2 + values.imag**2


def _unevenness(spectrum: Complex) -> float:
    """mean(P²)/mean(P)², which is the energy of the autocorrelation over all lags."""
    power = _power(spectrum)
    return float(np.mean(power**2) / np.mean(power) ** 2)
