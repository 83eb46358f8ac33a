"""From a plan and the users' packets to the antennas' samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Complex
from ..precoding import Precoding
from .frame import FrameFormat
from .front_end import CLIPPING, peak
from .spreading import Spreading


class Burst(NamedTuple):
    """One frame in two forms, each (Nt, samples) in √W, of which at most one may be sent.

    Under an additive plan the second is the first plus the streams. Under an embedded one both have the
    covariance R, and in the first every beam carries noise.
    """

    plain: Complex
    with_streams: Complex


def make_burst(
    frame: FrameFormat, number: int, pilot_w: float, precoding: Precoding | None, streams: Complex
) -> Burst:
    """x = Σ w_k·s_k + x0 in each subband, for the grids `streams` (K, symbols, subcarriers).

    A grid of zeros is a stream that is off, and so are all if the plan is for another number of users.
    Both forms are always made, so that not even the time that this takes tells which one is sent.
    """
    plain = np.zeros((frame.tx_antennas, frame.samples), np.complex64)
    plain[:, : frame.header_start] = frame.training
    plain[:, frame.header_start : frame.payload_start] = frame.header(number)
    plain[:, : frame.payload_start] *= np.float32(pilot_w**0.5)
    if precoding is None:
        return Burst(plain, plain)

    has_stream = [bool(np.count_nonzero(grid)) for grid in streams]
    off, on = precoding.signal_both_ways(_by_subband(frame, streams), has_stream)
    with_streams = plain.copy()
    plain[:, frame.payload_start :] = frame.modulate(_as_grid(frame, off))
    with_streams[:, frame.payload_start :] = frame.modulate(_as_grid(frame, on))
    return Burst(plain, with_streams)


def fit_to_full_scale(frame: FrameFormat, samples: Complex) -> float:
    """Turn the header and the payload down, each as far as its peak needs. Returns the larger peak before.

    Clipping would splatter outside the band and fill the beams' nulls, and this does neither. It follows from
    the samples alone, so embedded streams are turned down exactly as the noise in their place is.
    """
    parts = samples[:, frame.header_start : frame.payload_start], samples[:, frame.payload_start :]
    peaks = [peak(part) for part in parts]
    for part, largest in zip(parts, peaks, strict=True):
        part *= np.float32(CLIPPING / max(largest, CLIPPING))
    return max(peaks)


def spread_packets(
    frame: FrameFormat, number: int, keys: Sequence[bytes], packets: Sequence[bytes | None]
) -> Complex:
    """(K, symbols, subcarriers): each user's grid, which is zero for one with no packet."""
    streams = np.zeros((len(keys), frame.payload_symbols, frame.subcarriers), np.complex64)
    for stream, key, packet in zip(streams, keys, packets, strict=True):
        chips = Spreading(frame, key, number).spread(packet or bytes(frame.packet_bytes))
        stream[:] = chips * (packet is not None)
    return streams


def aligned(precoding: Precoding, users: Complex) -> Precoding:
    """Turn each beam so that its user hears it in phase with the pilot of antenna 1. users: (F, K, Nt).

    A user then needs to know nothing of the plan, and no figure of the certificate depends on this phase.
    """
    heard = np.sum(users * precoding.w, axis=2)
    turn = np.exp(1j * (np.angle(users[:, :, 0]) - np.angle(heard)))
    return replace(precoding, w=precoding.w * turn[:, :, None])


def _by_subband(frame: FrameFormat, grids: Complex) -> Complex:
    """Grids (K, symbols, subcarriers) as (F, K, row_width·symbols)."""
    parts = grids.reshape(len(grids), frame.payload_symbols, frame.rows, frame.row_width)
    return parts.transpose(2, 0, 3, 1).reshape(
        frame.rows, len(grids), frame.row_width * frame.payload_symbols
    )


def _as_grid(frame: FrameFormat, by_subband: Complex) -> Complex:
    """(F, Nt, row_width·symbols) as a grid (Nt, symbols, subcarriers)."""
    parts = by_subband.reshape(frame.rows, frame.tx_antennas, frame.row_width, frame.payload_symbols)
    return parts.transpose(1, 3, 0, 2).reshape(frame.tx_antennas, frame.payload_symbols, frame.subcarriers)
