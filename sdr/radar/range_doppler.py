"""Range-Doppler maps of a dwell: the last few frames under one pattern, at whatever times they were sent.

A point at the delay τ with the Doppler shift ν adds A·exp(−j2π·f·τ)·exp(j2π·ν·t_i) to the channel H_if of
frame i and subcarrier f. Its matrix A is unknown, and so is the part S_f of the channel that stands still.
With G_if the frame's information, the generalised likelihood ratio for a cell is

    Z = Σ (H_if − S_f)·G_if·exp(j2π·f·τ)·exp(−j2π·ν·t_i),    power = ‖B·Z·V(ν)^(−½)‖².

S_f is the weighted mean over the frames, and V(ν) the covariance of a row of Z once that is taken out. B
combines the receive antennas and scales their noise to 1. So noise alone gives each cell the same known
distribution, whatever was sent: a fixed threshold has a constant false-alarm rate.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Complex, Real
from ..ofdm.frame import FrameFormat
from .returns import TINY, Return, adjoint, steering

# A map has two ranges for each sample, from a little before the leak on, and two speeds for each cell.
_DELAY_STEP = 0.5
_FIRST_DELAY = -2.0
_SPEEDS_PER_CELL = 2
_MOST_SPEEDS_EACH_WAY = 128
# Taking out S leaves nothing at the speed 0. This share of V is added to it, so that it can be inverted.
_NOTCH_DEPTH = 1e-4


class Dwell:
    """returns: their channels are what the background leaves over.

    certainty: the information that is had of that background, in the units of a frame's. With 0 only what
        moves can be seen, and with infinity all that is left over is a target.
    delays, speeds_m_s: the map's axes. Delays are in samples, and a positive speed is away from the radar.
    colour: (Nr, Nr), the noise's mean.
    """

    def __init__(
        self,
        frame: FrameFormat,
        returns: Sequence[Return],
        certainty: float,
        wavelength_m: float,
        top_speed_m_s: float,
    ) -> None:
        self.frame = frame
        self.colour: Complex = np.mean([each.colour for each in returns], axis=0)
        self.delays = np.arange(_FIRST_DELAY, frame.cyclic_prefix - frame.early_samples, _DELAY_STEP)
        self._times_s = np.array([each.at_s - returns[-1].at_s for each in returns])
        self._wavelength_m = wavelength_m
        cells = 2 * top_speed_m_s * -self._times_s[0] / wavelength_m
        each_way = min(max(math.ceil(_SPEEDS_PER_CELL * cells), 1), _MOST_SPEEDS_EACH_WAY)
        self.speeds_m_s = np.linspace(-top_speed_m_s, top_speed_m_s, 2 * each_way + 1)

        self._channels = np.array([each.channel for each in returns])
        self._information = information = np.array([each.information for each in returns])
        total = information.sum(axis=0)
        self._still_covariance = np.zeros_like(total)
        if certainty < math.inf:
            self._still_covariance = np.linalg.inv(total + certainty * np.eye(frame.tx_antennas))
        turns = self.turns(self.speeds_m_s)
        whole = total.sum(axis=0)
        covariance = (1 + _NOTCH_DEPTH) * whole - self._taken_with_the_still_part(turns)
        self._kept_share = np.einsum("vnn->v", covariance).real / np.trace(whole).real
        whitening = adjoint(np.linalg.inv(np.linalg.cholesky(covariance)))
        # (frames·Nt, speeds·Nt): the Doppler filters and their whitening, as one matrix.
        filters = np.einsum("vi,vnk->invk", turns.conj(), whitening).astype(np.complex64)
        self._filters = filters.reshape(len(returns) * frame.tx_antennas, -1)
        self._cancelled: list[Complex] = []
        self._weighted = self._without_the_still_part(self._channels)

    def turns(self, speeds_m_s: Real) -> Complex:
        """(speeds, frames): exp(j2π·ν·t), with ν = −2·speed/λ and the newest frame at t = 0."""
        return np.exp(-4j * np.pi / self._wavelength_m * np.outer(speeds_m_s, self._times_s))

    def all_antennas(self) -> Complex:
        """B for a search in all directions, (1, Nr, Nr)."""
        return np.linalg.inv(np.linalg.cholesky(self.colour))[None]

    def beam(self, u: Complex) -> Complex:
        """B for a plan's receive beam u, (F, Nr), as (subcarriers, 1, Nr).

        Each subband's u comes with a phase of its own. They are turned to agree, so that they add up.
        """
        axis = np.linalg.eigh(u.T @ u.conj())[1][:, -1]
        noise = np.einsum("fm,mn,fn->f", u.conj(), self.colour, u).real
        scale = np.exp(-1j * np.angle(u @ axis.conj())) / np.sqrt(noise + TINY)
        return np.repeat((u * scale[:, None]).conj(), self.frame.row_width, axis=0)[:, None]

    def power(self, combiner: Complex, delays: Real) -> Real:
        """(delays, speeds). Noise alone has the mean `dimensions(combiner)`."""
        combined = (combiner @ self._weighted).transpose(1, 2, 0, 3)  # (subcarriers, outputs, frames, Nt)
        profiles = adjoint(steering(self.frame, delays)) @ combined.reshape(len(combined), -1)
        cells = profiles.reshape(-1, len(self._filters)).astype(np.complex64) @ self._filters
        parts = cells.view(np.float32).reshape(len(delays), combiner.shape[1], len(self.speeds_m_s), -1)
        return np.einsum("dovk,dovk->dv", parts, parts)

    def dimensions(self, combiner: Complex) -> int:
        return combiner.shape[1] * self.frame.tx_antennas

    def gain(self, speed: int | None = None) -> float:
        """The processing gain over a plan's sensing SINR; with a speed's index, less the notch's loss there.

        A block of pilots puts as much on a target as one symbol of a payload that is aimed at it.
        """
        frame = self.frame
        symbols = frame.payload_symbols + frame.pilot_blocks + frame.header_blocks
        share = 1.0 if speed is None else float(self._kept_share[speed])
        return len(self._times_s) * frame.subcarriers * symbols * share

    def cancel(self, delay: float) -> None:
        """Take out all that comes from this delay or right beside it, at any speed, with its sidelobes."""
        point = steering(self.frame, np.array([delay]))[:, 0]
        self._cancelled += [point, point * self.frame.bins]
        span = np.linalg.qr(np.array(self._cancelled).T)[0]
        # Least squares in each frame, weighted by its information, for H_f ≈ Σ span[f, k]·A_k.
        frames, subcarriers, rx_antennas, tx_antennas = self._channels.shape
        terms = span.shape[1]
        pairs = (span[:, :, None] * span.conj()[:, None]).reshape(subcarriers, -1).T
        normal = pairs @ self._information.reshape(frames, subcarriers, -1)
        normal = normal.reshape(frames, terms, terms, tx_antennas, tx_antennas).transpose(0, 2, 4, 1, 3)
        matches = adjoint(span) @ (self._channels @ self._information).reshape(frames, subcarriers, -1)
        matches = matches.reshape(frames, terms, rx_antennas, tx_antennas).swapaxes(2, 3)
        size = terms * tx_antennas
        fit = np.linalg.solve(normal.reshape(frames, size, size), matches.reshape(frames, size, rx_antennas))
        echoes = (span @ fit.reshape(frames, terms, -1)).reshape(
            frames, subcarriers, tx_antennas, rx_antennas
        )
        self._weighted = self._without_the_still_part(self._channels - echoes.swapaxes(2, 3))

    def _without_the_still_part(self, channels: Complex) -> Complex:
        """(H − S)·G."""
        still = np.sum(channels @ self._information, axis=0) @ self._still_covariance
        return (channels - still) @ self._information

    def _taken_with_the_still_part(self, turns: Complex) -> Complex:
        """(speeds, Nt, Nt): Σ e_i·conj(e_j)·Σ_f G_if·cov(S_f)·G_jf, for each speed's turns e."""
        frames, _, antennas, _ = self._information.shape
        left = (self._information @ self._still_covariance).transpose(0, 2, 1, 3)
        right = self._information.transpose(1, 2, 0, 3)
        pairs = left.reshape(frames * antennas, -1) @ right.reshape(-1, frames * antennas)
        pairs = pairs.reshape(frames, antennas, frames, antennas).transpose(0, 2, 1, 3)
        phases = (turns[:, :, None] * turns.conj()[:, None, :]).reshape(len(turns), -1)
        return (phases @ pairs.reshape(frames**2, -1)).reshape(-1, antennas, antennas)
