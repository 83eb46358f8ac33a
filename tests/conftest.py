import os
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

# Threaded BLAS on small matrices beside a busy process is slower by orders of magnitude.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A script's background job ignores Ctrl-C, and so would the commands that the tests end with it.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
# For benchmarks/mutate.py, which only asks whether a test fails.
settings.register_profile("unshrunk", settings.get_profile("seeded"), phases=[Phase.explicit, Phase.generate])
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def outside_data():
    """Data that is not part of the project: ISACCD_DATA, or a folder beside the checkout."""
    folder = Path(os.environ.get("ISACCD_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the outside data folder is absent")
    return folder


@pytest.fixture
def make_daemon(tmp_path):
    """Makes the real daemon, not yet started, from config sections. It is killed after the test."""
    from running import RunningDaemon

    made = []

    def make(folder=".", **sections):
        (tmp_path / folder).mkdir(exist_ok=True)
        made.append(RunningDaemon(tmp_path / folder, **sections))
        return made[-1]

    yield make
    for daemon in made:
        daemon.close()


@pytest.fixture
def forked_benches(monkeypatch):
    """Every `Bench` forks its daemon from a process that has the solver loaded."""
    from running import ForkedDaemon

    monkeypatch.setattr("isaccd.simulation.scenarios.demo.bench.DaemonProcess", ForkedDaemon)
