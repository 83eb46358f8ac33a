"""The paper's baselines and a non-robust design, on the live loop.

Each is an object that only a rehearsal hands to the loop, so no config can put one on real air. The judge
still holds their plans to the promises of the site's own config.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...daemon.config import Config
from ...daemon.loop.intake import Accepted
from ...daemon.loop.setup import Setup
from ...daemon.loop.sources import MeasuredSource
from ...drivers.radio.link import Measurement
from ...model import Band, Estimate, Plan, Stack
from ...optimizer.baselines import BASELINES, bare_stack
from ...optimizer.methods import METHODS, PLUG_IN_GROUP, REALTIME, Method, RealtimeMethod, SearchReport
from ...optimizer.solution import Stop
from ...plug_ins import find_plug_in
from ..sites.lab import Files, Lab
from .rehearsal import Rehearsal

NON_ROBUST = "non-robust"
LIVE_BASELINES = (*BASELINES, NON_ROBUST)
# These two drop a promise that costs something only where streams are added to the radar's signal.
# As in the paper, the wardens' channels are then known.
_ADDITIVE = {"config.service.scheme": "additive", "site.radio.stand_ins": True}
_CHANGES = {"sensing-centric": _ADDITIVE, "no-covertness": _ADDITIVE}
_RELAXED = {"sensing-centric": {"min_rate": 0.0}, "no-covertness": {"covertness": 1.0}}
DROP_A_PROMISE = (*_RELAXED, NON_ROBUST)


def lab_for(files: Files, method: str | None) -> Lab:
    """method: a baseline's name or a method's, or None for the config's. Raises an InputError."""
    if method in LIVE_BASELINES:
        lab = files.changed(_CHANGES.get(method, {})).lab()
        return Lab(lab.site, lab.config, _no_stack(lab.stack)) if method == "no-sim" else lab
    if method is not None and method not in METHODS:
        find_plug_in(PLUG_IN_GROUP, "method", method, (*METHODS, *LIVE_BASELINES))
    return files.changed({} if method is None else {"config.control.method": method}).lab()


def rehearsal_for(lab: Lab, method: str | None) -> Rehearsal:
    """For the lab that `lab_for` gave."""
    rehearsal, config = lab.rehearsal(), lab.config
    if method in _RELAXED:
        setup = Setup.of(config)
        rehearsal.setup = replace(setup, service=replace(setup.service, **_RELAXED[method]))
    elif method in ("random-phases", "no-sim"):
        stack = lab.stack if method == "no-sim" else config.stack()
        rehearsal.setup = Setup(_NoSearch(**vars(config)), stack, config.make_service())
    elif method == NON_ROBUST:
        rehearsal.source = TrustingSource
    return rehearsal


class TrustingSource(MeasuredSource):
    """Takes each measurement for the truth, for a whole lease: no radii, and no hold for movement."""

    def accept(self, message: Measurement) -> Accepted:
        accepted = super().accept(message)
        band, assessment = accepted.estimate, accepted.assessment
        assert isinstance(band, Band) and assessment is not None
        radii = {name: np.zeros_like(getattr(band, name)) for name in ("h_radius", "a_radius", "echo_radius")}
        band = replace(band, **radii)
        trusted = assessment._replace(band=band, hold=None, recall=None, too_fast="")
        validity_s = self._setup.config.lease_s
        return replace(
            accepted, estimate=band, assessment=trusted, validity_s=validity_s, behind=False, too_fast=""
        )


class _KeepPattern(RealtimeMethod):
    """Proposes nothing, so the last of the random patterns that the loop begins with stays."""

    def propose(
        self, estimate: Estimate, stack: Stack, present: Plan, seed: int
    ) -> tuple[None, SearchReport]:
        return None, SearchReport(self.name, Stop.CONVERGED)


@dataclass(frozen=True)
class _NoSearch(Config):
    def method(self, name: str | None = None, budget_ms: float | None = None) -> Method:
        return _KeepPattern(REALTIME, self.control.budget_ms)


def _no_stack(stack: Stack) -> Stack:
    """The antennas alone. They stand in for atoms whose states all pass the wave as it is."""
    assert stack.table is not None
    bare = bare_stack(stack.geometry)
    return replace(bare, table=np.ones((*bare.shape, stack.table.shape[2]), np.complex128))
