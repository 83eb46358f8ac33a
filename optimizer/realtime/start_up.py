"""Getting the kernels ready before they are needed.

What numba's cache lacks is compiled by two child processes side by side. That is faster, can be
interrupted, and leaves none of the compiler's memory in a process that will run for months.
"""

import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event

from ...csi.balls import snapshot_band
from ...csi.measured import make_measured
from ...kernels import kernel_cache
from ...model import Beams, Estimate, Geometry, Pattern, Plan, Service, Stack, ideal_stack
from ...model.scenes import random_scene
from ..closed_form.additive import AdditiveDesigner
from ..closed_form.holds import hold
from ..embedded.solver import EmbeddedSolver
from ..worker.process import step_aside
from .beams.subbands import Subbands
from .descent.optics import stack_optics
from .descent.problem import make_problem
from .pattern.refinement import Refinement
from .pattern.state_table import make_state_table

# A child is told where this very copy of the package is, so that it fills the cache that we read. The
# compiler makes millions of objects, and collecting them would take a tenth of its time.
_CHILD = """
import gc, importlib.util, os, sys
gc.disable()
spec = importlib.util.spec_from_file_location("isaccd", sys.argv[1])
spec.loader.exec_module(sys.modules.setdefault("isaccd", importlib.util.module_from_spec(spec)))
getattr(importlib.import_module("isaccd.optimizer.realtime.start_up"), sys.argv[2])()
os._exit(0)
"""
_POLL_S = 0.05


class _Refused(BaseException):
    """Not an Exception, which numba would take for a failure to compile."""


class _RefuseToCompile(event.Listener):
    def __init__(self, when: Callable[[], bool]) -> None:
        self._when = when

    def on_start(self, event: Any) -> None:
        if self._when():
            raise _Refused

    def on_end(self, event: Any) -> None:
        pass


def warm_up(
    compiling: Callable[[], None] = lambda: None, stopping: Callable[[], bool] = lambda: False
) -> bool:
    """Compile or load every kernel, the certificate's too, so that no later call has to.

    `compiling` is called before a slow first time. Returns False as soon as `stopping()` is true.
    """
    missing = [part for part in (_run_solver, _run_model) if not _runs(part, refuse_to_compile=lambda: True)]
    if missing:
        compiling()
        if not kernel_cache.troubles:  # or the children could hand nothing back
            _run_in_children(missing, stopping)
    for part in missing:
        _runs(part, refuse_to_compile=stopping)  # what no child left in the cache is compiled here
    return not stopping()


def _runs(part: Callable[[], None], refuse_to_compile: Callable[[], bool]) -> bool:
    with suppress(_Refused), event.install_listener("numba:compile", _RefuseToCompile(refuse_to_compile)):
        part()
        return True
    return False


def _run_in_children(parts: list[Callable[[], None]], stopping: Callable[[], bool]) -> None:
    command = [sys.executable, "-P", "-c", _CHILD, Path(__file__).parents[2] / "__init__.py"]
    with suppress(OSError), ExitStack() as stack:
        children = []
        for part in parts:
            children.append(
                stack.enter_context(subprocess.Popen([*command, part.__name__], stderr=subprocess.DEVNULL))
            )
            stack.callback(children[-1].kill)
            step_aside(children[-1].pid)
        for child in children:
            while child.poll() is None and not stopping():
                with suppress(subprocess.TimeoutExpired):
                    child.wait(_POLL_S)


def _run_solver() -> None:
    """The descent and the radii take about as long to compile as all the rest, so each half has a child."""
    stack, estimate = _example()
    table = make_state_table(stack)
    assert table is not None
    refinement = Refinement(stack_optics(stack), make_problem(estimate, Service(), np.arange(1), 1), table)
    refinement.move_to(refinement.choices)
    refinement.design.descend(0.0, 1.0, 0)
    refinement.design.beams(np.arange(1), 1, 1.0)
    refinement.sweep(np.empty((0, *refinement.choices.shape)), 0.0)
    subbands = Subbands(estimate.through(refinement.pattern()), Service(), np.arange(1), 1, None)
    subbands.enter(0)
    _run_measured(refinement.pattern())


def _run_model() -> None:
    stack, estimate = _example()
    beam = np.ones((1, 2), complex)
    pattern = stack.pattern(np.zeros(stack.shape, int))
    Plan(estimate, pattern, Beams(beam, beam.T @ beam, beam), Service())
    band = estimate.through(pattern).of_rows(np.zeros(2, np.intp))
    AdditiveDesigner(Service()).attempt(band, pattern, 0.0)
    hold(band, pattern, Service(), "a first call", None)
    EmbeddedSolver(Service(scheme="embedded"), exact=False).plan(band, pattern)


def _run_measured(pattern: Pattern) -> None:
    users, echoes = np.ones((1, 1, 2), complex), np.ones((1, 1, 2, 2), complex)
    snapshot_band(make_measured(users, [1.0], echoes, [1.0]), pattern, 0.9, 1.0)


def _example() -> tuple[Stack, Estimate]:
    geometry = Geometry(layers=2, atoms=(2, 2), tx_antennas=2, rx_antennas=2)
    return ideal_stack(geometry, phase_bits=1), random_scene(geometry, seed=0, users=1, targets=1)
