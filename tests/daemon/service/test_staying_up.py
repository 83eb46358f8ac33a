"""What must neither end the daemon unnoticed nor be forgotten by the next one."""

import json
import os
import resource
import signal

import numpy as np
from radio_peer import SCENE, array
from waiting import wait_for

from isaccd.daemon.service.control_socket import _connect
from isaccd.model import Geometry, ideal_stack


def restart(daemon):
    daemon.process.kill()
    daemon.process.wait()
    daemon.start()


def test_no_byte_in_a_reason_or_a_path_ends_this_daemon_or_the_next(make_daemon):
    daemon = make_daemon(os.fsdecode(b"caf\xe9"), recorder={"directory": "recordings"}).start()
    assert daemon.command("hold", "--reason", os.fsdecode(b"K\xf6ln")).returncode == 0
    assert "Köln" in daemon.radio.next_hold("operator")["reason"]
    assert "K\\udcf6ln" in daemon.ask("hold", reason="K\udcf6ln")["reason"]
    (daemon.folder / "state" / "hold.json").write_text(json.dumps({"v": 1, "detail": "saved K\udcf6ln"}))
    restart(daemon)
    daemon.radio.next_hold("operator: saved K")


def test_a_model_hold_outlives_a_restart_but_not_a_new_model(make_daemon):
    daemon = make_daemon().start()
    radio, saved = daemon.radio, daemon.folder / "state" / "model-hold.json"

    def report_wrong_channels():
        states = radio.next_plan()["states"]
        wrong = 2 * SCENE.h.conj() @ ideal_stack(Geometry()).pattern(states).G
        radio.fields = {"effective_h": array(wrong), "effective_states": array(states, "<u2")}
        reason = radio.next_hold("model")["reason"]
        radio.fields = {}
        measured = radio.seq + 1
        radio.next_plan(lambda plan: plan["csi_seq"] > measured)
        wait_for(lambda: saved.exists() and saved.stat().st_size)
        return reason

    reason = report_wrong_channels()
    held_from = len(radio.plans)
    restart(daemon)
    wait_for(lambda: daemon.ask()["handovers"])
    assert radio.next_plan(lambda plan: np.any(plan.get("states", 0)))["reason"] == reason
    assert not any(plan["covert"] for plan in radio.plans[held_from:])

    daemon.ask("resume")
    assert not saved.exists()
    report_wrong_channels()
    daemon.configure(uncertainty={"model_error": 0.001})
    restart(daemon)
    radio.next_plan()
    wait_for(lambda: not saved.exists())


def test_commands_work_again_after_a_moment_without_descriptors(make_daemon):
    daemon = make_daemon().start()
    daemon.radio.next_plan()
    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE)
    in_use = {int(name) for name in os.listdir(f"/proc/{daemon.process.pid}/fd")}
    lowest_free = min(set(range(len(in_use) + 1)) - in_use)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, (lowest_free - 1, limits[1]))
    with _connect(daemon.folder / "state", 20):  # takes the descriptor that `accept` had set aside
        assert "Too many open files" in wait_for(lambda: daemon.events("control_failed"), 5)[0]["detail"]
        resource.prlimit(daemon.process.pid, resource.RLIMIT_NOFILE, limits)
    assert daemon.ask("hold")["cause"] == "operator"


LOSES_A_THREAD = """
import signal, threading
from isaccd.cli.main import main
signal.signal(signal.SIGUSR1, lambda *_: threading.Thread(target=lambda: 1 / 0, name="vital").start())
main()
"""


def test_a_thread_that_dies_ends_the_daemon_with_a_hold(make_daemon):
    daemon = make_daemon().start(launcher=("-c", LOSES_A_THREAD))
    daemon.radio.next_plan()
    daemon.process.send_signal(signal.SIGUSR1)
    assert daemon.process.wait(10) == 1
    assert "ZeroDivisionError" in daemon.events("thread_died", thread="vital")[0]["exception"]
    wait_for(lambda: daemon.radio.plans[-1]["reason"] == "stopping: the daemon failed")


def test_status_and_the_log_say_which_socket_is_down(make_daemon, tmp_path):
    daemon = make_daemon(radio={"plans": f"ipc://{tmp_path}/unheard"}).start()
    wait_for(lambda: daemon.ask()["reason"].startswith("unheard: no radio has connected"))
    assert not daemon.ask()["covert"]
    assert [each["state"] for each in daemon.ask()["radio"]] == ["connected", "listening"]
    assert "listening" in daemon.command("status").stdout
    waited = daemon.command("status", "--wait", "0")
    assert waited.returncode == 1
    assert "plans: no radio has connected" in waited.stderr
    assert wait_for(lambda: daemon.events("radio_socket", socket="plans"))[0]["level"] == "warning"
    wait_for(lambda: daemon.events("radio_socket", socket="csi", state="connected"))
