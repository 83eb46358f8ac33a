"""The user's folder. A file appears there under its name only once it is whole and its SHA-256 is right."""

import filecmp
import hashlib
import logging
import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from .folders import make_folder, put_in_place

log = logging.getLogger(__name__)


class FileInbox:
    """Takes a file's name, its pieces and its end. With no folder, it refuses every file.

    stored: the last file. size: the bytes of the one that is under way.
    refusal: why that one is not stored, if so.
    """

    def __init__(self, folder: Path | None, user: str) -> None:
        if folder is not None:
            make_folder("receive_dir", folder)
        self.stored: Path | None = None
        self.size = 0
        self.refusal = ""
        self._folder = folder
        self._user = user
        self._name = ""
        self._digest = hashlib.sha256()
        self._file: BinaryIO | None = None

    def begin(self, name: bytes) -> None:
        self.abandon()
        self._name, self._digest, self.size = os.fsdecode(name), hashlib.sha256(), 0
        self.refusal = ""
        if self._folder is None:
            self._refuse("it has no receive_dir")
        elif not name or name.startswith(b".") or b"/" in name or b"\0" in name:
            self._refuse("a name must not begin with a dot, or hold a slash or a zero byte")
        else:
            try:
                self._file = (self._folder / f".isaccd-{secrets.token_hex(8)}.part").open("xb")
            except OSError as error:
                self._refuse(error.strerror)

    def add(self, piece: bytes) -> None:
        self._digest.update(piece)
        self.size += len(piece)
        try:
            if self._file is not None:
                self._file.write(piece)
        except OSError as error:
            self._refuse(error.strerror)

    def end(self, digest: bytes) -> bool:
        """Whether the file is now on the disk."""
        if self._file is None:
            return False
        if digest != self._digest.digest():
            self._refuse("its SHA-256 is wrong")
            return False
        part = Path(self._file.name)
        place = part.parent / self._name
        try:
            self._file.flush()
            os.fsync(self._file.fileno())
            # After a restart the radio may send a file again that had arrived.
            if not (place.is_file() and filecmp.cmp(part, place, shallow=False)):
                put_in_place(part, place)
        except OSError as error:
            self._refuse(error.strerror)
            return False
        self.abandon()
        self.stored = place
        log.info("%s stored %r, %d bytes", self._user, self._name, self.size)
        return True

    def abandon(self) -> None:
        """Throw away the part of a file, if there is one."""
        file, self._file = self._file, None
        if file is not None:
            with suppress(OSError):
                os.unlink(file.name)
            with suppress(OSError):
                file.close()

    def _refuse(self, why: str | None) -> None:
        self.abandon()
        self.refusal = str(why)
        log.warning("%s cannot store %.300r: %s", self._user, self._name, why)
