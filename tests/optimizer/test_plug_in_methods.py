"""A method of one's own only proposes, and its faults cost no service."""

from pathlib import Path

import numpy as np
import pytest
from installed import environment_with, install, install_example
from waiting import wait_for

from isaccd import Geometry, InputError, RunError, Service, ideal_stack, random_scene, solve
from isaccd.daemon.config import parse_config
from isaccd.optimizer.methods import method_named
from isaccd.optimizer.realtime import RealtimeSolver
from isaccd.optimizer.solution import Stop

EXAMPLE = Path(__file__).parents[2] / "examples" / "greedy_method"
STACK, SCENE = ideal_stack(Geometry()), random_scene(Geometry(), 1)
FAULTY = """
import os, time
import numpy as np

def raises(problem): raise KeyError("no such atom")
def dies(problem): os._exit(7)
def hangs(problem): time.sleep(1e6)
def floats(problem): return np.zeros(problem.stack.shape)
def beyond(problem): return np.full(problem.stack.shape, 8)
def zeros(problem): return np.zeros(problem.stack.shape, int)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("methods")
    (folder / "faulty.py").write_text(FAULTY)
    names = "raises", "dies", "hangs", "floats", "beyond", "zeros", "absent"
    install(folder, "faulty", {"isaccd.optimizers": {name: f"faulty:{name}" for name in names}})
    install_example(folder, EXAMPLE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        patch.syspath_prepend(EXAMPLE)
        yield folder


def test_the_example_beats_random_patterns_by_far(folder):
    service = Service(scheme="embedded")
    radar, rng = RealtimeSolver(STACK, Service(min_rate=0)), np.random.default_rng(0)
    patterns = [STACK.pattern(rng.integers(8, size=STACK.shape)) for _ in range(8)]
    best_db = max(
        radar.beams(SCENE.of_targets(), each, 200).plan.certificate.worst_sinr_db for each in patterns
    )
    plan = solve(SCENE, STACK, service, "greedy", 5000).plan
    assert plan.covert and plan.certificate.worst_sinr_db > best_db + 6


def test_the_certificate_decides(folder):
    plan = solve(SCENE, STACK, Service(min_rate=30), "zeros", 5000).plan
    assert not plan.pattern.states.any() and not plan.covert and not plan.beams.w.any()


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("raises", "KeyError: 'no such atom'"),
        ("dies", "exited with 7"),
        ("floats", "and not integers"),
        ("beyond", "states must be integers from 0 to 7"),
    ],
)
def test_the_real_time_method_takes_the_place_of_one_that_fails(folder, name, said):
    present = RealtimeSolver(STACK, Service()).hold(
        SCENE, STACK.pattern(np.zeros(STACK.shape, int)), "none yet"
    )
    method = method_named(name, 5000)
    plan, report = method.propose(SCENE, STACK, present, 0)
    assert report.stop is Stop.FAILED and said in report.detail and plan.pattern.states.any()
    assert method.propose(SCENE, STACK, present, 1)[1].method == "realtime"  # it is not waited for in a hold


def test_a_caller_who_waits_is_told_of_a_failure(folder):
    with pytest.raises(RunError, match="the method raises failed: KeyError"):
        solve(SCENE, STACK, Service(), "raises", 5000)
    with pytest.raises(InputError, match="faulty:absent, which cannot be loaded: AttributeError"):
        solve(SCENE, STACK, Service(), "absent")


def test_a_recordings_config_needs_no_plug_in():
    assert parse_config('[control]\nmethod = "gone"', "a recording").control.method == "gone"


def test_a_method_that_hangs_costs_the_daemon_no_service(folder, make_daemon):
    daemon = make_daemon(control={"method": "hangs", "handover_interval_s": 0, "lease_ms": 5000})
    daemon.start(PYTHONPATH=environment_with(folder)["PYTHONPATH"])
    first = daemon.radio.next_plan()
    (failure, *_) = wait_for(lambda: daemon.events("search", method="hangs"), 90)
    assert "was killed" in failure["detail"] and failure["level"] == "warning"
    assert all(plan["covert"] for plan in daemon.radio.plans[:] if plan["seq"] >= first["seq"])
