import io
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import zmq
from system_python import SYSTEM_PYTHON, need
from waiting import wait_for

import isaccd
from isaccd import InputError
from isaccd.model.scenes import complex_normal
from isaccd.sdr.client import RadioClient
from isaccd.sdr.convert import as_fields, from_gnuradio_tags, from_matlab_grid, from_oai
from isaccd.sdr.wire import pack, unpack
from isaccd.simulation.scenarios.demo.configs import free_endpoints

ESTIMATOR = """
import sys, numpy as np, pmt
from gnuradio import blocks, digital, gr
channels, rng = np.load(sys.argv[1]), np.random.default_rng(0)
used = np.r_[8:32, 33:57]
first, second = np.zeros((2, 64), complex)
first[used[used % 2 == 1]] = np.sqrt(2) * rng.choice([-1, 1], np.sum(used % 2))
second[used] = rng.choice([-1, 1], 48)
symbols = channels[:, :, None] * np.array([first, second, second])
symbols += 0.03 * (rng.standard_normal((*symbols.shape, 2)) @ [1, 1j]) / np.sqrt(2)
top, sink = gr.top_block(), blocks.vector_sink_c(64)
source = blocks.vector_source_c(symbols.ravel().tolist(), False, 64)
top.connect(source, digital.ofdm_chanest_vcvc(first.tolist(), second.tolist(), 1, 0, 0), sink)
top.run()
taps = [pmt.c32vector_elements(tag.value) for tag in sink.tags() if str(tag.key) == "ofdm_sync_chan_taps"]
np.save(sys.argv[1], np.reshape(taps, channels.shape))
"""


def error_over_noise(rows, true):
    phases = np.angle(np.sum(true * rows.channel.conj(), axis=1, keepdims=True))
    return np.mean(np.abs(rows.channel * np.exp(1j * phases) - true) ** 2) / rows.noise


def turned_repeats(true, count, rng):
    """(count, Nt, subcarriers), each with a phase and a timing of its own."""
    phase, slope = rng.random((2, count, 1, 1))
    return true.T * np.exp(2j * np.pi * (phase + 0.02 * slope * np.arange(len(true))))


def test_tags_from_gnu_radios_own_estimator(tmp_path):
    need("gnuradio")
    rng = np.random.default_rng(0)
    true = np.fft.fft(complex_normal(rng, 3, 6), 64, axis=0)
    np.save(tmp_path / "taps.npy", turned_repeats(true, 4, rng))
    subprocess.run(
        [SYSTEM_PYTHON, "-c", ESTIMATOR, tmp_path / "taps.npy"], check=True, env={"HOME": tmp_path}
    )
    rows = from_gnuradio_tags(np.load(tmp_path / "taps.npy"), scale=1e-3)
    assert rows.noise == pytest.approx((0.03 * 1e-3) ** 2 / 4, rel=0.15)
    assert 0.7 < error_over_noise(rows, 1e-3 * true[np.r_[8:32, 33:57]]) < 1.2


def test_the_manuals_example_sends_16_rows_of_gnu_radios_52_carriers(monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "sdr.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", page, re.S)
    taps = np.zeros((2, 6, 64), complex)
    taps[:, :, np.r_[6:32, 33:59]] = np.arange(1, 53)
    csi, plans = free_endpoints()
    with zmq.Context() as context, context.socket(zmq.XPUB) as daemon, context.socket(zmq.SUB) as heard:
        daemon.linger = heard.linger = 0
        daemon.bind(plans)
        heard.subscribe(b"")
        heard.connect(csi)

        class Client(RadioClient):
            """On the test's endpoints. It has the daemon's pattern, and stays until it has been heard."""

            def __init__(self):
                super().__init__(csi, plans)
                plan = pack({"v": 1, "type": "plan", "seq": 1, "pattern_id": 7})
                wait_for(lambda: daemon.send(plan) or (self.poll(0.01), heard.poll(10))[1])

            def close(self):
                self.sent = wait_for(
                    lambda: heard.poll(10) and "users" in (sent := unpack(heard.recv())) and sent
                )
                super().close()

        monkeypatch.setattr(isaccd, "RadioClient", Client, raising=False)
        names = {"your_measurement": lambda: [taps], "your_tracks": dict}
        exec(example, names)
    users = names["client"].sent["users"]
    assert users.shape == (16, 1, 6) and users[[0, -1], 0, 0] == pytest.approx([2 * 2e-4, 51 * 2e-4])


@pytest.mark.parametrize("first", [0, 476])
@pytest.mark.parametrize("form", [np.ndarray.tobytes, np.ravel, np.asarray])
def test_int16_buffers_as_openairinterface_traces_them(first, form):
    rng = np.random.default_rng(1)
    true = 300 * complex_normal(rng, 72, 4)
    symbols = np.zeros((8, 4, 512), complex)
    symbols[..., :72] = turned_repeats(true, 8, rng) + 5 * complex_normal(rng, 8, 4, 72)
    pairs = np.rint(np.roll(symbols, first, axis=2).view(float)).astype("<i2").reshape(8, 4, 512, 2)
    rows = from_oai([[form(buffer) for buffer in repeat] for repeat in pairs], first, 72, rows=24, scale=1e-6)
    assert rows.noise == pytest.approx(25e-12 / 8, rel=0.1)
    assert 0.6 < error_over_noise(rows, 1e-6 * true[1::3]) < 1.3


@pytest.mark.parametrize("shape", [(24, 14, 2, 6), (24, 14, 2), (24, 14)])
def test_a_matlab_grid_from_a_mat_file(shape):
    grid, file = complex_normal(np.random.default_rng(2), *shape), io.BytesIO()
    scipy.io.savemat(file, {"h": grid, "nVar": 0.01})
    saved = scipy.io.loadmat(file)
    rows = from_matlab_grid(saved["h"], saved["nVar"], rows=2, scale=0.5)
    first_receiver = grid[[6, 18], 7].reshape(2, -1, shape[3] if len(shape) == 4 else 1)[:, 0]
    assert rows.channel == pytest.approx(0.5 * first_receiver) and rows.noise == 0.0025
    fields = as_fields("user", [rows, rows, rows])
    assert fields["users"].shape == (2, 3, rows.channel.shape[1]) and fields["user_noise"] == [0.0025] * 3


@pytest.mark.parametrize(
    ("convert", "cause"),
    [
        (lambda: from_gnuradio_tags(np.ones((1, 6, 64), complex)), "two repeats"),
        (lambda: from_gnuradio_tags(np.ones((6, 64), complex)), "repeats, antennas"),
        (lambda: from_gnuradio_tags([[[1j, 1j]], [[1j]]]), "differ in length"),
        (lambda: from_gnuradio_tags(np.ones((2, 6, 64), complex), rows=65), "expected 1 to the 64"),
        (lambda: from_oai(np.ones((2, 2, 8), np.int32), 0, 4), "int16"),
        (lambda: from_oai([[b"odd"]], 0, 4), "int16"),
        (lambda: from_oai(np.full((2, 2, 8), -32768, np.int16), 0, 4), "clipped"),
        (lambda: from_oai(np.eye(8, dtype=np.int16)[:4].reshape(2, 2, 8), 0, 4), "empty"),
        (lambda: from_matlab_grid(np.ones((4, 2)), 0.1), "complex"),
        (lambda: from_matlab_grid(np.ones((4, 2), complex), np.nan), "finite"),
    ],
)
def test_what_cannot_be_converted_is_refused_with_its_cause(convert, cause):
    with pytest.raises(InputError, match=cause):
        convert()
