"""What the folders at both ends of the link share."""

import errno
import itertools
import os
from pathlib import Path

from ...errors import InputError


def make_folder(key: str, folder: Path) -> None:
    """Or raise an error that names this setting."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        why = "a file is in the way" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{key}: the folder {str(folder)!r} cannot be made: {why}") from error
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{key}: the folder {str(folder)!r} cannot be written to")


def put_in_place(path: Path, place: Path) -> None:
    """Rename a file. One that is already there is kept as NAME.~1~, or under the next number that is free."""
    if place.is_dir():
        raise OSError(errno.EISDIR, "a folder has that name")
    if os.path.lexists(place):
        backups = (place.with_name(f"{place.name}.~{number}~") for number in itertools.count(1))
        place.rename(next(backup for backup in backups if not os.path.lexists(backup)))
    path.rename(place)
