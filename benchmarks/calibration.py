"""Calibrate a cascade with only the nominal model's errors, and judge the result by the simulator's truth.

    python benchmarks/calibration.py [PART …] [--data DIR] [--scenes N]

SNRs are those of a pattern's averaged samples. Results also go to out/calibration-PART.txt.
real_stacks.py has the stacks that need more than the nominal model.
"""

import argparse
import os
import time
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from parts import add_parts

from isaccd.calibration.cells.exports import ReadOptions, read_cells
from isaccd.calibration.cells.readings import cell_tables
from isaccd.calibration.cells.report import ReadReport
from isaccd.calibration.fit.procedure import fit_stack
from isaccd.calibration.sounding.channels import estimate_channels, sounding_states
from isaccd.calibration.sounding.patterns import random_states
from isaccd.calibration.store.file import Calibration
from isaccd.calibration.store.survey import Survey
from isaccd.model import Certificate, Estimate, Geometry, Plan, Service, Stack, certify, ideal_stack, watts
from isaccd.model.scenes import random_scene
from isaccd.model.stack.phases import aligned
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.simulation.hardware.imperfect import Flaws, imperfect_stack, true_errors
from isaccd.simulation.hardware.sounder import PROBES, observe, survey_samples

GEOMETRY = Geometry()
SERVICE = Service(max_power_w=watts(40))
SAMPLES, PATTERNS, BITS, BUDGET_MS = 4, 600, 3, 100


def calibrate(truth: Stack, probes: int = 6, snr_db: float = 30) -> tuple[Stack, float]:
    """The fitted stack, and the seconds that the fit took."""
    rng, geometry = np.random.default_rng(0), truth.geometry
    states = random_states(truth, rng, PATTERNS)
    samples = survey_samples(truth, states, PROBES[:probes], snr_db - 10 * np.log10(SAMPLES), SAMPLES, rng)
    survey, started = Survey(geometry, PROBES[:probes], states, samples), time.perf_counter()
    calibration = fit_stack(survey, Calibration(geometry.carrier_hz), BITS, max_error=np.inf)
    return calibration.stack(geometry, BITS), time.perf_counter() - started


def solve(stack: Stack, scenes: list[Estimate]) -> list[Plan]:
    solver, errors = RealtimeSolver(stack, SERVICE), (stack.model_error_tx, stack.model_error_rx)
    return [solver.solve(scene.widened(0, *errors), BUDGET_MS).plan for scene in scenes]


def judged(truth: Stack, scenes: list[Estimate], plans: list[Plan]) -> list[Certificate]:
    """Each covert plan's worst case on the true stack, over the scene's own radii."""
    return [
        certify(scene, truth.pattern(plan.pattern.states), plan.beams, SERVICE)
        for scene, plan in zip(scenes, plans, strict=True)
        if plan.covert
    ]


def coverage(truth: Stack, fitted: Stack, plans: list[Plan], random: int = 500) -> str:
    """The stated ρ beside the true error, on fresh random patterns and those of the plans."""
    states = [*random_states(fitted, np.random.default_rng(99), random), *(p.pattern.states for p in plans)]
    errors = np.array([true_errors(truth.pattern(each), fitted.pattern(each)) for each in states])
    stated = (fitted.model_error_tx, fitted.model_error_rx)
    return (
        "rho {:.4f} tx, {:.4f} rx; ".format(*stated)
        + "true at most {:.4f}, {:.4f}; ".format(*errors.max(axis=0))
        + f"covers {(errors <= stated).all(axis=1).mean():.1%} of {random} random + {len(plans)} optimised"
    )


def outcome(truth: Stack, scenes: list[Estimate], plans: list[Plan]) -> str:
    true = judged(truth, scenes, plans)
    rate = sum(bool((each.rate < SERVICE.min_rate).any()) for each in true)
    dep = sum(bool((each.dep_margin < 0).any()) for each in true)
    certified = np.median([plan.certificate.worst_sinr_db for plan in plans if plan.covert])
    return (
        f"{len(true)} of {len(scenes)} covert, {sum(not each.passed for each in true)} in violation "
        f"(rate {rate}, DEP {dep}); median sensing SINR {certified:.2f} dB certified, "
        f"{np.median([each.worst_sinr_db for each in true]):.2f} dB true"
    )


def scenes_part(args: argparse.Namespace) -> list[str]:
    truth = imperfect_stack(ideal_stack(GEOMETRY), Flaws(), 0)
    fitted, seconds = calibrate(truth)
    scenes = [random_scene(GEOMETRY, seed) for seed in range(args.scenes)]
    stacks = {"uncalibrated": ideal_stack(GEOMETRY), "calibrated": fitted, "true stack known": truth}
    plans = {name: solve(stack, scenes) for name, stack in stacks.items()}
    return [
        f"6 probes, 30 dB: fit in {seconds:.1f} s; {coverage(truth, fitted, plans['calibrated'], 2000)}",
        *(f"{name}: {outcome(truth, scenes, own)}" for name, own in plans.items()),
    ]


def users_part(_: argparse.Namespace) -> list[str]:
    truth = imperfect_stack(ideal_stack(GEOMETRY), Flaws(), 0)
    fitted, rng, lines = calibrate(truth, probes=2, snr_db=36)[0], np.random.default_rng(0), []
    h = np.vstack([random_scene(GEOMETRY, seed, users=20).h for seed in range(10)])
    for count in (6, 20, 100):
        states = sounding_states(fitted, count, coherent=False)
        rows = np.array([h.conj() @ truth.pattern(each).G for each in states])
        noise = 1e-4 * SAMPLES * np.mean(np.abs(rows) ** 2, axis=(0, 2))[:, None]
        found = estimate_channels(fitted, states, observe(rows, noise, SAMPLES, rng).swapaxes(0, 1))
        error, norm = np.linalg.norm(aligned(h, found.h) - found.h, axis=1), np.linalg.norm(h, axis=1)
        lines.append(
            f"{count} patterns, 40 dB, rho {fitted.model_error_tx:.4f}: "
            f"median radius {np.median(found.radius / norm):.3f}, "
            f"true error {np.median(error / norm):.3f}; holds {(error <= found.radius).sum()} of {len(h)}"
        )
    return lines


def shifter_part(args: argparse.Namespace) -> list[str]:
    """The measured table against taking its control values for evenly spaced phases over a turn."""
    if args.data is None:
        return ["skipped: it needs --data"]
    geometry, files = Geometry(carrier_hz=5.79795e9), (args.data / "measured" / "phase-shifter").glob("*.s2p")
    cells = cell_tables(
        read_cells(sorted(files), ReadOptions(geometry.carrier_hz), ReadReport()), ReadReport()
    )
    truth = Calibration(geometry.carrier_hz, cells).stack(geometry, 3)
    phases = np.exp(2j * np.pi * np.arange(truth.table.shape[2]) / truth.table.shape[2])
    assumed = {
        "ideal phases": replace(truth, table=np.abs(truth.table).mean() * phases + 0 * truth.table),
        "measured table": truth,
    }
    scenes = [random_scene(geometry, seed) for seed in range(30)]
    return [f"{name}: {outcome(truth, scenes, solve(stack, scenes))}" for name, stack in assumed.items()]


PARTS = {"scenes": scenes_part, "users": users_part, "shifter": shifter_part}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_parts(parser, PARTS)
    parser.add_argument("--data", type=Path, default=os.environ.get("ISACCD_DATA"), metavar="DIR")
    parser.add_argument("--scenes", type=int, default=200, metavar="N")
    args = parser.parse_args()
    Path("out").mkdir(exist_ok=True)
    warm_up()
    for name in args.parts:
        text = "\n".join(PARTS[name](args)) + "\n"
        Path("out", f"calibration-{name}.txt").write_text(text)
        print(f"== {name}\n{text}", flush=True)


if __name__ == "__main__":
    main()
