"""The real-time solver's speed, quality and scale.

    python benchmarks/speed.py [PART ...]

Tables go to standard output, and plots to out/quality.png and out/growth.png. All parts take three minutes.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import edge
import growth
import latency
import numpy as np
import ratios
from matplotlib.figure import Figure
from parts import add_parts
from suites import Suite, load_suite

from isaccd.model import Geometry, Service, ideal_stack, watts
from isaccd.model.scenes import complex_normal, random_scene
from isaccd.optimizer.realtime import RealtimeSolver, warm_up
from isaccd.optimizer.solution import Solution

Row = tuple[str, str]
OUT = Path("out")
# The suite, the bits (0 for continuous phases), and the budget in ms.
RUNS = (("paper", 0, 12), *((suite, bits, 100) for suite in ("paper", "hard") for bits in (3, 2, 1)))
FRESH = {
    "5×5×3, 3 users, 2 targets": (Geometry(), 3, 2),
    "7×4×2, 8 + 4 antennas, 4 users, 3 targets": (Geometry(2, (7, 4), tx_antennas=8, rx_antennas=4), 4, 3),
    "4×4×5, 4 + 4 antennas, 2 users, 1 target": (Geometry(5, (4, 4), tx_antennas=4, rx_antennas=4), 2, 1),
}


def solve_all(suite: Suite, bits: int, budget_ms: float) -> list[Solution]:
    stack = ideal_stack(suite.geometry, bits)
    return [RealtimeSolver(stack, suite.service).solve(estimate, budget_ms) for estimate in suite.estimates]


def levels_db(solutions: list[Solution]) -> np.ndarray:
    return np.array(
        [each.plan.certificate.worst_sinr_db if each.plan.covert else -np.inf for each in solutions]
    )


def verdict(solutions: list[Solution]) -> str:
    covert, longest_ms = sum(each.plan.covert for each in solutions), max(each.solve_ms for each in solutions)
    return f"{covert}/{len(solutions)} certified; longest {longest_ms:.1f} ms"


def suite_rows() -> Iterator[Row]:
    for name, bits, budget_ms in RUNS:
        suite = load_suite(name)
        solutions = solve_all(suite, bits, budget_ms)
        loss_db = np.median(suite.references["continuous_db"] - levels_db(solutions))
        work = f"{name.title()} suite, {f'{bits}-bit' if bits else 'continuous'}, {budget_ms} ms"
        yield work, f"loss {loss_db:.2f} dB; {verdict(solutions)}"
    suite = load_suite("large")
    solutions = solve_all(suite, 1, 1000)
    gains_db = levels_db(solutions) - suite.references["bits1_db"]
    measured = f"{gains_db.min():+.2f} to {gains_db.max():+.2f} dB on the reference"
    yield "Large suite, 1-bit, 1 s", f"{measured}; {verdict(solutions)}"


def beams_rows() -> Iterator[Row]:
    """Radii of 2%, and users who move by 0.3% from one estimate to the next."""
    for name, size in (("paper", "5×5×3"), ("large", "16×16×3")):
        suite, rng, found = load_suite(name), np.random.default_rng(0), []
        solver = RealtimeSolver(ideal_stack(suite.geometry, 3), suite.service)
        for estimate in (each.widened(0.02) for each in suite.estimates[:8]):
            plan = solver.solve(estimate, 30 if name == "paper" else 300).plan
            for _ in range(100):
                estimate = replace(
                    estimate, h=estimate.h * (1 + 0.003 * complex_normal(rng, *estimate.h.shape))
                )
                found.append(solver.beams(estimate, plan.pattern, 20, plan))
                plan = found[-1].plan
        median_ms, p99_ms = np.percentile([each.solve_ms for each in found], [50, 99])
        measured = f"median {median_ms:.2f} ms, p99 {p99_ms:.2f} ms; {verdict(found)}"
        yield f"Warm beams with their certificate, {size}", measured


def solve_huge() -> tuple[float, float, float, float]:
    """In a process of its own, whose peak memory is the answer."""
    warm_up()
    geometry = Geometry(atoms=(32, 32))
    estimate, began = random_scene(geometry, 0), time.perf_counter()
    found = RealtimeSolver(ideal_stack(geometry, 1), Service(max_power_w=watts(40))).solve(estimate, 4500)
    peak_mb = latency.process_field(os.getpid(), "VmHWM") / 1000
    return levels_db([found])[0], found.trace[0][0] / 1e3, time.perf_counter() - began, peak_mb


def huge_rows() -> Iterator[Row]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        level_db, first_s, all_s, peak_mb = pool.submit(solve_huge).result()
    measured = f"certified after {first_s:.1f} s, {all_s:.1f} s in all; {level_db:.1f} dB; {peak_mb:.0f} MB"
    yield "32×32×3, 1-bit", measured


def ratio_rows() -> Iterator[Row]:
    for name, size in (("large", "16×16×3"), ("paper", "5×5×3")):
        suite = load_suite(name)
        stack = ideal_stack(suite.geometry, 0)
        ours_us, blas_us = ratios.evaluation_and_blas_us(stack, suite.service, suite.estimates[0])
        measured = f"{ours_us / blas_us:.2f} ({ours_us:.1f} µs ÷ {blas_us:.1f} µs)"
        yield f"Objective and gradient ÷ its BLAS products, {size}", measured
    runs = [
        [
            method(ratios.cold_design(stack, suite.service, estimate, seed))
            for method in (ratios.descent_ms_and_db, ratios.slsqp_ms_and_db)
        ]
        for seed, estimate in enumerate(suite.estimates[:10])
    ]
    (ours_ms, _), (theirs_ms, _) = np.median(runs, axis=0)
    lead_db = np.median([ours[1] - theirs[1] for ours, theirs in runs])
    measured = (
        f"{theirs_ms / ours_ms:.0f} ({theirs_ms:.0f} ms ÷ {ours_ms:.1f} ms); ours ends {lead_db:+.2f} dB"
    )
    yield "SLSQP ÷ our descent, same starts, 10 scenes", measured


def print_fresh() -> None:
    """Scenes that played no part in tuning, against the best of 300 ms with continuous phases."""
    print(
        "\n| Median loss, dB | Continuous, 12 ms | 3-bit | 2-bit | 1-bit | Certified |\n" + "|---" * 6 + "|"
    )
    for name, (geometry, users, targets) in FRESH.items():
        estimates = [random_scene(geometry, seed, users, targets) for seed in range(1000, 1012)]
        suite = Suite(geometry, Service(max_power_w=watts(40)), estimates, {})
        runs = ((0, 300), (0, 12), (3, 100), (2, 100), (1, 100))
        reference, *levels = (levels_db(solve_all(suite, *run)) for run in runs)
        losses = " | ".join(f"{np.median(reference - each):.2f}" for each in levels)
        print(f"| {name} | {losses} | {np.isfinite(levels).sum()}/{np.size(levels)} |", flush=True)


def plot_quality() -> None:
    figure, budgets_ms = Figure(figsize=(10, 4), layout="constrained"), (6, 12, 25, 50, 100)
    for name, axes in zip(("paper", "hard"), figure.subplots(1, 2, sharey=True), strict=True):
        suite = load_suite(name)
        suite = replace(suite, estimates=suite.estimates[:15])
        best_db = suite.references["continuous_db"][:15]
        for bits in (1, 2, 3, 0):
            losses = [np.median(best_db - levels_db(solve_all(suite, bits, budget))) for budget in budgets_ms]
            (line,) = axes.semilogx(budgets_ms, losses, "o-", label=f"{bits}-bit" if bits else "continuous")
            theirs = np.median(best_db - suite.references[f"bits{bits}_db"][:15]) if bits else 0
            axes.axhline(theirs, color=line.get_color(), linestyle=":")
        axes.set(title=f"{name} suite, 15 scenes; dotted: reference, no time limit", xlabel="budget, ms")
        axes.set_xticks(budgets_ms, map(str, budgets_ms))
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    figure.axes[0].set(ylabel="median loss of sensing SINR, dB", ylim=(-0.5, 13))
    figure.axes[0].legend(ncols=2)
    figure.savefig(OUT / "quality.png", dpi=90)


ROWS = {
    "suites": suite_rows,
    "beams": beams_rows,
    "huge": huge_rows,
    "ratios": ratio_rows,
}
REPORTS = {
    "fresh": print_fresh,
    "edge": edge.report,
    "growth": lambda: growth.report(OUT / "growth.png"),
    "quality": plot_quality,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_parts(parser, ROWS | REPORTS)
    args = parser.parse_args()
    warm_up()
    OUT.mkdir(exist_ok=True)
    before = latency.stolen_ticks()
    print("| Work | Measured |\n|---|---|")
    for name, part in (ROWS | REPORTS).items():
        if name in args.parts:
            for work, measured in part() or ():
                print(f"| {work} | {measured} |", flush=True)
    stolen, ticks = latency.stolen_ticks() - before
    print(f"\nThe host took {stolen / max(ticks, 1):.0%} of the processors' time.")


if __name__ == "__main__":
    main()
