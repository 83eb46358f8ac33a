"""The benchmarks are too slow to run here, but a rename in the source must not break them unseen."""

import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "benchmarks"
# Importing it instruments all code for the fuzzer, which is no dependency of the tests.
LEFT_OUT = {"fuzz"}


def test_every_benchmark_can_be_imported():
    names = sorted({path.stem for path in FOLDER.glob("*.py")} - LEFT_OUT)
    done = subprocess.run(
        [sys.executable, "-c", f"import {', '.join(names)}"], cwd=FOLDER, capture_output=True, text=True
    )
    assert len(names) > 20 and done.returncode == 0, done.stderr
