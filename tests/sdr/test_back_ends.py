"""The loop from samples to samples: the real daemon, and the radio and user 1 as their own processes.

They run in the system's Python, on the real SoapySDR bindings and on the flowgraphs that Companion generates.
"""

import os
import signal
import subprocess
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from air_server import LATE, UNDERRUN, UNPLUG, AirServer, Tap
from system_python import SYSTEM_PYTHON, need

from isaccd.daemon.service.control_socket import request
from isaccd.protocol.arrays import to_array
from isaccd.sdr.ofdm.front_end import amplitude
from isaccd.simulation.scenarios.demo.bench import scheme_keys
from isaccd.simulation.scenarios.ofdm.bench import YardBench
from isaccd.simulation.scenarios.ofdm.config import MESSAGES

ROOT = Path(__file__).parents[2]
DEVICES = Path(__file__).parent / "devices"
COMPANION = Path("/usr/share/gnuradio/grc/blocks")
# Bursts wait for most of the time between frames, so an early acknowledgement would show.
PACE = {"lead_ms": 50, "frames_per_s": 25}
FAULTS = {LATE: "a late burst", UNDERRUN: "an underrun", UNPLUG: "the device is lost"}


@pytest.fixture(scope="module", params=["additive", "embedded"])
def bench(request):
    need("SoapySDR, cryptography, gnuradio, msgpack, zmq")
    settings = {"control": {"lease_ms": 800, "link_timeout_ms": 5000, "min_gain_db": 100}}
    with YardBench(settings | scheme_keys(request.param == "embedded"), PACE) as bench:
        bench.start_daemon()
        yield bench


def soapy(folder, config, server, environment):
    module = folder / "loopback.so"
    compile_it = [
        "g++",
        "-std=c++17",
        "-shared",
        "-fPIC",
        DEVICES / "loopback.cpp",
        "-lSoapySDR",
        "-o",
        module,
    ]
    subprocess.run(compile_it, check=True)
    # With this root, SoapySDR finds no module for real hardware.
    environment |= {"SOAPY_SDR_PLUGIN_PATH": str(module), "SOAPY_SDR_ROOT": str(folder)}
    text = config.read_text().replace(
        "[radio]", f'[radio]\ndevice = "driver=isaccd_loopback,air={server.air}"'
    )
    text = text.replace("[[user]]", f'[[user]]\ndevice = "driver=isaccd_loopback,stream={server.stream}"', 1)
    config.with_name("soapy.toml").write_text(text)
    options = ["--config", config.with_name("soapy.toml")]
    return {
        "radio": ["-m", "isaccd.sdr", "radio", *options],
        "user": ["-m", "isaccd.sdr", "user", "1", *options],
    }


def gnuradio(folder, config, server, environment):
    # Companion takes seconds to read all its blocks.
    (folder / "blocks").mkdir()
    for name in (
        "options",
        "variable",
        "parameter",
        "snippet",
        "uhd_usrp_source",
        "uhd_usrp_sink",
        "*.domain",
    ):
        for path in COMPANION.glob(f"{name}.yml" if "." in name else f"{name}.block.yml"):
            (folder / "blocks" / path.name).symlink_to(path)
    paths = {"GRC_BLOCKS_PATH": ROOT / "sdr/flowgraph", "GR_CONF_GRC_GLOBAL_BLOCKS_PATH": folder / "blocks"}
    graphs = [ROOT / "examples" / f"ofdm_{role}.grc" for role in ("radio", "user")]
    subprocess.run(
        [SYSTEM_PYTHON, "/usr/bin/grcc", "-o", folder, *graphs], check=True, env=environment | paths
    )
    return {
        role: [DEVICES / "without_usrps.py", role, socket, folder / f"ofdm_{role}.py", "--config", config]
        for role, socket in (("radio", server.air), ("user", server.stream))
    }


@pytest.mark.parametrize(("back_end", "faults"), [(soapy, list(FAULTS)), (gnuradio, [LATE, UNDERRUN])])
def test_no_stream_follows_an_acknowledgement_a_fault_or_a_leases_end(bench, tmp_path, back_end, faults):
    (tmp_path / "isaccd").symlink_to(ROOT)
    environment = {"HOME": tmp_path, "PYTHONPATH": tmp_path, "PATH": os.defpath, "OPENBLAS_NUM_THREADS": "1"}
    for user in bench.site.users:
        user.messages.clear()

    def said(role):
        assert processes[role].poll() is None, (tmp_path / role).read_text()
        return (tmp_path / role).read_text()

    def wait_for_bursts(covert, count=1):
        start = time.monotonic()
        bench.wait_until(
            lambda: (
                said("radio") and sum(b.end > start and b.covert == covert for b in server.bursts) >= count
            ),
            120,
        )

    with ExitStack() as parts:
        server = parts.enter_context(closing(AirServer(bench, tmp_path)))
        tap = parts.enter_context(closing(Tap(bench.config.radio.csi, bench.config.radio.plans)))
        processes = {}
        for role, command in back_end(tmp_path, bench.radio_config, server, environment).items():
            log = parts.enter_context((tmp_path / role).open("w"))
            processes[role] = subprocess.Popen([SYSTEM_PYTHON, *command], stderr=log, env=environment)
            parts.callback(processes[role].wait)
            parts.callback(processes[role].kill)
        bench.wait_until(lambda: said("radio") and MESSAGES[0] in said("user"), 120)

        for _ in range(2):
            wait_for_bursts(covert=True)
            request(bench.config_path, {"command": "hold"}, 20)
            wait_for_bursts(covert=False, count=2)
            request(bench.config_path, {"command": "resume"}, 20)
        server.faults.extend(faults)
        bench.wait_until(lambda: said("radio") and not server.faults, 120)
        wait_for_bursts(covert=True)
        assert all(f"WARNING {FAULTS[fault]}" in said("radio") for fault in faults)

        def the_lease_ends_when_the_daemon_freezes():
            """On a busy host a late burst may mute the streams first, which shows nothing."""
            wait_for_bursts(covert=True)
            before = len(said("radio"))
            bench.daemon.process.send_signal(signal.SIGSTOP)
            try:
                wait_for_bursts(covert=False, count=3)
            finally:
                bench.daemon.process.send_signal(signal.SIGCONT)
            return "covert streams off: the lease ended" in said("radio")[before:]

        bench.wait_until(the_lease_ends_when_the_daemon_freezes, 120)
        processes["radio"].terminate()
        assert processes["radio"].wait(20) == 0
    check(server, tap)
    if bench.config.service.scheme == "embedded":
        check_that_r_is_sent(server, tap, bench.radio_settings.radio.tx_full_scale_dbm)


def check_that_r_is_sent(server, tap, full_scale_dbm):
    """Every burst has the power of its plan's R, through holds, faults and a lease's end."""
    plans = {plan["seq"]: plan for plan in tap.of_type("plan") if plan.get("R") is not None}
    acks = [(ack["at"], plans[ack["seq"]]["R"]) for ack in tap.of_type("ack") if ack["seq"] in plans]
    powers_w = np.array([np.einsum("fnn->fn", to_array(**R)).real.mean() for _, R in acks])
    first = next(index for index, burst in enumerate(server.bursts) if burst.covert)
    for burst in server.bursts[first:]:
        # After a fault, a hold is acknowledged only once a burst has left under it.
        later = sum(at < burst.end for at, _ in acks)
        ratios = burst.power * amplitude(full_scale_dbm) ** 2 / powers_w[later - 1 : later + 1]
        assert np.abs(ratios - 1).min() < 0.07


def check(server, tap):
    to_monotonic = time.monotonic() - time.time()
    began = {each["seq"]: each["time"] + to_monotonic for each in tap.of_type("measurement")}
    plans = {plan["seq"]: plan for plan in tap.of_type("plan")}
    acks = [(ack["at"], plans[ack["seq"]]) for ack in tap.of_type("ack") if ack["seq"] in plans]
    assert sum(plan["reason"].startswith("operator") for _, plan in acks) >= 2

    for burst in (burst for burst in server.bursts if burst.covert):
        plan = [plan for at, plan in acks if at < burst.end][-1]
        assert plan["covert"], "covert samples followed the acknowledgement of a hold"
        measured_at = began[plan["csi_seq"]]
        assert burst.end < measured_at + plan["lease_s"]
        assert not any(measured_at < at < burst.end for at in server.faulted)


AFTER_A_PAUSE = """
import time, numpy
from gnuradio import blocks, gr
from isaccd.sdr.flowgraph.bursts import BurstSource

graph, source, sink = gr.top_block(), BurstSource(1), blocks.vector_sink_c()
source.set_blkd_input_timer_value(600_000)  # an idle source now sleeps for ten minutes, and not for 250 ms
graph.connect(source, sink)
graph.start()
time.sleep(0.2)
source.send(numpy.ones((1, 100), numpy.complex64), 0)
while len(sink.data()) < 100:
    time.sleep(0.01)
graph.stop()
graph.wait()
"""


def test_a_burst_wakes_a_flowgraph_that_has_fallen_idle(tmp_path):
    need("gnuradio, msgpack, zmq")
    (tmp_path / "isaccd").symlink_to(ROOT)
    environment = {"HOME": tmp_path, "PYTHONPATH": tmp_path}
    subprocess.run([SYSTEM_PYTHON, "-c", AFTER_A_PAUSE], env=environment, check=True, timeout=30)
