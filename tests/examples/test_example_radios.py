"""The example radios, run as their users run them."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from radio_peer import collect
from system_python import need
from waiting import wait_for

from isaccd.calibration.sounding.monitor import check_report
from isaccd.cli.main import main
from isaccd.drivers.radio.fields import EstimateFormat
from isaccd.drivers.radio.link import LinkSettings, RadioLink
from isaccd.model import Geometry, ideal_stack
from isaccd.simulation.hardware.sounder import PROBES, free_space
from isaccd.simulation.scenarios.demo.configs import free_endpoints
from isaccd.simulation.scenarios.demo.process import DaemonProcess

EXAMPLES = Path(__file__).parents[2] / "examples"
COMMANDS = {
    "msgpack": [sys.executable, EXAMPLES / "radio.py"],
    "gnuradio": ["/usr/bin/python3", EXAMPLES / "gnuradio_radio.py"],
    "bare": [sys.executable, EXAMPLES / "bare_radio.py"],
}
BOTH = pytest.mark.parametrize("format", ["msgpack", "gnuradio"])
# The artificial noise is on the first two antennas and the covert streams on the next three.
R0 = np.pad([[2, 1j], [-1j, 1]], (0, 4))
W = np.array([[0, 0, 1, 1j, 0, 0], [0, 0, 0, 0.5, 0, 0], [0, 0, 0, 0, 2, 0]])


class Rig:
    def __init__(self, folder, parts):
        self.folder, self.parts = folder, parts
        self.csi, self.plans = free_endpoints()

    def start_radio(self, format, *options, launcher=()):
        if format == "gnuradio":
            need("gnuradio")
        python, script = COMMANDS[format]
        command = [python, *launcher, script, "--csi", self.csi, "--plans", self.plans, *options]
        with (self.folder / "said").open("w") as said:
            self.radio = subprocess.Popen(command, stdout=said, env=os.environ | {"HOME": str(self.folder)})
        self.parts.callback(self.radio.wait)
        self.parts.callback(self.radio.kill)

    def start_daemon(self, radio_keys):
        config = self.folder / "isaccd.toml"
        config.write_text(
            f'daemon.state_dir = "state"\n[radio]\ncsi = "{self.csi}"\nplans = "{self.plans}"\n{radio_keys}'
        )
        daemon = DaemonProcess(config, self.folder / "log")
        self.parts.callback(daemon.stop)
        daemon.wait_ready()
        return daemon

    def link(self, format):
        link = RadioLink(LinkSettings(self.csi, self.plans, format), EstimateFormat(Geometry()))
        return self.parts.enter_context(closing(link))

    def says(self, words):
        assert self.radio.poll() is None
        return words in "".join((self.folder / "said").read_text().splitlines()[-1:])


@pytest.fixture
def rig(tmp_path):
    with ExitStack() as parts:
        yield Rig(tmp_path, parts)


@BOTH
def test_the_daemon_serves_it_and_it_mutes_when_the_daemon_dies(rig, format):
    keys, options = f'format = "{format}"\n', []
    if format == "msgpack":
        main(["keys", str(rig.folder)])
        keys += 'secret_key = "daemon.key_secret"\nradio_key = "radio.key"'
        options = ["--keys", rig.folder, "--tracks", "--report"]
    rig.start_radio(format, *options)
    daemon = rig.start_daemon(keys)
    wait_for(lambda: rig.says("covert streams on"), 60)
    daemon.process.kill()
    wait_for(lambda: rig.says("covert streams off"))


@pytest.mark.parametrize("kind", COMMANDS)
def test_a_daemon_of_embedded_streams_serves_it(rig, kind):
    rig.start_radio(kind)
    format = "gnuradio" if kind == "gnuradio" else "msgpack"
    daemon = rig.start_daemon(f'format = "{format}"\n[service]\nscheme = "embedded"')
    assert wait_for(lambda: rig.says("covert streams on"), 60)
    daemon.process.kill()
    assert wait_for(lambda: rig.says("covert streams off"))


def plan(seq, csi_seq, valid_for_s=60.0):
    fields = {"type": "plan", "seq": seq, "csi_seq": csi_seq, "valid_for_s": valid_for_s}
    return fields | {"covert": True, "reason": "", "w": W, "R0": R0}


def hold(seq):
    return {"type": "plan", "seq": seq, "valid_for_s": 0.0, "covert": False, "reason": "a test"}


@BOTH
def test_it_keeps_its_side_of_the_safety_rule(rig, format):
    link = rig.link(format)
    rig.start_radio(format)

    def repeat(message, until):
        collect(link, until, meanwhile=lambda: link.publish(message))

    csi_seq = collect(link, lambda inbox: inbox.measurement).measurement.seq
    repeat(plan(1, csi_seq), lambda inbox: 1 in inbox.acks and rig.says("streams on"))
    repeat(hold(2**40), lambda inbox: 2**40 in inbox.acks and rig.says("off: a test"))
    for late in (plan(3, csi_seq - 5000), plan(4, csi_seq, valid_for_s=0.3)):
        end = time.monotonic() + 0.3
        repeat(late, lambda _, end=end: time.monotonic() > end)
    assert (rig.folder / "said").read_text().count("streams on") == 1

    csi_seq = collect(link, lambda inbox: inbox.measurement).measurement.seq
    repeat(plan(5, csi_seq), lambda _: rig.says("streams on"))
    repeat(plan(6, csi_seq, valid_for_s=1.0), lambda _: rig.says("off: the lease ended"))


def test_the_bare_protocol_sends_estimates_acknowledges_and_ends_a_lease(rig):
    link = rig.link("msgpack")
    rig.start_radio("bare")
    covert = plan(1, collect(link, lambda inbox: inbox.measurement).measurement.seq) | {"lease_s": 1.0}
    for words in ("streams on", "streams off"):
        collect(
            link,
            lambda inbox, words=words: 1 in inbox.acks and rig.says(words),
            meanwhile=lambda: link.publish(covert),
        )


# Runs a script whose wall clock gains an hour on the monotonic one, as over a sleep, once a file exists.
SLEEPER = """
import os, runpy, sys, time
_, woken, *sys.argv = sys.argv
true_time = time.time
time.time = lambda: true_time() + 3600 * os.path.exists(woken)
sys.path.insert(0, os.path.dirname(sys.argv[0]))
runpy.run_path(sys.argv[0], run_name="__main__")
"""


@pytest.mark.parametrize("kind", COMMANDS)
def test_a_lease_does_not_outlast_a_sleep_of_the_host(rig, kind):
    link = rig.link("gnuradio" if kind == "gnuradio" else "msgpack")
    woken = rig.folder / "woken"
    rig.start_radio(kind, launcher=["-c", SLEEPER, woken])
    covert = plan(1, collect(link, lambda inbox: inbox.measurement).measurement.seq, 600.0) | {
        "lease_s": 600.0
    }
    collect(link, lambda _: rig.says("streams on"), meanwhile=lambda: link.publish(covert))
    woken.touch()
    assert wait_for(lambda: rig.says("streams off"))


def test_it_answers_soundings_and_reports_what_the_model_predicts(rig):
    link, states = rig.link("msgpack"), np.random.default_rng(0).integers(8, size=(3, 25), dtype=np.uint16)
    pattern = ideal_stack(Geometry()).pattern(states)
    rig.start_radio("msgpack", "--report")

    def ask(seq, until, **fields):
        return collect(link, until, meanwhile=lambda: link.publish(hold(seq) | fields))

    def reports(inbox):
        return inbox.measurement and "effective_h" in inbox.measurement.fields

    measurement = ask(1, reports, states=states).measurement
    assert check_report(measurement.fields, measurement.estimate, pattern).passed
    rows = {"users": measurement.estimate.h.conj(), "probes": free_space(Geometry(), PROBES)}
    request = {"sound_samples": 64, "sound_codes": states, "sound_probes": PROBES}
    for seq, (kind, side) in enumerate((("users", "tx"), ("probes", "rx")), 2):
        (reply,) = ask(seq, lambda inbox: inbox.others, sound=kind, sound_id=seq, **request).others
        expected = rows[kind] @ pattern.G
        assert reply["sound_id"] == seq and reply[side].shape == (64, *expected.shape)
        assert np.linalg.norm(reply[side].mean(axis=0) - expected) < 0.01 * np.linalg.norm(expected)
    sounded = {"sounded_h": measurement.estimate.h[:1], "sounded_h_radius": [1e-7]}
    estimate = ask(4, lambda got: got.measurement and got.measurement.estimate.users == 1, **sounded)
    assert estimate.measurement.estimate.h_radius.tolist() == [1e-7]


def test_the_flowgraphs_samples_follow_the_plan_and_keep_R0_under_a_hold(rig):
    link, record = rig.link("gnuradio"), rig.folder / "samples"
    rig.start_radio("gnuradio", "--record", record)
    inbox = collect(link, lambda inbox: inbox.measurement)
    assert not inbox.rejections and not inbox.warnings
    for message, words in ((plan(1, inbox.measurement.seq), "streams on"), (hold(2), "streams off")):
        collect(
            link, lambda _, words=words: rig.says(words), meanwhile=lambda sent=message: link.publish(sent)
        )
        enough = record.stat().st_size + 25_000 * 6 * 8
        wait_for(lambda enough=enough: record.stat().st_size > enough)
    rig.radio.send_signal(signal.SIGINT)
    assert rig.radio.wait(20) == 0

    x = np.fromfile(record, np.complex64).reshape(-1, 6)
    covert = np.flatnonzero(x[:, 4])
    on, off = x[covert], x[covert[-1] + 1 :]
    assert on.T @ on.conj() / len(on) == pytest.approx(R0 + W.T @ W.conj(), abs=0.2)
    assert off.T @ off.conj() / len(off) == pytest.approx(R0, abs=0.12)
    assert len(np.unique(off[:, 0])) > 0.999 * len(off)  # the artificial noise does not repeat


R = R0 + W.T @ W.conj() + np.diag([0, 0, 0, 0.25, 0, 1])
EMBEDDED = {"scheme": "embedded", "R": R, "R0": R - W.T @ W.conj()}
# Runs an example so that the samples for its antennas go to a file, and so that two users have no data:
# the source of user 1 never gives a symbol, and that of user 2 has ended.
RECORDER = """
import os, sys
_, record, *sys.argv = sys.argv
sys.path.insert(0, os.path.dirname(sys.argv[0]))
example = __import__(os.path.basename(sys.argv[0])[:-3])
if hasattr(example, "Symbols"):
    results, work = [0, -1], example.Symbols.work
    def starve(self, *buffers):
        if not hasattr(self, "result"):
            self.result = results.pop() if results else None
        return work(self, *buffers) if self.result is None else self.result
    example.Symbols.work = starve
    sys.argv += ["--record", record]
else:
    file = open(record, "wb", buffering=0)
    def keep(*arguments):
        file.write(arguments[-1].T.astype("c8").tobytes())
    setattr(getattr(example, "FrontEnd", example), "transmit", keep)
example.main()
"""


@pytest.mark.parametrize("kind", COMMANDS)
def test_it_sends_r_with_streams_on_and_whyever_they_are_off(rig, kind):
    link, record = rig.link("gnuradio" if kind == "gnuradio" else "msgpack"), rig.folder / "samples"
    rig.start_radio(kind, launcher=["-c", RECORDER, record])
    estimate = collect(link, lambda inbox: inbox.measurement).measurement
    assert estimate.can_embed
    sample_bytes = 6 * 8
    covert = plan(1, estimate.seq) | {"lease_s": 60.0} | EMBEDDED
    for message, words in (
        (covert, "streams on"),
        (covert | {"seq": 2, "lease_s": 1e-3}, "streams off"),
        (covert | {"seq": 3, "R0": R0}, "streams off"),
        (covert | {"seq": 4, "scheme": "a later one"}, "streams off"),
        ({name: covert[name] for name in covert.keys() - {"R"}} | {"seq": 5}, "streams off"),
        (covert | hold(6) | {"w": 0 * W, "R0": R}, "streams off"),
    ):
        collect(
            link,
            lambda inbox, seq=message["seq"], words=words: seq in inbox.acks and rig.says(words),
            meanwhile=lambda sent=message: link.publish(sent),
        )
        first = record.stat().st_size // sample_bytes + 2000  # past what was in a buffer
        wait_for(lambda first=first: record.stat().st_size > (first + 20_000) * sample_bytes)
        x = np.fromfile(record, np.complex64, 20_000 * 6, offset=first * sample_bytes).reshape(-1, 6)
        assert x.T @ x.conj() / len(x) == pytest.approx(R, abs=0.2)
    assert (rig.folder / "said").read_text().count("streams on") == 1


STOCK_SENDER = """
import sys, time, numpy as np, pmt
from gnuradio import gr, zeromq
top, sink = gr.top_block(), zeromq.push_msg_sink(sys.argv[1])
top.msg_connect(zeromq.sub_msg_source(sys.argv[2]), "out", sink, "in")
top.start()
h = (np.arange(50) + 2j).astype(np.complex64)
meta = pmt.to_pmt({"v": 1, "type": "csi", "seq": 2**31, "h": h, "a": h[:25], "h_radius": [0.5, 1.0]})
while True:
    sink.to_basic_block()._post(pmt.intern("in"), pmt.cons(meta, pmt.init_u8vector(3, [1, 2, 3])))
    time.sleep(0.02)
"""


def test_stock_blocks_send_c32_pdus_and_echo_our_dicts_unchanged(rig):
    need("gnuradio")
    command = ["/usr/bin/python3", "-c", STOCK_SENDER, rig.csi, rig.plans]
    settings = LinkSettings(rig.csi, rig.plans, "gnuradio", csi_socket="pull")
    with (
        closing(RadioLink(settings, EstimateFormat(Geometry()))) as link,
        subprocess.Popen(command, env=os.environ | {"HOME": str(rig.folder)}) as sender,
    ):
        message = {"type": "sounding", "w": W, "none": W[:0], "states": np.uint16([7]), "inner": {"x": [0.5]}}
        try:
            inbox = collect(
                link, lambda got: got.measurement and got.others, 60, lambda: link.publish(message)
            )
        finally:
            sender.kill()
    estimate, echo = inbox.measurement.estimate, inbox.others[0]
    assert np.array_equal(estimate.h, np.arange(50).reshape(2, 25) + 2j)
    assert (inbox.measurement.seq, estimate.h_radius.tolist()) == (2**31, [0.5, 1])
    assert len(inbox.warnings) == 1 and "3.10.4" in inbox.warnings[0]
    assert np.array_equal(echo["w"], W.ravel()) and (echo["none"].size, echo["states"].tolist()) == (0, [7])
    assert echo["inner"]["x"].tolist() == [0.5]


MEASURING_FLOWGRAPH = """
import sys, numpy as np
from gnuradio import gr, zeromq
top, sink, source = gr.top_block(), zeromq.pub_msg_sink(sys.argv[1]), zeromq.sub_msg_source(sys.argv[2])
class Plans(gr.basic_block):
    def __init__(self):
        super().__init__("plans", None, None)
        self.message_port_register_in(pmt.intern("in"))
        self.message_port_register_out(pmt.intern("out"))
        self.set_msg_handler(pmt.intern("in"), self.follow)
    def follow(self, plan):
        follower.follow(pmt.to_python(plan), time.monotonic())
plans = Plans()
top.msg_connect(source, "out", plans, "in")
top.msg_connect(plans, "out", sink, "in")
top.start()
rng = np.random.default_rng(0)
def normal(shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
rows = 1e-4 * normal((1, 5, 6)).repeat(4, axis=0)
users, echoes = rows[:, :3], rows[:, 3:, :, None] * rows[:, 3:, None, :]
def measure():
    noisy = users + 1e-7 * normal(users.shape), echoes + 1e-11 * normal(echoes.shape)
    return noisy[0], np.full(3, 2e-14), noisy[1], np.full(2, 2e-22)
while not follower.permit(time.monotonic()):
    plans.message_port_pub(pmt.intern("out"), measurement(measure))
    time.sleep(0.05)
print(follower.precoding.w.shape, (abs((users * follower.precoding.w).sum(2)) > 0).all(), flush=True)
top.stop()
top.wait()
"""


def test_the_manuals_measurements_from_a_flowgraph_get_a_covert_plan(rig):
    need("gnuradio")
    (snippet,) = re.findall(r"(?s)```python\n(.*?)```", (EXAMPLES.parent / "docs/gnuradio.md").read_text())
    rig.start_daemon('format = "gnuradio"\nestimates = "measured"\nbandwidth_hz = 1e6')
    script = f"import checkout\n{snippet}{MEASURING_FLOWGRAPH}"
    said = subprocess.check_output(
        ["/usr/bin/python3", "-c", script, rig.csi, rig.plans],
        env={"HOME": rig.folder, "PYTHONPATH": EXAMPLES},
        text=True,
        timeout=30,
    )
    assert said == "(4, 3, 6) True\n"


@BOTH
def test_a_hold_is_acknowledged_only_after_the_latency_to_the_antennas(rig, format):
    link = rig.link(format)
    rig.start_radio(format, "--latency-ms", "600")
    covert = plan(1, collect(link, lambda inbox: inbox.measurement).measurement.seq)
    collect(link, lambda _: rig.says("streams on"), meanwhile=lambda: link.publish(covert))
    held_at = time.monotonic()
    collect(link, lambda inbox: 2 in inbox.acks, meanwhile=lambda: link.publish(hold(2)))
    assert time.monotonic() - held_at > 0.1


def test_the_flowgraph_acknowledges_a_hold_only_once_the_sink_has_every_covert_sample(rig):
    link, record = rig.link("gnuradio"), rig.folder / "samples"
    rig.start_radio("gnuradio", "--record", record, "--sample-rate", "5000", "--latency-ms", "0")
    covert = plan(1, collect(link, lambda inbox: inbox.measurement).measurement.seq)
    collect(link, lambda _: rig.says("streams on"), meanwhile=lambda: link.publish(covert))
    collect(link, lambda inbox: 2 in inbox.acks, meanwhile=lambda: link.publish(hold(2)))
    sample_bytes = 6 * 8
    sent = record.stat().st_size // sample_bytes
    wait_for(lambda: record.stat().st_size > (sent + 1500) * sample_bytes)
    x = np.fromfile(record, np.complex64, (sent + 1500) * 6).reshape(-1, 6)
    assert x[:sent, 4].any()
    assert not x[sent:, 4].any()


@BOTH
def test_its_ipc_socket_is_open_to_the_group_of_the_daemons_folder(rig, format):
    rig.csi = f"ipc://{rig.folder}/csi"
    link = rig.link(format)
    rig.start_radio(format)
    collect(link, lambda inbox: inbox.measurement)
    assert (rig.folder / "csi").stat().st_mode & 0o027 == 0o020
