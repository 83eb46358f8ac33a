"""`calibrate stack` and `calibrate channels` on real sockets and ptys, against a flawed stack."""

import time
from contextlib import closing

import numpy as np
import pytest

from isaccd.calibration.fit import model_error
from isaccd.calibration.store.file import load_calibration
from isaccd.calibration.store.survey import load_survey
from isaccd.cli.main import main
from isaccd.daemon.service.state_dir import StateDir
from isaccd.drivers.layers.port import Port
from isaccd.drivers.radio.link import RadioLink
from isaccd.model import Geometry, ideal_stack
from isaccd.simulation.hardware.imperfect import Flaws, imperfect_stack
from isaccd.simulation.hardware.sounder import PROBES, Sounder
from isaccd.simulation.scenarios.demo.bench import Bench

GEOMETRY = Geometry(layers=2, atoms=(4, 4), tx_antennas=4, rx_antennas=3, convention="physical")
TRUTH = imperfect_stack(ideal_stack(GEOMETRY), Flaws(), seed=0)
SETTINGS = {
    "surface": {"layers": 2, "atoms": [4, 4]},
    "radio": {"tx_antennas": 4, "rx_antennas": 3, "channel_convention": "physical"},
    "control": {"lease_ms": 400},
}


@pytest.fixture
def bench(monkeypatch):
    monkeypatch.setattr(model_error, "_PATTERNS", 10)
    with Bench(SETTINGS, true_stack=TRUTH, users=2, wardens=1, speed_m_s=0, rate_hz=20) as bench:
        bench.sounder = Sounder(bench.radio, bench.latched, PROBES[:2], snr_db=45)
        yield bench


def calibrate(bench, command, *options):
    return main(["calibrate", command, "--config", str(bench.config_path), *map(str, options)])


def calibrate_stack(bench, *options):
    probes = [word for probe in PROBES[:2] for word in ("--probe", *probe)]
    return calibrate(bench, "stack", *probes, "--patterns", 32, "--out", bench.folder / "stack.npz", *options)


def on_request(bench, number, action):
    """Act when the radio is asked for its n-th pattern, before it measures."""
    seen = []

    def hook(plan, _received_at):
        if "sound" in plan and plan["sound_id"] not in seen:
            seen.append(plan["sound_id"])
            if len(seen) == number:
                action()

    bench.radio.on_plan.insert(0, hook)
    return seen


def test_from_a_flawed_stack_to_a_daemon_that_acts_on_sounded_channels(bench, capsys):
    bench.sounder.unsettled = 1
    plans = []
    bench.radio.on_plan.append(lambda plan, _: plans.append(plan))
    assert calibrate_stack(bench) == 0
    assert "dropped the first 1 samples" in capsys.readouterr().err
    bench.configure({"surface": {"calibration": bench.folder / "stack.npz"}})
    assert bench.config.calibration.fit.corrections.stuck.sum() == 2

    assert calibrate(bench, "channels", "--patterns", 20, "--out", bench.folder / "users.npz") == 0
    assert not any(plan["covert"] for plan in plans)
    with np.load(bench.folder / "users.npz") as sounded:
        h, radius = sounded["h"], sounded["h_radius"]
    true = bench.radio.world.channels(0)[0].conj()
    turn = np.exp(1j * np.angle((true.conj() * h).sum(axis=1, keepdims=True)))
    assert (np.linalg.norm(turn * true - h, axis=1) < radius).all()
    assert (radius < 0.05 * np.linalg.norm(true, axis=1)).all()

    bench.sounder.reporting = True
    daemon = bench.start_daemon()
    bench.wait_until(lambda: bench.judge.plans >= 10)
    np.testing.assert_array_equal(bench.radio.sent[bench.radio.plan["csi_seq"]].fields["h"], h)
    assert bench.judge.violations == []

    bench.radio.jump(seed=5)  # the users leave, and the radio goes on sending their old channels
    bench.wait_until(lambda: "off the model" in bench.radio.plan["reason"])
    bench.wait_until(
        lambda: any("off the model" in event.get("reason", "") for event in daemon.events("state"))
    )


def test_no_port_is_opened_before_the_acknowledgement_or_a_whole_lease(bench):
    holds, opened = [], []
    bench.radio.acknowledge = False
    bench.radio.on_plan.append(lambda plan, at: holds.append(plan))
    for board in bench.boards:
        board.on_step = lambda step: opened.append(time.time())
    with closing(StateDir(bench.config.daemon.state_dir)) as state:
        state.announce(None, lease_s=0.7)  # an earlier daemon gave longer leases than this config does
    started = time.time()
    assert calibrate(bench, "channels", "--patterns", 6, "--timeout-s", 1) != 0
    assert opened[0] - started >= 0.7
    assert sum(hold["time"] < opened[0] for hold in holds) >= 2
    assert not any(hold["covert"] for hold in holds)


def test_what_a_daemon_holds_is_refused_and_no_pattern_changes(bench, capsys):
    config, port = bench.config, Port(bench.boards[0].port, 115200)
    with closing(StateDir(config.daemon.state_dir)):
        assert calibrate_stack(bench) == 1
    assert "another daemon" in capsys.readouterr().err
    with closing(RadioLink(config.link_settings(), config.estimate_format())):
        assert calibrate_stack(bench) == 1
    assert "address is in use" in capsys.readouterr().err
    port.open()
    try:
        assert calibrate_stack(bench, "--timeout-s", 0.7) == 1
    finally:
        port.dispose()
    assert "held by another process" in capsys.readouterr().err
    assert not any(change.cause == "latch" for board in bench.boards for change in board.history)


def test_an_interrupted_run_resumes_and_is_fitted_again_offline(bench, capsys):
    raw, answer = bench.folder / "stack.raw.npz", bench.radio.on_plan[0]
    requests = on_request(bench, 16, lambda: bench.radio.on_plan.remove(answer))
    assert calibrate_stack(bench, "--timeout-s", 1) == 1
    assert "answers no sounding request" in capsys.readouterr().err
    kept = len(load_survey(raw))
    assert 0 < kept < 16
    assert calibrate_stack(bench, "--samples", 5) == 2
    assert "give --restart" in capsys.readouterr().err

    bench.radio.on_plan.append(answer)
    first = load_survey(raw).samples
    assert calibrate_stack(bench) == 0
    assert f"resuming after the {kept} patterns" in capsys.readouterr().err
    np.testing.assert_array_equal(load_survey(raw).samples[:kept], first)

    asked, online = len(requests), load_calibration(bench.folder / "stack.npz")
    assert calibrate(bench, "stack", "--offline", "--out", bench.folder / "stack.npz") == 0
    assert len(requests) == asked
    assert load_calibration(bench.folder / "stack.npz").fit.model_error_tx == online.fit.model_error_tx
    assert (bench.folder / "stack.previous.npz").exists()


def test_a_sample_taken_on_a_board_that_had_reset_is_measured_again(bench, capsys):
    def reset():
        board = bench.boards[1]
        board.reboot(0.0)
        while board.codes.any():
            time.sleep(0.001)

    on_request(bench, 10, reset)
    assert calibrate_stack(bench) == 0
    assert "measuring that pattern again" in capsys.readouterr().err
    assert load_calibration(bench.folder / "stack.npz").fit.residuals.max() < 0.02


def test_a_refused_fit_writes_no_calibration_and_keeps_the_measurements(bench, capsys):
    bench.configure({"radio": {"channel_convention": "paper"}})
    assert calibrate_stack(bench) == 2
    assert 'set channel_convention = "physical"' in capsys.readouterr().err
    assert not (bench.folder / "stack.npz").exists()
    bench.configure({"radio": {"channel_convention": "physical"}})
    assert calibrate_stack(bench, "--offline") == 0


@pytest.mark.parametrize(
    ("options", "status", "cause"),
    [
        ([], 2, "say where each probe stands"),
        (["--probe", 120, 0, 3], 2, "in front of the stack"),
        (["--probe", 0, 0, 3, "--patterns", 10], 2, "too few"),
        (["--probe", 0, 0, 3], 1, "tx has shape (4, 2, 4), expected (4, 1, 4)"),
    ],
)
def test_a_run_that_cannot_work_ends_at_once(bench, capsys, options, status, cause):
    assert calibrate(bench, "stack", "--out", bench.folder / "stack.npz", *options) == status
    assert cause in capsys.readouterr().err
