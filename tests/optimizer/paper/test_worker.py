import os
import signal
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from small_system import GEOMETRY, SERVICE, THREE_BITS, scene
from waiting import wait_for

from isaccd.model import Geometry, InputError, ideal_stack, make_estimate
from isaccd.model.scenes import random_scene
from isaccd.optimizer.methods import method_named, solve
from isaccd.optimizer.paper.worker import Worker
from isaccd.optimizer.solution import Stop

AMPLE_S = 150


@pytest.fixture
def worker():
    with closing(Worker(low_priority=False)) as worker:
        yield worker


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def test_a_death_costs_one_search_and_keeps_its_best_plan(worker, capfd):
    def kill(_):
        os.kill(worker.pid, signal.SIGKILL)

    solution = worker.search("paper-lc", scene(), THREE_BITS, SERVICE, AMPLE_S, None, kill)
    assert (solution.stop, worker.failure) == (Stop.FAILED, "its process was ended by signal 9")
    assert solution.plan.covert

    plans, estimate = [], scene(targets=1)
    again = worker.search("paper-lc", estimate, THREE_BITS, SERVICE, AMPLE_S, solution.plan, plans.append)
    assert (again.stop, worker.failure) == (Stop.CONVERGED, "")
    assert np.array_equal(plans[0].pattern.states, solution.plan.pattern.states)
    assert again.plan is plans[-1]
    assert again.plan.estimate is estimate
    assert [db for _, db in again.trace] == sorted(plan.certificate.worst_sinr_db for plan in plans)

    pid, pattern = worker.pid, again.plan.pattern
    found = worker.transmit(estimate, pattern, SERVICE, AMPLE_S)
    assert found.plan.covert
    assert found.plan.pattern is pattern
    assert Path(f"/proc/{pid}/oom_score_adj").read_text() == "1000\n"  # killed first when memory runs out
    assert worker.transmit(make_estimate(estimate.a, estimate.a), pattern, SERVICE, AMPLE_S).outcome == "none"
    assert worker.pid == pid

    misfit = random_scene(Geometry(), 0)
    verdict = worker.transmit(misfit, pattern, SERVICE, AMPLE_S)
    assert verdict.outcome == "unknown"
    assert "ValueError" in verdict.detail
    assert capfd.readouterr() == ("", "")


def test_a_budget_too_short_gives_a_hold_that_says_so():
    solution = solve(scene(), THREE_BITS, SERVICE, "paper-lc", budget_ms=20)
    assert solution.stop == Stop.BUDGET
    assert "no plan within its budget of 0.02 s" in solution.plan.reason
    assert solution.plan.pattern.states is not None


def test_a_process_that_hangs_is_killed_at_the_budget(worker):
    results, pattern = [], THREE_BITS.pattern(np.zeros(THREE_BITS.shape, int))
    thread = threading.Thread(target=lambda: results.append(worker.transmit(scene(), pattern, SERVICE, 0.5)))
    thread.start()
    wait_for(lambda: worker.pid)
    pid = worker.pid
    os.kill(pid, signal.SIGSTOP)
    thread.join()
    assert results[0].detail == "the transmit SDP did not end within 0.5 s"
    assert not running(pid)


@pytest.mark.parametrize("action", ["cancel", "close"])
def test_another_thread_ends_a_search(action):
    worker, results = Worker(), []
    search = lambda: results.append(worker.search("paper-lc", scene(), THREE_BITS, SERVICE, AMPLE_S))  # noqa: E731
    thread = threading.Thread(target=search)
    thread.start()
    wait_for(lambda: worker.pid)
    pid = worker.pid
    assert os.getpriority(os.PRIO_PROCESS, pid) == 19
    getattr(worker, action)()
    thread.join()
    assert "cancelled" in results[0].plan.reason
    assert not worker.failure
    assert not running(pid)


SCRIPT = """
import sys, time
from isaccd.model import Geometry, Service, ideal_stack
from isaccd.model.scenes import random_scene
from isaccd.optimizer import methods

def report(plan):
    print(worker.pid, "cvxpy" in sys.modules, flush=True)
    time.sleep(600)

worker = methods.Worker(low_priority=False)
small = Geometry(atoms=(2, 2), tx_antennas=2)
worker.search("paper-lc", random_scene(small, 0, 0, 1), ideal_stack(small), Service(), 600, None, report)
"""


def test_the_process_dies_with_a_killed_script_that_has_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE, text=True
    ) as parent:
        try:
            pid, imported_cvxpy = parent.stdout.readline().split()
        finally:
            parent.kill()
    wait_for(lambda: not running(pid))
    assert imported_cvxpy == "False"


def test_a_size_beyond_memory_is_refused_with_its_estimate(worker):
    geometry = Geometry(layers=1, atoms=(32, 32))
    stack = ideal_stack(geometry, 1)
    with pytest.raises(InputError, match=r"paper-lmi needs about [\d,.]+ GB for 1024 atoms"):
        solve(random_scene(GEOMETRY, 0), stack, SERVICE, "paper-lmi")
    estimate = make_estimate(np.ones((1, 1024)), np.ones((1, 1024)))
    assert "GB" in worker.search("paper-lmi", estimate, stack, SERVICE, AMPLE_S).plan.reason
    assert worker.pid is None
    method_named("realtime").check_size(stack, 3, 2)
    method_named("paper-lmi").check_size(ideal_stack(Geometry()), 3, 2)
    with pytest.raises(InputError, match="is not one of paper-lc, paper-lmi, realtime"):
        method_named("paper")
