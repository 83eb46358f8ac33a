"""Carrying the pattern, and what was learnt with it, over a restart. Whatever goes wrong costs only that."""

import hashlib
import io
import math
import os
import zipfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import structlog

from ...errors import InputError, RunError
from ...optimizer.learning.learnt import Learnt
from ...protocol.atomic import atomic_write
from ...protocol.text import naming, read_bytes
from ..config import Config
from ..loop.mailbox import BackgroundJobs
from ..loop.setup import Setup

log = structlog.get_logger()

VERSION = 1
_MAX_BYTES = 64 * 2**20
# A pattern may change every second, which is too often for a flash card.
_SAVE_INTERVAL_S = 5.0
_CLOSE_S = 1.0
_DAMAGE = (ValueError, EOFError, OSError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error)


def _system_name(config: Config) -> str:
    """It changes with whatever gives the states another meaning.

    The scheme is part of it, since the pattern of embedded streams must owe nothing to the users' channels.
    """
    calibration = config.calibration.to_bytes() if config.calibration else b""
    system = config.geometry(), config.phase_bits, config.radio.estimates, config.service.scheme
    return hashlib.sha256(calibration + repr(system).encode()).hexdigest()


class PatternFile:
    """`pattern.npz` in the state folder. It is written beside the loop, which never waits for the disk."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "pattern.npz"
        self._background = BackgroundJobs("pattern file")
        self._newest: Learnt | None = None
        self._unsaved: tuple[Learnt, Config] | None = None
        self._due_at = -math.inf
        self._failing = False

    def inherited(self, setup: Setup) -> Learnt | None:
        """What an earlier daemon left for this system. If there is a file that cannot serve, it logs why."""
        if not os.path.exists(self._path):
            return None
        try:
            with naming(self._path):
                return Learnt.from_arrays(self._read(setup.config), setup.stack)
        except InputError as error:
            log.warning("pattern_not_restored", detail=f"{error}; a pattern is found anew")
            return None

    def follow(self, learnt: Learnt | None, config: Config, now: float) -> None:
        """The loop calls this at each step, with what its source would leave."""
        if learnt is not self._newest:
            self._newest, self._unsaved = learnt, learnt and (learnt, config)
        if self._unsaved is not None and now >= self._due_at and self._background.idle:
            self._due_at = now + _SAVE_INTERVAL_S
            self._save_soon()

    def close(self) -> None:
        self._save_soon()
        self._background.wait(_CLOSE_S)

    def _read(self, config: Config) -> dict[str, np.ndarray]:
        content = read_bytes(self._path, _MAX_BYTES)
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
            arrays = {name: np.lib.format.read_array(io.BytesIO(data)) for name, data in members.items()}
        except _DAMAGE as error:
            raise InputError(f"damaged ({error})") from error
        if not np.array_equal(arrays.get("v", 0), VERSION):
            raise InputError(f"not of version {VERSION}, the only one that this isaccd reads")
        if str(arrays.get("system")) != _system_name(config):
            raise InputError("made for another stack, calibration, scheme or kind of estimate")
        return arrays

    def _save_soon(self) -> None:
        if self._unsaved is not None:
            self._background.submit(partial(self._save, *self._unsaved))
            self._unsaved = None

    def _save(self, learnt: Learnt, config: Config) -> None:
        try:
            with atomic_write(self._path) as file:
                os.fchmod(file.fileno(), 0o600)  # it has the users' channels
                np.savez(file, v=VERSION, system=_system_name(config), **learnt.to_arrays())
        except RunError as error:
            if not self._failing:
                log.warning("state_not_saved", detail=f"{error}; a restart would not know this pattern")
            self._failing = True
        else:
            self._failing = False
