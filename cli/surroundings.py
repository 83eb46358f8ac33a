"""Undoing what a process inherits from its launcher, where that would break it."""

import os
import signal
import sys
import threading

from .terminal import tolerate_any_encoding

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
_STREAMS = ("stdin", "stdout", "stderr")


def prepare_process() -> None:
    """This has to precede the import of numpy and the opening of any file."""
    # Threaded BLAS on small matrices is far slower beside a busy process.
    for name in _BLAS_THREADS:
        os.environ[name] = "1"
    # Set for debugging some other program. The kernels do not run uncompiled.
    os.environ.pop("NUMBA_DISABLE_JIT", None)
    _reopen_closed_streams()
    tolerate_any_encoding()
    if threading.current_thread() is threading.main_thread():
        _restore_signals()


def _reopen_closed_streams() -> None:
    """The next file opened would get a closed stream's number, and a serial port would get the log."""
    for fd, name in enumerate(_STREAMS):
        try:
            os.fstat(fd)
        except OSError:
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)  # it gets the lowest free number
            setattr(sys, name, os.fdopen(fd, "r" if name == "stdin" else "w", closefd=False))


def _restore_signals() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, (signal.SIGTERM, signal.SIGINT, signal.SIGHUP))
    # While this one is ignored, every child seems to have ended well.
    if signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)


def leave_a_deleted_folder() -> None:
    """Libraries ask for the working folder even where every path is absolute."""
    try:
        os.getcwd()
    except FileNotFoundError:
        os.chdir("/")
