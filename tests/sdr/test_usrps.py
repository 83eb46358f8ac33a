"""The SoapySDR back end and the commands, on a stand-in that behaves as UHD's and SoapyUHD's sources say."""

import sys
import time
import tomllib
import types
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from room import EXAMPLES, site

from isaccd import InputError, RunError
from isaccd.sdr import __main__, tuning
from isaccd.sdr.ofdm.front_end import BurstFault
from isaccd.sdr.radar.capture import read_capture
from isaccd.sdr.settings import load_settings
from isaccd.sdr.soapy import SoapyFrontEnd
from isaccd.sdr.usrp import parse_arguments
from isaccd.simulation.scenarios.radar_bench import emptied

THREE = load_settings(EXAMPLES / "sdr.toml")
CODES = {"TX": 0, "RX": 1, "END_BURST": 2, "HAS_TIME": 4, "CF32": "CF32", "TIMEOUT": -1, "OVERFLOW": -4}
CODES |= {"NOT_SUPPORTED": -5, "TIME_ERROR": -6, "UNDERFLOW": -7}
TX, RX, END_BURST, HAS_TIME = 0, 1, 2, 4
SAMPLE_NS = 50


def result(ret, flags=0, timeNs=0, chanMask=0):
    return types.SimpleNamespace(ret=ret, flags=flags, timeNs=timeNs, chanMask=chanMask)


class Usrps:
    """X310s with two UBX each. The calls for the sources reach only the first board, and arguments reach all.

    aired: (chain, start, samples) of all that left. unlocked: the sensors that read false.
    """

    top_gains_db = 31.5, 37.5
    unlocked = ()

    def __init__(self, arguments):
        self.keys = keys = parse_arguments(arguments)
        if "addr0" in keys and "type" not in keys:
            raise IndexError("map::at")
        boards = sum(name.startswith("addr") for name in keys) or 1
        self.clocks, self.pulses = (
            [keys.get(f"{name}_source", "internal")] * boards for name in ("clock", "time")
        )
        self.values, self.events, self.aired, self.zero = {}, [], [], time.monotonic_ns()
        type(self).last = self

    def __getattr__(self, name):
        """What is set is read back, and what needs no answer gets none."""
        if name.startswith("set"):
            return lambda *words: self.values.update({(name[3:], *words[:-1]): words[-1]})
        return lambda *place: self.values.get((name[3:], *place), 0)

    def setClockSource(self, source):
        self.clocks[0] = source

    def setTimeSource(self, source):
        self.pulses[0] = source

    def getClockSource(self):
        return self.clocks[0]

    def getTimeSource(self):
        return self.pulses[0]

    def setSampleRate(self, direction, chain, rate_hz):
        self.values["SampleRate", direction, chain] = 200e6 / round(200e6 / rate_hz)

    def setGain(self, direction, chain, gain_db):
        self.values["Gain", direction, chain] = min(max(gain_db, 0), self.top_gains_db[direction])

    def setFrequency(self, direction, chain, carrier_hz):
        self.values["Frequency", direction, chain] = min(carrier_hz, 6e9)

    def hasGainMode(self, direction, _chain):
        return direction == RX

    def listSensors(self, *place):
        return ["lo_locked" if place else "ref_locked"]

    def readSensor(self, *place):
        return "false" if place in self.unlocked else "true"

    def hasHardwareTime(self):
        return True

    def getHardwareTime(self):
        return time.monotonic_ns() - self.zero

    def getNumChannels(self, _direction):
        return 2 * len(self.clocks)

    def setupStream(self, direction, *_):
        self.events = []
        return direction

    def activateStream(self, _stream, _flags=0, timeNs=0, _count=0):
        self.heard_ns = timeNs
        return 0

    def writeStream(self, _stream, buffers, count, flags, timeNs, _timeout_us):
        now = self.getHardwareTime()
        for chain, samples in enumerate(buffers):
            # A board on a pulse of its own has taken its zero at another moment of the second.
            ahead_ns = 0 if self.pulses[chain // 2] == self.pulses[0] else 400_000_000
            if flags & HAS_TIME and timeNs < now + ahead_ns:
                self.events.append(result(CODES["TIME_ERROR"], HAS_TIME, now + ahead_ns, 1 << chain))
                continue
            start = timeNs if flags & HAS_TIME else now  # a packet with no time leaves at once
            self.aired.append((chain, start, np.array(samples[:count])))
            if flags & END_BURST:
                self.events.append(result(0, END_BURST | HAS_TIME, start + count * SAMPLE_NS, 1 << chain))
        return result(count)

    def readStreamStatus(self, _stream, _timeout_us):
        return self.events.pop(0) if self.events else result(CODES["TIMEOUT"])

    def readStream(self, _stream, buffers, count, timeoutUs):
        for buffer, samples in zip(buffers, self.echo(count), strict=False):
            buffer[:count] = samples
        return result(count, HAS_TIME, self.heard_ns)

    def echo(self, count):
        return np.zeros((6, count))


@pytest.fixture
def plug_in(monkeypatch):
    def plug(device=Usrps):
        codes = {f"SOAPY_SDR_{name}": code for name, code in CODES.items()}
        monkeypatch.setitem(
            sys.modules, "SoapySDR", types.SimpleNamespace(Device=device, errToStr=str, **codes)
        )
        return device

    monkeypatch.setattr(tuning, "_LOCK_TIMEOUT_S", 0.01)
    return plug


def opened(**keys):
    """With a long lead, so that a busy host makes no burst late."""
    return closing(SoapyFrontEnd(replace(THREE, radio=replace(THREE.radio, lead_ms=200, **keys))))


def burst(front_end, level=0.1):
    slot = front_end.schedule()
    front_end.exchange(np.full((6, THREE.frame.samples), level, np.complex64), slot, 100)
    return slot


def test_the_examples_three_usrps_open_with_every_board_on_the_external_sources(plug_in):
    plug_in()
    with opened() as front_end:
        slot = burst(front_end)
    device = Usrps.last
    assert device.clocks == device.pulses == ["external"] * 3
    assert [device.values["GainMode", RX, chain] for chain in range(6)] == [False] * 6
    assert [(chain, start) for chain, start, _ in device.aired] == [(n, slot.device_ns) for n in range(6)]
    assert all(
        samples[: THREE.frame.samples].all() and not samples[-500:].any() for *_, samples in device.aired
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"device": "driver=uhd,addr0=a,addr1=b,addr2=c"}, "only with their type"),
        ({"device": "addr=a"}, "must name its driver"),
        ({"time_source": ""}, '3 USRPs need one reference and one pulse: set time_source = "external"'),
        (
            {"device": THREE.radio.device + ",clock_source=gpsdo"},
            "clock_source=gpsdo, but clock_source = 'ext",
        ),
        ({"device": "driver=uhd,addr0=a"}, "such as type"),
        ({"device": "driver=uhd,addr=a"}, "2 channels where 6 are needed"),
        ({"tx_gain_db": 40}, "transmit chain 1 gives 31.5 for tx_gain_db = 40"),
        ({"rx_gain_db": -3}, "receive chain 1 gives 0 for rx_gain_db = -3"),
        ({"carrier_hz": 10e9}, "gives 6e.09 for carrier_hz = 1e.10"),
    ],
)
def test_what_the_device_would_not_do_is_refused_with_both_values(plug_in, keys, cause):
    plug_in()
    with pytest.raises((InputError, RunError), match=cause):
        opened(**keys)


@pytest.mark.parametrize(
    ("flaws", "cause"),
    [
        ({"unlocked": [("ref_locked",)]}, "its clock has not locked"),
        ({"unlocked": [(RX, 4, "lo_locked")]}, "the oscillator of receive chain 5 has not locked"),
        ({"getAntenna": lambda *_: "TX/RX"}, "receive chain 1 gives 'TX/RX' for rx_antenna = 'RX2'"),
        ({"getTimeSource": lambda _: "internal"}, "gives 'internal' for time_source = 'external'"),
    ],
)
def test_locks_ports_and_sources_are_read_back(plug_in, flaws, cause):
    plug_in(type("Flawed", (Usrps,), flaws))
    with pytest.raises(RunError, match=cause):
        opened(rx_antenna="RX2")


def test_a_board_that_has_lost_the_pulse_is_named_by_its_chain(plug_in):
    plug_in()
    with opened() as front_end:
        Usrps.last.pulses[2] = "internal"
        with pytest.raises(BurstFault, match=r"transmit chain 5.*PPS"):
            burst(front_end)


def test_no_sample_leaves_after_its_slot_when_a_write_stalls(plug_in):
    class Stalling(Usrps):
        def writeStream(self, stream, buffers, count, flags, timeNs, timeout_us):
            if self.aired:
                return super().writeStream(stream, buffers, count, flags, timeNs, timeout_us)
            part = super().writeStream(stream, buffers, 3992, flags & ~END_BURST, timeNs, timeout_us)
            time.sleep(0.25)
            return part

    plug_in(Stalling)
    with opened() as front_end, pytest.raises(BurstFault, match="an underrun"):
        burst(front_end)
    assert [len(samples) for *_, samples in Stalling.last.aired] == [3992] * 6


@pytest.mark.parametrize("level", [1.01, np.nan])
def test_a_burst_over_full_scale_is_never_written(plug_in, level):
    plug_in()
    with opened() as front_end, pytest.raises(BurstFault, match="over full scale"):
        burst(front_end, level)
    assert not Usrps.last.aired


@pytest.fixture
def b210(plug_in, monkeypatch, capsys):
    """Runs a command on a B210 in its site's empty room."""
    lab = site().lab()
    air, pattern = emptied(lab), lab.stack.pattern(np.zeros(lab.stack.shape, int))

    class InTheRoom(Usrps):
        top_gains_db = 89.75, 76

        def echo(self, count):
            sent, self.aired = np.array([samples for *_, samples in self.aired[-2:]]), []
            return air.carry(sent, pattern, 0.0, count).radar

    def command(*words):
        monkeypatch.setattr(sys, "argv", ["isaccd.sdr", *map(str, words)])
        return __main__.main(), *capsys.readouterr()

    command.device = plug_in(InTheRoom)
    return command


PRESET = (EXAMPLES / "radios" / "b210.toml").read_text().replace("lead_ms = 5", "lead_ms = 20")


@pytest.mark.parametrize(
    ("encoding", "line_end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_measure_writes_its_keys_and_keeps_the_rest_of_the_config(b210, tmp_path, encoding, line_end):
    (tmp_path / "real.toml").write_text(
        PRESET.replace("= 165", "= 0").replace("north", "nördlich"), encoding, newline=line_end
    )
    (config := tmp_path / "sdr.toml").symlink_to("real.toml")
    config.chmod(0o600)
    before = config.read_bytes()
    status, printed, _ = b210("measure", "--config", config)
    keys, radio = tomllib.loads(printed)["radio"], load_settings(config).radio
    assert status == 0 and keys["loop_delay_samples"] == 165 and "echo_noise_dbm = -" in printed
    assert keys == {name: getattr(radio, name) for name in keys} and len(keys) == 4
    added = "".join(f"{name} = {value}{line_end}" for name, value in list(keys.items())[1:])
    text = config.read_bytes().decode(encoding).replace(added, "").replace("= 165", "= 0")
    assert text.encode(encoding) == before and config.is_symlink() and config.stat().st_mode & 0o77 == 0
    assert int(b210.device.last.keys["num_recv_frames"]) * 2040 > 2 * THREE.frame.samples


def test_capture_takes_the_daemons_pattern_which_can_then_be_fixed(b210, tmp_path, make_daemon):
    config = tmp_path / "sdr.toml"
    daemon = make_daemon()
    daemon.radio.close()
    links = f'[radio]\ncsi = "{daemon.radio.csi}"\nplans = "{daemon.radio.plans_endpoint}"'
    config.write_text(PRESET.replace("[radio]", links).replace('detections = "tcp://127.0.0.1:5558"', ""))
    daemon.configure(**tomllib.loads(b210("check", "--config", config)[1]))
    daemon.start()

    (tmp_path / "empty-room.npz").write_text("somebody's notes")
    assert b210("capture", "--config", config)[0] == 2
    assert (tmp_path / "empty-room.npz").read_text() == "somebody's notes"
    (tmp_path / "empty-room.npz").unlink()
    status, printed, _ = b210("capture", "--config", config)
    states = tomllib.loads(printed)["control"]["pattern"]
    assert (
        status == 0
        and read_capture(tmp_path / "empty-room.npz", load_settings(config)).states.tolist() == states
    )

    daemon.configure(control={"pattern": states})
    daemon.ask("reload")
    assert daemon.ask()["pattern_phase"] == "fixed"
    daemon.configure(control={"pattern": states[1:]})
    assert "expected 3 lists of 25 states" in daemon.command("reload").stderr
