"""What the loop takes from the machine that it runs on. A rehearsal hands it a simulated one."""

import time

from ...kernels import kernel_cache
from ...optimizer.worker.runner import LocalRunner, Runner
from ...protocol.clock import Clock
from .mailbox import BackgroundJobs


class Host:
    """The clock, and the threads and processes that work beside the loop."""

    clock: Clock = time

    def background(self, name: str) -> BackgroundJobs:
        return BackgroundJobs(name)

    def runner(self, niceness: int) -> Runner:
        """With no cache for the kernels, each new process would have to compile them."""
        return LocalRunner() if kernel_cache.troubles else Runner(niceness)


THIS_HOST = Host()
