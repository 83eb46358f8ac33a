"""Jobs in a worker's process. The paper's tests cover its death, its budget and its end."""

import os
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
