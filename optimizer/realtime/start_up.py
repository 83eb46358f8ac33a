"""Compiling the kernels before they are needed."""

import atexit
import gc
import os
import subprocess
import sys
from functools import cache
from typing import Any

import numpy as np
from numba.core import event

from ...model import Beams, Estimate, Geometry, Plan, Service, ideal_stack
from ...model.scenes import random_scene
from .alphabet import make_alphabet
from .optics import stack_optics
from .problem import make_problem
from .refinement import Refinement

_IN_A_HELPER = f"import gc; gc.disable(); from {__name__} import _run_the_rest; _run_the_rest()"


class _Helper(event.Listener):
    """As soon as the cache turns out to be empty, a second process fills it with the smaller kernels.

    If it cannot start or fails, this process compiles them itself.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._wanted = (os.cpu_count() or 1) > 1

    def on_start(self, event: Any) -> None:
        if not self._wanted:
            return
        self._wanted, nowhere = False, subprocess.DEVNULL
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _IN_A_HELPER],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
                stdin=nowhere,
                stdout=nowhere,
                stderr=nowhere,
            )
        except OSError:
            return
        atexit.register(self._process.kill)

    def on_end(self, event: Any) -> None:
        pass

    def wait(self) -> None:
        if self._process is not None:
            self._process.wait()


@cache
def warm_up() -> None:
    """Compile or load every kernel, the certificate's too, so that no later call has to."""
    # The compiler makes millions of objects, and collecting them as it goes takes a tenth of its time.
    collecting, helper = gc.isenabled(), _Helper()
    gc.disable()
    try:
        with event.install_listener("numba:compile", helper):
            _example()[0].design.step(0.0, 1.0, 0)
        helper.wait()
        _run_the_rest()
    finally:
        if collecting:
            gc.enable()


def _run_the_rest() -> None:
    refinement, estimate = _example()
    refinement.sweep(np.empty((0, *refinement.choices.shape)), 0.0)
    Plan(
        estimate,
        refinement.pattern(),
        Beams(np.ones((1, 2), complex), np.eye(2, dtype=complex), np.ones((1, 2), complex)),
        Service(),
    )


def _example() -> tuple[Refinement, Estimate]:
    geometry = Geometry(layers=2, atoms=(2, 2), tx_antennas=2, rx_antennas=2)
    stack, estimate = ideal_stack(geometry, phase_bits=1), random_scene(geometry, seed=0, users=1, targets=1)
    problem, alphabet = make_problem(estimate, Service(), np.arange(1), 1, None), make_alphabet(stack)
    assert alphabet is not None
    return Refinement(stack_optics(stack), problem, alphabet), estimate
