from dataclasses import replace

import numpy as np
import pytest
from yard import FRAME, GEOMETRY, HARDWARE, PATTERN, PILOT_W, send

from isaccd.sdr.ofdm.frame import mean_and_variance
from isaccd.sdr.ofdm.front_end import amplitude
from isaccd.sdr.radar.gates import GateFilter
from isaccd.simulation.channel.yard import CROSS_SECTIONS_M2, GATES_M, RANGES_M, make_yard
from isaccd.simulation.hardware.air import Air


def look(ranges_m=RANGES_M, gates_m=GATES_M, seed=1, **flaws):
    """What the radar reports, and the true echoes (F, Q, Nr, Nt)."""
    cross_sections_m2 = CROSS_SECTIONS_M2[0] * (np.array(ranges_m) / RANGES_M[0]) ** 4
    air = Air(make_yard(GEOMETRY, seed, ranges_m), cross_sections_m2, replace(HARDWARE, **flaws))
    heard = send(air).radar[:, HARDWARE.loop_delay_samples :]
    scale = amplitude(HARDWARE.radar_full_scale_dbm) / PILOT_W**0.5
    blocks = FRAME.block_estimates(heard[:, FRAME.pilots_start : FRAME.header_start] * scale)
    echoes = GateFilter(FRAME, [(-8, 8)]).separate(*mean_and_variance(blocks), gates_m)
    return echoes, air.channels(PATTERN, 0.0, FRAME.offsets_hz)[1]


def power(matrices):
    return np.mean(np.abs(matrices) ** 2, axis=(2, 3))


def beyond_rank_one(matrices):
    values = np.linalg.svd(matrices, compute_uv=False)
    return np.linalg.norm(values[..., 1:], axis=-1) / values[..., 0]


@pytest.mark.parametrize(("seed", "leakage_db"), [(0, -100), (1, -100), (2, -100), (1, -85)])
def test_each_gate_gives_its_targets_matrix_to_within_the_stated_noise(seed, leakage_db):
    echoes, true = look(seed=seed, leakage_db=leakage_db)
    assert echoes.stray_m is None
    assert (power(echoes.matrices - true) < 1.5 * echoes.noise).all()
    assert (power(echoes.matrices - true).mean(axis=0) < 0.03 * power(true).mean(axis=0)).all()


def test_two_targets_in_one_gate_come_as_one_matrix_that_is_no_point_target():
    echoes, true = look(ranges_m=(20.0, 24.0), gates_m=[(10, 100)])
    assert power(echoes.matrices - true.sum(axis=1, keepdims=True)).max() < 1.5 * echoes.noise[0]
    assert np.median(beyond_rank_one(echoes.matrices)) > 0.1


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("far_m", [24.0, 30.0, 38.0])
def test_targets_that_spill_into_each_others_gates_do_not_pass_for_precise(seed, far_m):
    """Either the stated noise covers the error of a warden's channel, or its matrix shows it."""
    echoes, true = look(ranges_m=(20.0, far_m), gates_m=[(10, far_m - 2), (far_m - 2, 100)], seed=seed)
    _, values, right = np.linalg.svd(echoes.matrices[:, :2])
    overlap = np.abs(np.sum(right[:, :, 0] * np.linalg.svd(true)[2][:, :, 0].conj(), axis=-1))
    error = np.sqrt(np.maximum(1 - overlap**2, 0))
    allowed = 4.1 * np.sqrt(echoes.noise[:2]) / values[..., 0] + beyond_rank_one(echoes.matrices[:, :2])
    assert (error < allowed).all()


def test_an_echo_in_no_gate_is_one_more_target():
    echoes, true = look(gates_m=GATES_M[:1])
    assert echoes.stray_m == pytest.approx(RANGES_M[1], abs=4)
    assert power(echoes.matrices - true)[:, 1].mean() < 0.03 * power(true)[:, 1].mean()


def test_an_empty_gate_is_reported_as_lost_in_its_noise():
    echoes, _ = look(gates_m=[*GATES_M, (120, 170)])
    assert power(echoes.matrices)[:, 2].max() < echoes.noise[2]
