"""What one solve of a measured subband leaves for the next. Work is counted in evaluations, not in time."""

import math

import numpy as np
import pytest
from measured_scene import STREET, true_pattern

from isaccd.csi.balls import snapshot_band
from isaccd.csi.measured import make_measured
from isaccd.model import Service
from isaccd.optimizer.realtime.beams.beam_solver import BeamSolver
from isaccd.optimizer.realtime.descent.design import Design
from isaccd.optimizer.solution import Stop
from isaccd.simulation.hardware.pilots import Pilots


@pytest.fixture(scope="module")
def band():
    fields = Pilots(30e3, 1).measure(STREET, true_pattern(), 0.0, np.random.default_rng(0))
    return snapshot_band(make_measured(**fields), true_pattern(), 0.999, 30e3)


def test_budgets_that_are_each_too_short_add_up(band, monkeypatch):
    descend = Design.descend

    def for_one_round(design, deadline, tolerance, rounds):
        stop = descend(design, math.inf, tolerance, 1)
        return Stop.BUDGET if stop is Stop.STALLED else stop

    monkeypatch.setattr(Design, "descend", for_one_round)
    solver = BeamSolver(Service(min_rate=0.8))
    covert = [solver.attempt(band, true_pattern(), deadline=0.0).plan.covert for _ in range(100)]
    assert not covert[0] and any(covert)


def test_constraints_that_had_room_bind_again_sooner_than_from_scratch(band, monkeypatch):
    spent, run = [], Design.run

    def counted(design, *args):
        before, stop = design.evaluations, run(design, *args)
        spent.append(design.evaluations - before)
        return stop

    monkeypatch.setattr(Design, "run", counted)
    cold = BeamSolver(Service()).attempt(band, true_pattern(), math.inf)
    from_scratch = sum(spent)
    spent.clear()
    warm = BeamSolver(Service()).attempt(
        band, true_pattern(), math.inf, cold.plan.beams, 1e-12 * cold.multipliers
    )
    assert warm.plan.covert and warm.stop is Stop.CONVERGED
    assert sum(spent) < from_scratch
