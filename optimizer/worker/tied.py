"""Child processes that never outlive their parent, however it ends."""

import fcntl
import os
import signal
import subprocess
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any


class TiedProcess(subprocess.Popen[bytes]):
    """A child whose process group gets `last_signal` from the kernel when this process ends.

    The child holds the reading end of a pipe, the lifeline, and we hold the only writing end. With O_ASYNC
    the kernel signals the reader's owner when that end closes. So the child needs no code for it, and may
    be deep in a solver. Unlike PR_SET_PDEATHSIG, this does not depend on which thread started the child.

    Keep the object for as long as the child is to live. In a group of its own the child gets no Ctrl-C,
    which is for the parent to act on.
    """

    def __init__(
        self,
        command: Sequence[str | Path],
        last_signal: signal.Signals = signal.SIGKILL,
        pass_fds: Sequence[int] = (),
        **options: Any,
    ) -> None:
        lifeline, our_end = os.pipe()
        weakref.finalize(self, os.close, our_end)
        try:
            super().__init__(command, pass_fds=[lifeline, *pass_fds], process_group=0, **options)
            # The child's descriptor shares these settings with ours. A negative owner is a process group.
            fcntl.fcntl(lifeline, fcntl.F_SETOWN, -self.pid)
            fcntl.fcntl(lifeline, fcntl.F_SETSIG, last_signal)
            fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
        finally:
            os.close(lifeline)
