"""Getting the solver's kernels ready without keeping the compiler's memory for the daemon's life."""

import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import event

from ..optimizer.realtime import warm_up

# The child is told where this very copy of the package is, so that it fills the cache that we read.
_COMPILE = """
import importlib.util, sys
spec = importlib.util.spec_from_file_location("isaccd", sys.argv[1])
spec.loader.exec_module(sys.modules.setdefault("isaccd", importlib.util.module_from_spec(spec)))
from isaccd.optimizer.realtime import warm_up
warm_up()
"""
_POLL_S = 0.05


class _NotCached(BaseException):
    """Not an Exception, which numba would take for a failure to compile."""


class _RefuseToCompile(event.Listener):
    def on_start(self, event: Any) -> None:
        raise _NotCached

    def on_end(self, event: Any) -> None:
        pass


def prepare_kernels(compiling: Callable[[], None], stopping: Callable[[], bool]) -> bool:
    """Load the kernels from numba's cache, which a child process fills first if need be.

    `compiling` is called before that slow step. Returns False as soon as `stopping()` is true.
    """
    with suppress(_NotCached), event.install_listener("numba:compile", _RefuseToCompile()):
        warm_up()
        return not stopping()
    compiling()
    package = Path(__file__).parents[1] / "__init__.py"
    # Should the child fail, the next step compiles here and raises the cause.
    with subprocess.Popen(
        [sys.executable, "-P", "-c", _COMPILE, package], stderr=subprocess.DEVNULL
    ) as child:
        while child.poll() is None and not stopping():
            with suppress(subprocess.TimeoutExpired):
                child.wait(_POLL_S)
        child.kill()
    if not stopping():
        warm_up()
    return not stopping()
