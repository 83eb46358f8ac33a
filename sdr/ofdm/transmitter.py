"""From a plan and the users' packets to the antennas' samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Complex
from ..precoding import Precoding
from .frame import FrameFormat
from .spreading import Spreading


class Burst(NamedTuple):
    """One frame in two forms, each (Nt, samples) in √W. They have the same pilots and the same mask."""

    plain: Complex
    with_streams: Complex


def make_burst(
    frame: FrameFormat, number: int, pilot_w: float, precoding: Precoding | None, streams: Complex
) -> Burst:
    """x = Σ w_k·s_k + x0 in each row, for the grids `streams` (K, symbols, subcarriers).

    Both forms are always made, so that not even the time that this takes tells which one is sent.
    """
    plain = np.zeros((frame.tx_antennas, frame.samples), np.complex64)
    plain[:, : frame.header_start] = frame.training
    plain[:, frame.header_start : frame.payload_start] = frame.header(number)
    plain[:, : frame.payload_start] *= np.float32(pilot_w**0.5)
    if precoding is None:
        return Burst(plain, plain)

    mask = precoding.mask(frame.row_width * frame.payload_symbols)
    plain[:, frame.payload_start :] = frame.modulate(_from_rows(frame, mask))
    with_streams = plain.copy()
    if precoding.w.shape[1] == len(streams):
        by_row = streams.transpose(2, 1, 0).reshape(frame.rows, mask.shape[2], len(streams))
        precoded = precoding.streams(by_row.transpose(0, 2, 1))
        with_streams[:, frame.payload_start :] += frame.modulate(_from_rows(frame, precoded))
    return Burst(plain, with_streams)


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


def _from_rows(frame: FrameFormat, by_row: Complex) -> Complex:
    """(F, Nt, row_width·symbols) as a grid (Nt, symbols, subcarriers)."""
    parts = by_row.reshape(frame.rows, frame.tx_antennas, frame.row_width, frame.payload_symbols)
    return parts.transpose(1, 3, 0, 2).reshape(frame.tx_antennas, frame.payload_symbols, frame.subcarriers)
