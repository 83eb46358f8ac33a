"""The paper's four baselines, with continuous phases as in the paper.

They drop a promise or the stack itself, so their result holds figures only. With no beams, no pattern
and no `Plan` in it, there is nothing that could be sent to a radio.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..model import Estimate, Geometry, InputError, Real, Service, Stack, certify
from .convergence import converge
from .paper.start import MAX_ITERATIONS, random_pattern

BASELINES = ("sensing-centric", "no-covertness", "random-phases", "no-sim")


@dataclass(frozen=True, eq=False)
class Baseline:
    """Worst cases by the certificate: sensing_sinr_db (Q,), rate (K,) in bit/s/Hz, and the DEP bound (Q,)."""

    name: str
    sensing_sinr_db: Real
    rate: Real
    dep: Real


def bare_array(geometry: Geometry) -> Geometry:
    """The antennas alone, as a line of atoms. Scenes for `no-sim` are drawn for this geometry."""
    spacing_wl, count = geometry.antenna_spacing_wl, max(geometry.tx_antennas, geometry.rx_antennas)
    return replace(geometry, layers=1, atoms=(count, 1), atom_spacing_wl=(spacing_wl, spacing_wl))


def bare_stack(geometry: Geometry) -> Stack:
    """A stack of that array, in which each antenna is wired to one atom."""
    array = bare_array(geometry)
    wires = np.eye(array.atom_count, dtype=complex)
    return Stack(array, wires[:, : array.tx_antennas].copy(), wires[:, : array.rx_antennas].copy(), (), None)


def solve_baseline(
    name: str,
    estimate: Estimate,
    stack: Stack,
    service: Service,
    method: str = "realtime",
    seed: int = 0,
    iterations: int = MAX_ITERATIONS,
) -> Baseline | None:
    """One of `BASELINES`, run to convergence. None if the promises that it keeps could not be met.

    For `no-sim` the estimate holds the channels from the antennas: see `bare_array`.
    """
    service.require_additive("solve_baseline")
    stack, relaxed, fixed = replace(stack, table=None, codes=None), service, None
    match name:
        case "sensing-centric":
            relaxed = replace(service, min_rate=0.0)
        case "no-covertness":
            relaxed = replace(service, covertness=1.0)
        case "random-phases":
            fixed = random_pattern(stack, np.random.default_rng(seed))
        case "no-sim":
            stack = _no_stack(stack.geometry, estimate)
            fixed = stack.continuous(np.ones(stack.shape, complex))
        case _:
            raise InputError(f"unknown baseline {name!r}: choose one of {', '.join(BASELINES)}")
    plan = converge(method, estimate, stack, relaxed, seed, iterations, fixed).plan
    if plan is None:
        return None
    certificate = certify(estimate, plan.pattern, plan.beams, service)
    return Baseline(name, certificate.sensing_sinr_db, certificate.rate, certificate.dep)


def _no_stack(geometry: Geometry, estimate: Estimate) -> Stack:
    array = bare_array(geometry)
    if estimate.h.shape[1] != array.atom_count:
        raise InputError(
            f"no-sim needs channels from the {array.atom_count} antennas, "
            f"but the estimate has {estimate.h.shape[1]} entries in a row"
        )
    return bare_stack(geometry)
