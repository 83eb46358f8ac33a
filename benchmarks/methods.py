"""Certified sensing SINR against time for realtime, paper-lc and paper-lmi, with continuous phases.

    python benchmarks/methods.py [--scenes 5]

The 5×5 scenes are the first of the paper suite, at 40 dBm. The 3×3 scenes are seeded, at 35 dBm.
SDP runs go one to a core, each in its worker process; the real-time solver is timed afterwards, alone.
The table goes to standard output, the traces to out/methods.json and the plot to out/methods.png.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import json
import resource
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize
from suites import Suite, load_suite

from isaccd.model import Certificate, Estimate, Geometry, Plan, Service, Stack, certify, ideal_stack, watts
from isaccd.model.scenes import random_scene
from isaccd.optimizer.baselines import solve_baseline
from isaccd.optimizer.methods import solve
from isaccd.optimizer.paper.cuts import SLACK
from isaccd.optimizer.paper.start import matched_plan, random_pattern
from isaccd.optimizer.paper.transmit import transmit_step
from isaccd.optimizer.realtime import RealtimeSolver, warm_up

BUDGETS_MS = (1, 2, 3, 5, 8, 12, 20, 35, 60, 100)
COLOURS = {"realtime": "C0", "paper-lc": "C1", "paper-lmi": "C2"}


@dataclass(frozen=True)
class Group:
    name: str
    stack: Stack
    service: Service
    estimates: list[Estimate]
    methods: tuple[str, ...]
    budget_s: float


def groups(suite: Suite, scenes: int) -> list[Group]:
    stack, estimates = ideal_stack(suite.geometry, 0), suite.estimates[:scenes]
    found = [Group("5×5, 2 targets", stack, suite.service, estimates, ("paper-lc",), 900)]
    small, service = Geometry(atoms=(3, 3)), Service(max_power_w=watts(35))
    for name, targets in (("3×3, 2 targets", 2), ("3×3, 1 target", 1)):
        estimates = [random_scene(small, seed, targets=targets) for seed in range(scenes)]
        found.append(Group(name, ideal_stack(small, 0), service, estimates, ("paper-lc", "paper-lmi"), 180))
    return found


def db(plan: Plan) -> float:
    return plan.certificate.worst_sinr_db if plan.covert else np.nan


def run_sdp(group: Group, scene: int, method: str) -> tuple[dict, Plan]:
    """In a process of its own, so that the peak memory of its children is this worker's."""
    solution = solve(group.estimates[scene], group.stack, group.service, method, group.budget_s * 1e3)
    peak_mb = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e3
    result = {"db": db(solution.plan), "s": solution.solve_ms / 1e3, "mb": peak_mb, "stop": solution.stop}
    return result | {"trace": solution.trace}, solution.plan


def run_realtime(group: Group, estimate: Estimate) -> dict:
    """A cold solve for each budget."""
    solutions = [RealtimeSolver(group.stack, group.service).solve(estimate, budget) for budget in BUDGETS_MS]
    trace = [(solution.solve_ms, db(solution.plan)) for solution in solutions if solution.plan.covert]
    return {"db": db(solutions[-1].plan), "s": solutions[-1].solve_ms / 1e3, "trace": trace}


def layer_gain_db(plan: Plan, stack: Stack, layer: int) -> float:
    """What SLSQP, given only the certificate, gains on one layer with the beams fixed and the same slack."""
    service = plan.service

    def judged(turns: np.ndarray) -> Certificate:
        coefficients = plan.pattern.coefficients.copy()
        coefficients[layer] *= np.exp(1j * turns)
        return certify(plan.estimate, stack.continuous(coefficients), plan.beams, service)

    def margins(x: np.ndarray) -> np.ndarray:
        worst = judged(x[1:])
        users = worst.rate / (service.min_rates(len(worst.rate)) * (1 + SLACK)) - 1
        wardens = 1 - SLACK - worst.excess_ratio / service.max_excess_ratio
        return np.concatenate([worst.sensing_sinr_db - db(plan) - x[0], users, wardens])

    constraint, start = {"type": "ineq", "fun": margins}, np.zeros(1 + stack.shape[1])
    x = minimize(lambda x: -x[0], start, method="SLSQP", constraints=constraint, options={"maxiter": 40}).x
    return max(judged(x[1:]).worst_sinr_db - db(plan), 0.0) if judged(x[1:]).passed else 0.0


def headroom(group: Group, plan: Plan) -> dict:
    """What other solvers still gain at the end of paper-lc. A bug in a block would show in the first two."""
    solver = RealtimeSolver(group.stack, group.service)
    return {
        "beams": db(solver.beams(plan.estimate, plan.pattern, 100).plan) - db(plan),
        "one layer": max(layer_gain_db(plan, group.stack, layer) for layer in range(group.stack.shape[0])),
    }


def transmit_gaps_db(suite: Suite, optimised: bool) -> list[float]:
    """Real-time transmit beams less the SDP's, for the same phases and receive beams."""
    stack, gaps = ideal_stack(suite.geometry, 3), []
    for seed, estimate in enumerate(suite.estimates[:20]):
        solver = RealtimeSolver(stack, suite.service)
        pattern = random_pattern(stack, np.random.default_rng(seed))
        pattern = solver.solve(estimate, 50).plan.pattern if optimised else pattern
        start = matched_plan(estimate, pattern, suite.service)
        u = solver.beams(estimate, pattern, 100).plan.beams.u
        start = replace(start, beams=replace(start.beams, u=u))
        optimum = transmit_step(start, penalty=0.0, tolerance_db=0.002, slack=5e-4)
        gaps.append(
            db(RealtimeSolver(stack, suite.service).beams(estimate, pattern, 100, u=u).plan) - db(optimum)
        )
    return gaps


def summary(name: str, scenes: list[dict]) -> list[str]:
    def spread(label: str, values: list[float], digits: int = 2) -> str:
        figures = (f"{value:>10.{digits}f}" for value in np.percentile(values, [50, 0, 100]))
        return f"  {label:<46}{''.join(figures)}"

    lines = [f"{f'{name}, {len(scenes)} scenes':<48}{'median':>10}{'least':>10}{'most':>10}"]
    for method in (method for method in COLOURS if method in scenes[0]):
        lines.append(spread(f"{method}: dB", [s[method]["db"] for s in scenes]))
        lines.append(
            spread(f"{method}: dB over random phases", [s[method]["db"] - s["random_db"] for s in scenes])
        )
        if method != "paper-lc":
            lines.append(
                spread(f"{method}: dB over paper-lc", [s[method]["db"] - s["paper-lc"]["db"] for s in scenes])
            )
        if method != "realtime":
            lines.append(spread(f"{method}: seconds", [s[method]["s"] for s in scenes], 1))
            lines.append(spread(f"{method}: peak MB", [s[method]["mb"] for s in scenes], 0))
    for block in scenes[0]["headroom"]:
        lines.append(spread(f"after paper-lc, dB left in {block}", [s["headroom"][block] for s in scenes]))
    lines.append(spread("times sooner that realtime has paper-lc's SINR", [sooner(s) for s in scenes], 0))
    return lines


def sooner(scene: dict) -> float:
    final_ms, final_db = scene["paper-lc"]["trace"][-1]
    return final_ms / min(
        (ms for ms, value in scene["realtime"]["trace"] if value >= final_db), default=np.inf
    )


def plot(results: dict[str, list[dict]], path: Path) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for axes, (name, scenes) in zip(
        figure.subplots(1, len(results), sharey=True), results.items(), strict=True
    ):
        for method in (method for method in COLOURS if method in scenes[0]):
            for index, scene in enumerate(scenes):
                ms, value = np.array(scene[method]["trace"]).T
                style = {"color": COLOURS[method], "linestyle": "--" if method == "paper-lmi" else "-"}
                axes.plot(
                    ms / 1e3, value - scene["random_db"], label=None if index else method, lw=1, **style
                )
        axes.set(title=name, xlabel="seconds", xscale="log", ylim=(-2, None))
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("certified SINR over random phases (dB)")
    figure.axes[-1].legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description="Certified sensing SINR against time for each method.")
    parser.add_argument("--scenes", type=int, default=5)
    args = parser.parse_args()
    warm_up()
    suite = load_suite("paper")
    results = {}
    with ProcessPoolExecutor(len(os.sched_getaffinity(0)), max_tasks_per_child=1) as pool:
        runs = [
            (
                group,
                [{m: pool.submit(run_sdp, group, i, m) for m in group.methods} for i in range(args.scenes)],
            )
            for group in groups(suite, args.scenes)
        ]
    for group, futures in runs:
        results[group.name] = []
        for estimate, by_method in zip(group.estimates, futures, strict=True):
            scene = {method: future.result()[0] for method, future in by_method.items()}
            if not all(result["trace"] for result in scene.values()):
                print(f"{group.name}: a scene is left out, since an SDP method found no plan")
                continue
            random = solve_baseline("random-phases", estimate, group.stack, group.service)
            scene["random_db"] = random.sensing_sinr_db.min() if random else np.nan
            scene["realtime"] = run_realtime(group, estimate)
            scene["headroom"] = headroom(group, by_method["paper-lc"].result()[1])
            results[group.name].append(scene)
        print("\n".join(summary(group.name, results[group.name])), flush=True)
    Path("out").mkdir(exist_ok=True)
    Path("out/methods.json").write_text(json.dumps(results))
    plot(results, Path("out/methods.png"))
    for name, optimised in (("random", False), ("optimised", True)):
        gaps = transmit_gaps_db(suite, optimised)
        median, least, most = np.percentile(gaps, [50, 0, 100])
        print(
            f"real-time transmit beams less the SDP's, {len(gaps)} {name} patterns: "
            f"median {median:+.3f} dB, from {least:+.3f} to {most:+.3f}"
        )


if __name__ == "__main__":
    main()
