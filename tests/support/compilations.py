"""Every kind of problem, for the test that none of them compiles a kernel after the warm-up."""

from dataclasses import replace

import numpy as np

from isaccd.model import Geometry, Service, ideal_stack, make_estimate
from isaccd.model.headroom import error_headroom
from isaccd.model.scenes import random_scene
from isaccd.model.worst_case import ball_minima, ratio_minima
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.optimizer.realtime.annealing import anneal
from isaccd.optimizer.realtime.descent import descend


def signatures_around_every_kind_of_problem():
    warm_up()
    kernels = (descend, anneal, ball_minima, ratio_minima)
    before = [len(kernel.signatures) for kernel in kernels]
    for geometry in (
        Geometry(),
        Geometry(atoms=(16, 16)),
        Geometry(layers=1, atoms=(1, 1), tx_antennas=1, rx_antennas=1),
        Geometry(atoms=(2, 2), rx_antennas=1),
    ):
        ideal, scene = ideal_stack(geometry, 1), random_scene(geometry, 0, users=1)
        table = np.broadcast_to(np.exp(0.1j * np.arange(44)), (*ideal.shape, 44))
        measured = replace(
            ideal, table=table, codes=None, between=tuple(map(np.asfortranarray, ideal.between))
        )
        A = np.ones((2, geometry.atom_count, geometry.atom_count))
        estimates = [random_scene(geometry, 0, *counts) for counts in ((0, 0), (0, 1), (1, 0), (3, 2))]
        estimates += [make_estimate(scene.h, scene.a, A=A, convention=each) for each in ("paper", "physical")]
        for stack in (ideal, measured, ideal_stack(geometry, 0)):
            solver, plan = RealtimeSolver(stack, Service(max_power_w=1, min_rate=1)), None
            for estimate in estimates:
                plan = solver.solve(estimate, 10, plan).plan
                error_headroom(solver.beams(estimate, plan.pattern, 10, plan).plan)
                solver.hold(estimate, plan.pattern, "why", plan.beams.R0)
    return before, [len(kernel.signatures) for kernel in kernels]
