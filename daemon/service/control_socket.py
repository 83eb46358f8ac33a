"""Both ends of the local control socket: one JSON line in, one JSON line out."""

import json
import os
import socket
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...errors import InputError, RunError
from .state_dir import candidate_folders, known_daemons

Message = dict[str, Any]

_NAME = "control.sock"
_VERSION = 1
_MAX_REQUEST_BYTES = 4096
_MAX_CLIENTS = 32
_RETRY_S = 0.05
_REQUEST_WITHIN_S = 2.0
_ANSWER_WITHIN_S = 0.8
_CONNECT_WITHIN_S = 0.1
_CREDENTIALS = struct.Struct("iII")  # pid, uid and gid


def _log() -> Any:
    import structlog  # the client's end has to start quickly

    return structlog.get_logger()


@contextmanager
def _address(folder: Path) -> Iterator[str]:
    """A socket's path ends at 107 bytes, and one through a descriptor of its folder is always short."""
    descriptor = os.open(folder, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{_NAME}"
    finally:
        os.close(descriptor)


class ControlServer:
    """Answers only the daemon's own user and root. The caller holds the folder's lock."""

    def __init__(self, folder: Path, answer: Callable[[Message], Message]) -> None:
        self._path = folder / _NAME
        self._answer = answer
        self._slots = threading.Semaphore(_MAX_CLIENTS)
        self._closed = threading.Event()
        self._listener = socket.socket(socket.AF_UNIX)
        try:
            self._path.unlink(missing_ok=True)
            with _address(folder) as address:
                self._listener.bind(address)
            self._path.chmod(0o600)
        except OSError as error:
            raise RunError(f"{self._path}: cannot be made: {error.strerror}") from error
        self._listener.listen()
        threading.Thread(target=self._accept_all, name="control", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        self._path.unlink(missing_ok=True)
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept_all(self) -> None:
        failing = False
        while self._slots.acquire():
            try:
                self._accept()
                failing = False
            except (OSError, RuntimeError) as error:  # no descriptor, or no thread, to be had just now
                self._slots.release()
                if self._closed.wait(_RETRY_S):
                    return
                if not failing:
                    _log().error("control_failed", detail=f"{error}; commands wait until that is over")
                failing = True

    def _accept(self) -> None:
        client, _ = self._listener.accept()
        try:
            threading.Thread(target=self._serve, args=(client,), name="client", daemon=True).start()
        except RuntimeError:
            client.close()
            raise

    def _serve(self, client: socket.socket) -> None:
        try:
            with client, suppress(OSError), client.makefile("rb") as lines:
                peer = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
                _, uid, _ = _CREDENTIALS.unpack(peer)
                if uid in (0, os.geteuid()):
                    client.settimeout(_REQUEST_WITHIN_S)
                    reply = self._reply(lines.readline(_MAX_REQUEST_BYTES))
                    client.sendall(json.dumps({"v": _VERSION, **reply}).encode() + b"\n")
        finally:
            self._slots.release()

    def _reply(self, line: bytes) -> Message:
        try:
            request = json.loads(line)
        except (ValueError, RecursionError):
            request = None
        try:
            if not isinstance(request, dict):
                raise InputError(f"a request is one JSON object of at most {_MAX_REQUEST_BYTES} bytes")
            return self._answer(request)
        except (InputError, RunError) as error:
            return {"error": str(error), "bad_input": isinstance(error, InputError)}
        except TimeoutError:
            return {"error": "the daemon's control loop does not answer; covert streams end with their lease"}
        except Exception as error:
            _log().exception("request_failed")
            return {"error": f"the daemon failed to answer: {error!r}"}


class NoDaemonError(RunError):
    """Nothing listens, or nothing answers in time."""


def _connect(folder: Path, timeout_s: float) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(timeout_s)
    try:
        with _address(folder) as address:
            connection.connect(address)
    except OSError:
        connection.close()
        raise
    return connection


def request(config: Path | None, message: Message, timeout_s: float = _ANSWER_WITHIN_S) -> Message:
    """Send a request to the daemon that runs this config, and return its answer."""
    folders = candidate_folders(config)
    denied = None
    for folder in folders:
        try:
            connection = _connect(folder, timeout_s)
        except OSError as error:
            denied = folder if isinstance(error, PermissionError) else denied
            continue
        return _exchange(connection, message, folder)
    if denied:
        raise RunError(f"{denied} belongs to another user: run this as the daemon's user, or with sudo")
    raise NoDaemonError(
        f"no daemon is running for {config or 'the default config'} (nothing listens in {folders[0]}); "
        + (_others() or "start one with `isaccd run`, or name its config with --config")
    )


def _exchange(connection: socket.socket, message: Message, folder: Path) -> Message:
    try:
        with connection, connection.makefile("rb") as lines:
            connection.sendall(json.dumps(message).encode() + b"\n")
            reply = json.loads(lines.readline())
    except (OSError, ValueError) as error:
        raise NoDaemonError(
            f"the daemon in {folder} does not answer: it is stopped, hung or exiting"
        ) from error
    if "error" in reply:
        raise (InputError if reply.get("bad_input") else RunError)(reply["error"])
    return reply


def _others() -> str:
    running = []
    for folder, source in known_daemons().items():
        with suppress(OSError), _connect(folder, _CONNECT_WITHIN_S):
            running.append(f"--config {source}" if source else "no --config")
    return f"running daemons answer to: {', '.join(running)}" if running else ""
