"""Jobs in a worker's process. The paper's tests cover its death, its budget and its end."""

import os
import subprocess
import sys
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from small_system import SERVICE, THREE_BITS, scene
from worker_jobs import count_and_return, fail, forge

from isaccd.optimizer.realtime import RealtimeSolver
from isaccd.optimizer.worker.runner import Runner, Unfinished


@pytest.fixture(scope="module")
def runner():
    with closing(Runner()) as runner:
        yield runner


def test_a_shared_object_travels_once_and_comes_back_as_itself(runner):
    stack, parts = {"uses": 0}, []
    for _ in range(3):
        assert runner.run(partial(count_and_return, stack), 100, [stack], parts.append) is stack
    assert [uses for uses, _ in parts] == [1, 2, 3]
    assert {pid for _, pid in parts} == {runner.pid} != {os.getpid()}


def test_a_job_that_raises_costs_only_itself(runner):
    with pytest.raises(Unfinished, match="ZeroDivisionError"):
        runner.run(fail, 100)
    pid = runner.pid
    assert runner.run(partial(count_and_return, {"uses": 0}), 100) == {"uses": 1}
    assert runner.pid == pid is not None


def test_a_plan_from_another_process_is_certified_again(runner):
    plan = RealtimeSolver(THREE_BITS, SERVICE).solve(scene(), 5000).plan
    assert plan.covert
    forged = runner.run(partial(forge, plan), 100)
    assert np.array_equal(forged.beams.w, 100 * plan.beams.w)
    assert not forged.covert


def test_a_worker_leaves_the_loop_its_priority_and_its_core():
    script = """if True:
        import os, sys
        from isaccd.optimizer.worker.process import WorkerProcess
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        except PermissionError:
            sys.exit()
        os.sched_setaffinity(0, {0})
        worker = WorkerProcess(5)
        print(os.sched_getscheduler(worker.pid), os.getpriority(os.PRIO_PROCESS, worker.pid))
        print(*os.sched_getaffinity(worker.pid))
    """
    if len(os.sched_getaffinity(0)) != os.cpu_count() or os.cpu_count() == 1:
        pytest.skip("this process does not have two cores to choose from")
    if not (said := subprocess.check_output([sys.executable, "-c", script], text=True)):
        pytest.skip("real-time priorities are not allowed here")
    policy, niceness, *cores = map(int, said.split())
    assert policy == os.SCHED_OTHER
    assert niceness >= 5
    assert set(cores) == set(range(1, os.cpu_count()))
