"""The link budget against the samples that it stands for, and each flaw of a device on samples."""

from dataclasses import replace

import numpy as np
import pytest
from labs import files

from isaccd.model.scenes import complex_normal
from isaccd.sdr.ofdm.front_end import amplitude
from isaccd.sdr.ofdm.receiver import FrameReceiver
from isaccd.sdr.ofdm.transmitter import make_burst
from isaccd.simulation.hardware.air import Air, Hardware
from isaccd.simulation.hardware.budget import dbm

LAB = files(site__frame__rows=48, site__frame__payload_symbols=64).lab()
FRAME = LAB.settings.frame
PATTERN = LAB.stack.pattern(np.random.default_rng(2).integers(8, size=LAB.stack.shape))
# Nothing but the leak reaches the radar, and nothing is flawed.
CLEAN = Hardware(leakage_db=-6, tx_full_scale_dbm=0, radar_full_scale_dbm=0, evm_db=-150, converter_bits=22)


def burst(pilot_w, number=1):
    plain = make_burst(FRAME, number, pilot_w, None, np.empty(0)).plain
    return plain / np.float32(amplitude(LAB.site.radio.tx_full_scale_dbm))


def test_a_user_receives_the_budgets_level_and_states_its_noise():
    pilots = LAB.pilots()
    (reception,) = FrameReceiver(FRAME).feed(LAB.air().carry(burst(pilots.pilot_w), PATTERN, 0.0, 1).users[0])
    scale_w = amplitude(LAB.site.radio.user_full_scale_dbm) ** 2
    level_w = pilots.levels(PATTERN, 0.0, pilots.pilot_covariance).receivers[0]
    assert dbm(np.mean(np.abs(reception.channel) ** 2) * scale_w) == pytest.approx(dbm(level_w), abs=0.5)
    stated = pilots.measure(LAB.world, PATTERN, 0.0, np.random.default_rng(0))["user_noise"][0]
    assert dbm(reception.noise * scale_w / pilots.pilot_w) == pytest.approx(dbm(stated), abs=1.5)


@pytest.mark.parametrize(("snr_db", "found"), [(3, 0), (13, 1)])
def test_a_user_finds_the_frames_that_the_budget_says(snr_db, found):
    pilots, air = LAB.pilots(), LAB.air()
    snr = pilots.levels(PATTERN, 0.0, pilots.pilot_covariance).receivers[0] / pilots.user_noise_w
    pilots = replace(pilots, pilot_w=pilots.pilot_w * 10 ** (snr_db / 10) / snr)
    frames = [
        FrameReceiver(FRAME).feed(air.carry(burst(pilots.pilot_w, n), PATTERN, 0.0, 1).users[0])
        for n in range(8)
    ]
    assert np.mean(list(map(len, frames))) == found
    assert pilots.frames_found(pilots.effective(LAB.world, PATTERN, 0.0).users) == pytest.approx(
        found, abs=0.05
    )


@pytest.mark.parametrize("isolation_db", [35, 80])
def test_the_radars_samples_have_the_budgets_level_and_noise(isolation_db):
    """With clean mixers, a fit of the channel leaves thermal noise, quantisation and the EVM."""
    clean = {
        "site.radio.phase_noise_deg": 0,
        "site.radio.image_rejection_db": 200,
        "site.target.speed_m_s": 0,
    }
    lab = files(site__radio__isolation_db=isolation_db).changed(clean).lab()
    pilots, frame, delay = lab.pilots(), lab.settings.frame, lab.site.radio.loop_delay_samples
    grid = complex_normal(np.random.default_rng(0), 2, 200, frame.subcarriers) * (pilots.pilot_w / 2) ** 0.5
    sent = frame.modulate(grid) / np.float32(amplitude(lab.site.radio.tx_full_scale_dbm))
    heard = lab.air().carry(sent, PATTERN, 0.0, delay + sent.shape[1]).radar[:, delay:]
    x, y = grid[:, 8:].T, frame.demodulate(heard)[:, 8:].T * amplitude(lab.site.radio.rx_full_scale_dbm)
    rest_w = np.mean(np.abs(y - x @ np.linalg.pinv(x) @ y) ** 2)
    levels = pilots.levels(PATTERN, 0.0, pilots.pilot_covariance)
    assert dbm(rest_w) == pytest.approx(dbm(sum(levels.radar_noises.values())), abs=0.5)
    assert dbm(np.mean(np.abs(y) ** 2) - rest_w) == pytest.approx(dbm(levels.radar.mean()), abs=0.5)


def leak_of_a_tone(**flaws):
    """The first antenna's tone at the radar, over what a clean device makes of it."""
    tone = np.outer([0.3, 0], np.exp(0.5j * np.arange(20_000))).astype(np.complex64)
    flawed, clean = (
        Air(replace(LAB.world, clutter=None), [0.0], hardware).carry(tone, PATTERN, 0.0, 20_000).radar[0]
        for hardware in (replace(CLEAN, **flaws), CLEAN)
    )
    return flawed[100:] / clean[100:]


def test_both_oscillators_add_their_phase_noise():
    assert np.degrees(np.angle(leak_of_a_tone(phase_noise_deg=2)).std()) == pytest.approx(
        2 * 2**0.5, rel=0.15
    )


def test_iq_imbalance_mirrors_a_tone():
    spectrum = np.abs(np.fft.fft(leak_of_a_tone(image_db=-30), 1 << 18))
    image = spectrum[np.abs(np.fft.fftfreq(1 << 18) * 2 * np.pi + 1) < 0.01].max() / spectrum[0]
    assert -50 < 20 * np.log10(image) <= -30 + 6.1  # the two sides' images add with random phases


def test_the_start_of_a_burst_is_lost_and_then_its_phase_is_pulled():
    gain = leak_of_a_tone(start_s=10e-6, pull_deg=20)
    comes_on = 200 + CLEAN.loop_delay_samples - 100
    assert np.abs(gain[: comes_on - 20]).max() < 0.01 and gain[1000:] == pytest.approx(1, abs=0.01)
    assert np.degrees(np.angle(gain[comes_on + 60])) == pytest.approx(20 / np.e, abs=1)


def test_a_dead_chain_passes_nothing():
    assert np.abs(leak_of_a_tone(dead_tx=(1,))).max() < 0.01 > np.abs(leak_of_a_tone(dead_rx=(1,))).max()
