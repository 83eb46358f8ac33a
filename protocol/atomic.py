"""Writing a file so that a crash or a full disk leaves the old one whole, and a power cut the new one."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..errors import RunError


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block has ended without error."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        make_folder(path.parent)
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
            _flush_folder(path.parent)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise RunError(f"{path}: cannot be written: {error.strerror or error}") from error


def rewrite(path: Path, content: bytes) -> None:
    """Replace a user's own file in the same way. It keeps its permissions, and a symlink stays one."""
    target = path.resolve()
    with atomic_write(target) as file:
        if target.exists():
            os.fchmod(file.fileno(), stat.S_IMODE(target.stat().st_mode))
        file.write(content)


def remove(path: Path) -> None:
    """Remove a file, if it is there, so that no power cut brings it back."""
    try:
        if os.path.lexists(path):
            path.unlink(missing_ok=True)
            _flush_folder(path.parent)
    except OSError as error:
        raise RunError(f"{path}: cannot be removed: {error.strerror}") from error


def make_folder(folder: Path, mode: int = 0o777) -> None:
    """Make a folder and its parents, as far as they are missing. It may raise an OSError."""
    if folder.is_dir():
        return
    make_folder(folder.parent)
    folder.mkdir(mode, exist_ok=True)
    _flush_folder(folder.parent)


def _flush_folder(folder: Path) -> None:
    """A file's name is part of its folder, and reaches the disk only with that."""
    try:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    except PermissionError:  # a folder may take files without letting itself be read
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # which is how network and FUSE file systems decline
            raise
    finally:
        os.close(descriptor)
