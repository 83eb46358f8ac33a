"""From runs to the points of a figure and to our side of each claim."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ....model import Real
from .cases import Case
from .figures import Claim, Figure

# For each case, one history for each scene.
Results = Mapping[Case, list[list[float]]]


@dataclass(frozen=True)
class CurvePoint:
    """Statistics in dB over the `feasible` scenes, NaN if there are none."""

    x: int
    mean_db: float
    median_db: float
    feasible: int
    scenes: int


def _point(x: int, values_db: Real) -> CurvePoint:
    kept = values_db[~np.isnan(values_db)]
    mean_db, median_db = (float(kept.mean()), float(np.median(kept))) if len(kept) else (math.nan, math.nan)
    return CurvePoint(x, mean_db, median_db, len(kept), len(values_db))


def _finals(histories: list[list[float]]) -> Real:
    return np.array([history[-1] for history in histories])


def curves(figure: Figure, results: Results) -> dict[str, list[CurvePoint]]:
    """A run that has converged keeps its last value for the remaining iterations."""
    length = max(len(history) for case in figure.cases() for history in results[case])
    found = {}
    for label, curve in figure.curves.items():
        if isinstance(curve, Case):
            padded = np.array(
                [np.pad(history, (0, length - len(history)), "edge") for history in results[curve]]
            )
            found[label] = [_point(iteration, values) for iteration, values in enumerate(padded.T)]
        else:
            found[label] = [_point(x, _finals(results[case])) for x, case in curve.items()]
    return found


def measured(claim: Claim, results: Results) -> CurvePoint | None:
    """A difference is taken scene by scene. None if the claim's figure was not asked for."""
    if claim.case not in results or (claim.against and claim.against not in results):
        return None
    values_db = _finals(results[claim.case])
    return _point(0, values_db - _finals(results[claim.against]) if claim.against else values_db)
