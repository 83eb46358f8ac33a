"""The safety rule between processes: a daemon, its successors, its rivals and the commands."""

import time

import pytest
from layer_rig import layer_spec
from waiting import wait_for

from isaccd.cli.main import main
from isaccd.daemon.service.control_socket import request
from isaccd.daemon.service.state_dir import StateDir
from isaccd.drivers.contract.rig import Rig

LONG_LEASE = {"lease_ms": 1200}


@pytest.fixture
def rig(tmp_path):
    """Three boards that note when their ports are opened."""
    with Rig([layer_spec(tmp_path, layer) for layer in (1, 2, 3)]) as rig:
        rig.layers = [{"port": spec.port} for spec in rig.specs]
        rig.opened_at = []
        for board in rig.boards:
            board.on_step = lambda step: step == "open" and rig.opened_at.append(time.time())
        yield rig


def kill_while_serving(daemon, rig):
    daemon.radio.next_plan()
    rig.opened_at.clear()
    daemon.process.kill()
    daemon.process.wait()


def end_of_the_last_lease(radio):
    return max(plan["time"] + plan["valid_for_s"] for plan in radio.plans if plan["covert"])


def test_the_layers_command_waits_out_a_killed_daemon_under_any_name_of_the_port(make_daemon, rig, capsys):
    daemon = make_daemon(layers=rig.layers, control=LONG_LEASE).start()
    other_name = daemon.folder / "other-name"
    other_name.symlink_to(rig.board.port)
    kill_while_serving(daemon, rig)
    assert main(["layers", str(other_name), "--set", "all:1"]) == 0
    assert min(rig.opened_at) > end_of_the_last_lease(daemon.radio)
    assert f"earlier daemon (pid {daemon.process.pid})" in capsys.readouterr().err
    assert main(["layers", str(other_name)]) == 0
    assert "waiting" not in capsys.readouterr().err


def test_a_daemon_that_waits_for_the_ports_waits_out_the_lease_of_a_reload_too(make_daemon, rig):
    first = make_daemon(layers=rig.layers, control={"lease_ms": 200}).start()
    first.configure(control=LONG_LEASE)
    first.ask("reload")
    second = make_daemon("second", layers=rig.layers, control={"lease_ms": 200}).start()
    wait_for(lambda: "held by another process" in second.ask()["reason"])
    kill_while_serving(first, rig)
    second.radio.next_plan()
    assert min(rig.opened_at) > end_of_the_last_lease(first.radio)


def test_calibration_takes_no_acknowledgement_from_another_radio(make_daemon, rig):
    first = make_daemon(layers=rig.layers, control=LONG_LEASE).start()
    other = make_daemon("other", layers=rig.layers, control={"lease_ms": 50})
    kill_while_serving(first, rig)
    main(["calibrate", "channels", "--config", str(other.config), "--timeout-s", "0.3"])
    assert min(rig.opened_at) > end_of_the_last_lease(first.radio)


def test_a_second_daemon_cannot_reach_a_radio_that_binds(make_daemon):
    first = make_daemon(radio={"plans_bind": False}).start()
    first.radio.next_plan()
    plans = first.radio.plans_endpoint.replace("127.0.0.1", "localhost")
    second = make_daemon("second", radio={"plans_bind": False, "csi": first.radio.csi, "plans": plans})
    refused = second.command("run", "--observe-only", timeout=20)
    assert refused.returncode == 1
    assert f"another daemon (pid {first.process.pid}) already uses [radio] plans" in refused.stderr
    assert not any(plan["reason"].startswith("observing") for plan in first.radio.plans)


NEVER_READY = """
import time
from isaccd.cli.main import main
from isaccd.daemon.service import lifecycle
lifecycle.warm_up = lambda *_: time.sleep(600)
main()
"""


def test_a_hold_during_the_start_returns_only_after_the_predecessors_lease(make_daemon):
    daemon = make_daemon()
    predecessor = StateDir(daemon.folder / "state")
    predecessor.announce(None, lease_s=1.0)
    predecessor.close()
    daemon.start(launcher=("-c", NEVER_READY), until="starting")
    taken_over_at = (daemon.folder / "state" / "daemon.json").stat().st_mtime
    assert main(["hold", "--config", str(daemon.config)]) == 0
    assert time.time() >= taken_over_at + 1.0


def test_a_hold_that_is_lifted_before_the_radio_is_quiet_is_no_success(make_daemon, monkeypatch, capsys):
    daemon = make_daemon(control={"lease_ms": 60_000}).start()
    daemon.radio.next_plan()
    daemon.radio.acknowledge = False

    def lifted_at_once(config, message, **options):
        answer = request(config, message, **options)
        daemon.ask("resume")
        return answer

    monkeypatch.setattr("isaccd.cli.hold.request", lifted_at_once)
    assert main(["hold", "--config", str(daemon.config)]) == 1
    assert "lifted" in capsys.readouterr().err
