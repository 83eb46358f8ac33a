"""Every kind of problem, for the test that none of them compiles a kernel after the warm-up."""

import sys
from dataclasses import replace

import numpy as np
from measured_scene import STREET, Watcher, true_stack

from isaccd.model import Geometry, Service, ideal_stack, make_estimate
from isaccd.model.certificate.headroom import error_headroom
from isaccd.model.scenes import random_scene
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.simulation.hardware.pilots import Pilots


def signatures():
    modules = [module for name, module in sys.modules.items() if name.startswith("isaccd.")]
    kernels = {each for module in modules for each in vars(module).values() if hasattr(each, "py_func")}
    return {f"{each.__module__}.{each.__name__}": len(each.signatures) for each in kernels}


def signatures_around_every_kind_of_problem():
    warm_up()
    before = signatures()
    for pilots in (Pilots(30e3, 1), Pilots(20e6, 16)):
        watcher, solver, plan = Watcher(pilots, ""), RealtimeSolver(true_stack(), Service()), None
        for at in np.arange(30) / 1000:
            band = watcher.look(STREET.walking(0.5), at).band
            plan = solver.beams(band, band.pattern, 100, plan).plan
            watcher.measuring.promised(plan, at + 1)
            error_headroom(plan)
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
    return before, signatures()
