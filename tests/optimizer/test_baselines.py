import dataclasses

import numpy as np
import pytest
from small_system import CONTINUOUS, GEOMETRY, SERVICE, THREE_BITS, scene

from isaccd.model import InputError
from isaccd.model.scenes import random_scene
from isaccd.optimizer.baselines import Baseline, bare_array, solve_baseline
from isaccd.optimizer.convergence import converge


@pytest.mark.parametrize(("method", "iterations"), [("realtime", 50), ("paper-lc", 1)])
def test_each_relaxation_drops_its_own_promise_only(method, iterations):
    sensing, open_air = (
        solve_baseline(name, scene(), THREE_BITS, SERVICE, method, iterations=iterations)
        for name in ("sensing-centric", "no-covertness")
    )
    assert not sensing.rate.any()
    assert (sensing.dep == 1).all()
    assert (open_air.rate >= SERVICE.min_rate).all()
    assert open_air.dep.min() < 1 - SERVICE.covertness
    proposed_db = converge(method, scene(), CONTINUOUS, SERVICE, iterations=iterations).history[-1]
    assert min(sensing.sensing_sinr_db.min(), open_air.sensing_sinr_db.min()) > proposed_db


def test_both_methods_agree_on_the_same_random_phases():
    realtime, sdp = (
        solve_baseline("random-phases", scene(), THREE_BITS, SERVICE, method, seed=2)
        for method in ("realtime", "paper-lc")
    )
    assert realtime.sensing_sinr_db.min() == pytest.approx(sdp.sensing_sinr_db.min(), abs=0.2)
    assert (realtime.dep >= 1 - SERVICE.covertness).all()


@pytest.mark.parametrize("method", ["realtime", "paper-lc"])
def test_no_sim_with_one_target_is_the_radar_equation(method):
    estimate = random_scene(bare_array(GEOMETRY), 0, users=0, targets=1, csi_error=0)
    expected = SERVICE.max_power_w * np.linalg.norm(estimate.a) ** 4 / SERVICE.echo_noise_w
    baseline = solve_baseline("no-sim", estimate, THREE_BITS, SERVICE, method)
    assert baseline.sensing_sinr_db[0] == pytest.approx(10 * np.log10(expected), abs=0.01)


def test_a_baseline_holds_nothing_that_could_go_on_air():
    assert [field.name for field in dataclasses.fields(Baseline)] == [
        "name",
        "sensing_sinr_db",
        "rate",
        "dep",
    ]


def test_an_impossible_baseline_is_none():
    assert solve_baseline("random-phases", scene(csi_error=1), THREE_BITS, SERVICE) is None


@pytest.mark.parametrize(("name", "cause"), [("no-sim", "from the 3 antennas"), ("random", "choose one of")])
def test_bad_input_is_named(name, cause):
    with pytest.raises(InputError, match=cause):
        solve_baseline(name, scene(), THREE_BITS, SERVICE)
