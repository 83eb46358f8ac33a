import numpy as np

from isaccd.model import Service
from isaccd.model.scenes import complex_normal
from isaccd.simulation.judge import truth


def test_a_radar_that_numbers_its_targets_otherwise_senses_them_just_as_well():
    rng = np.random.default_rng(0)
    outward, inward = complex_normal(rng, 2, 4, 1, 3, 6)
    plan = {"w": np.zeros((4, 0, 6), complex), "R0": np.tile(np.eye(6), (4, 1, 1)), "u": inward[:, 0]}
    in_order = truth.sensing_sinrs(outward, inward, plan, Service())
    shuffled = plan | {"u": plan["u"][:, [1, 0, 2]]}
    assert truth.sensing_sinrs(outward, inward, shuffled, Service())[0] < in_order[0] / 2
    np.testing.assert_allclose(
        truth.sensing_sinrs_in_any_order(outward, inward, shuffled, Service()), in_order
    )
