"""The files behind ipc:// endpoints. A name that begins with @ has none."""

import errno
import os
import socket
import stat
from contextlib import suppress
from pathlib import Path

import zmq

from ...errors import InputError

_OWNER_AND_GROUP = 0o660


def socket_file(endpoint: str) -> Path | None:
    """The file of an ipc:// endpoint. An abstract one, and any other kind, has none."""
    if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
        return Path(endpoint.removeprefix("ipc://"))
    return None


def check_is_free(path: Path, subject: str) -> None:
    """ZeroMQ deletes whatever is at a path that it binds, be it another daemon's socket or a file."""
    with socket.socket(socket.AF_UNIX) as caller:
        caller.setblocking(False)
        outcome = caller.connect_ex(os.fsencode(path))
    if outcome in (0, errno.EAGAIN):
        raise zmq.ZMQError(errno.EADDRINUSE)
    if outcome == errno.EACCES:
        raise zmq.ZMQError(errno.EACCES)
    if path.exists() and not path.is_socket():
        raise InputError(f"{subject}: that path exists and is no socket")


def identity(path: Path) -> tuple[int, int] | None:
    """Which file is at the path, if any. No other file gets a socket's number while that is listening."""
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_dev, found.st_ino


def share_with_the_folders_group(path: Path) -> None:
    """A socket gets its creator's group and umask, which shut out a radio that runs as another user.

    A group that may write to the folder could replace the socket anyway, so it gains nothing by this.
    """
    with suppress(OSError):
        folder = path.parent.stat()
        if folder.st_mode & stat.S_IWGRP and not folder.st_mode & stat.S_IWOTH:
            if path.stat().st_gid != folder.st_gid:
                os.chown(path, -1, folder.st_gid)
            path.chmod(_OWNER_AND_GROUP)


def why_unreachable(path: Path, key: str) -> str:
    """For an operator, why the socket of this config key cannot be connected to."""
    try:
        found = path.stat()
    except PermissionError:
        return f"permission denied: this user may not enter {path.parent}"
    except OSError:
        hidden = "; a systemd service has a /tmp of its own" if path.is_relative_to("/tmp") else ""
        return f"there is no such socket: the radio has not bound it yet{hidden}"
    if not os.access(path, os.W_OK, effective_ids=True):
        return (
            f"permission denied: the socket has mode {stat.S_IMODE(found.st_mode):o}, "
            f"user {found.st_uid} and group {found.st_gid}; "
            f"have the radio make it writable for this user, or set {key}_bind = true"
        )
    return "nothing listens on that socket: the radio has stopped"
