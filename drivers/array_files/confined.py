"""Running a reader in a child process, because scipy's and HDF5's can crash or hang on a damaged file."""

import faulthandler
import multiprocessing
import resource
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from ...model import InputError
from .contents import ArrayFile

_DAMAGED = "a damaged .mat file"


def read_confined(read: Callable[[], ArrayFile], max_bytes: int, timeout_s: float) -> ArrayFile:
    """What `read` returns with `max_bytes` of memory and in that time. Any failure is an InputError."""
    processes = multiprocessing.get_context("fork")
    receiver, sender = processes.Pipe(duplex=False)
    child = processes.Process(target=_serve, args=(read, max_bytes, sender), daemon=True)
    child.start()
    sender.close()
    try:
        answer = (
            receiver.recv() if receiver.poll(timeout_s) else f"{_DAMAGED}: unread after {timeout_s:.0f} s"
        )
    except (EOFError, OSError):
        answer = _DAMAGED
    finally:
        child.kill()
        child.join()
        receiver.close()
    if isinstance(answer, str):
        raise InputError(answer)
    return answer


def _serve(read: Callable[[], ArrayFile], max_bytes: int, sender: Connection) -> None:
    faulthandler.disable()
    warnings.simplefilter("ignore")
    _limit_memory(max_bytes)
    try:
        sender.send(read())
    except InputError as error:
        sender.send(str(error))
    except MemoryError:
        sender.send(
            f"it is damaged, or unpacks to over {max_bytes} bytes; save only the arrays that are needed"
        )
    except Exception as error:
        sender.send(f"{_DAMAGED}: {str(error)[:200]}")


def _limit_memory(more_bytes: int) -> None:
    with suppress(OSError, ValueError):  # with no /proc, or under a lower limit, things stay as they are
        pages = int(Path("/proc/self/statm").read_bytes().split()[0])
        _, hard_limit = resource.getrlimit(resource.RLIMIT_AS)
        resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + more_bytes, hard_limit))
