"""Time and memory of `calibrate cells` and `solve` on large files, each as a command of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import count
from pathlib import Path

MEGABYTE = 10**6
STATES = 64
POINTS = 1001


def response(state: int) -> tuple[str, str]:
    return f"{-1 - state / 97:.6f}", f"{state * 5.3 % 360:.6f}"


def sweep_rows(template: str) -> Iterator[str]:
    """Every state at one frequency after another, from just below the carrier."""
    for point in count():
        for state in range(STATES):
            yield template.format(state, f"{9.9999 + point * 3e-5:.5f}", *response(state))


def long_table() -> Iterator[str]:
    yield '"C [pF]","Freq [GHz]","dB(S(2,1)) []","ang_deg(S(2,1)) [deg]"'
    yield from sweep_rows("{},{},{},{}")


def decimal_commas() -> Iterator[str]:
    yield "V;Frequenz (GHz);gain (dB);phase (deg)"
    yield from (row.replace(".", ",") for row in sweep_rows("{};{};{};{}°"))


def aligned_columns() -> Iterator[str]:
    yield "V    Frequency / GHz    S21 dB    S21 deg"
    yield from sweep_rows("{:<5}{:<12}{:<12}{}")


def short_rows() -> Iterator[str]:
    """Just within the limit on lines."""
    yield "atom,state,phase_deg"
    yield from (f"{row // 4096},{row % 4096},{row % 360}.25000" for row in range(255 * 4096))


def wide_table() -> Iterator[str]:
    states = range(2000)
    yield "Freq [GHz]," + ",".join(f"S21 dB - C='{state}fF',S21 deg - C='{state}fF'" for state in states)
    cells = ",".join(",".join(response(state)) for state in states)
    yield from (f"{9.99 + point * 1e-3:.3f},{cells}" for point in count())


def cst_blocks() -> Iterator[str]:
    for state in count():
        lines = []
        for title, value in zip(("Magnitude in dB", "Phase in Degrees"), response(state), strict=True):
            lines += [f"#Parameters = {{h=1.5; C={state}}}", f'#"Frequency / GHz"\t"S2,1 [{title}]"', "#---"]
            lines += [f"{9 + point / 500:.6f}\t{value}" for point in range(POINTS)]
        yield "\n".join(lines)


def touchstone() -> Iterator[str]:
    yield "# GHz S DB R 50"
    yield from (f"{9.9 + point * 1e-5:.5f} -20.5 1.5 -1.5 10.5 -1.5 10.5 -20.5 1.5" for point in count())


def prose() -> Iterator[str]:
    yield from (f"note, of run {line}, with a phase; and a gain" for line in count())


def one_line() -> Iterator[str]:
    yield "1.5," * (5 * MEGABYTE)


def json_values() -> Iterator[str]:
    yield json.dumps({"h": [[0.5, 1]] * (6 * MEGABYTE)})


# The lines of each file, its name and its size in megabytes.
FILES: list[tuple[Callable[[], Iterable[str]], str, int]] = [
    (long_table, "cell.csv", 2),
    (long_table, "cell.csv", 20),
    (decimal_commas, "cell.csv", 20),
    (aligned_columns, "cell.txt", 20),
    (short_rows, "cell.csv", 20),
    (wide_table, "cell.csv", 20),
    (cst_blocks, "cell.txt", 20),
    (touchstone, "V1.s2p", 20),
    (prose, "cell.txt", 20),
    (one_line, "cell.csv", 20),
    (long_table, "cell.csv", 70),
    (json_values, "scene.json", 60),
]


def write(path: Path, lines: Iterable[str], megabytes: int) -> None:
    size = 0
    with path.open("w") as file:
        for line in lines:
            size += file.write(f"{line}\n")
            if size >= megabytes * MEGABYTE:
                return


def measure(path: Path) -> str:
    words = ["solve"] if path.suffix == ".json" else ["calibrate", "cells", "--carrier-hz", "1e10"]
    command = [sys.executable, "-m", "isaccd", *words, path.name, "--out", "out.npz"]
    errors = path.with_name("errors")
    start = time.perf_counter()
    with errors.open("w") as file:
        child = subprocess.Popen(command, cwd=path.parent, stdout=subprocess.DEVNULL, stderr=file)
        _, status, usage = os.wait4(child.pid, 0)
    wall_s = time.perf_counter() - start
    outcome = errors.read_text().splitlines()[-1][:90] if status else "read"
    cpu_s = usage.ru_utime + usage.ru_stime
    return f"{wall_s:5.1f} s, {cpu_s:4.1f} s of CPU, {usage.ru_maxrss * 1024 / MEGABYTE:4.0f} MB: {outcome}"


def main() -> None:
    for lines, name, megabytes in FILES:
        with tempfile.TemporaryDirectory() as folder:
            write(Path(folder, name), lines(), megabytes)
            print(f"{lines.__name__:<16}{megabytes:3} MB {measure(Path(folder, name))}", flush=True)
    print(f"load {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
