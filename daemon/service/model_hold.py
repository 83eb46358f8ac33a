"""Carrying a `model` hold over a restart. A new daemon would otherwise serve until the next report."""

import hashlib
import math
from functools import partial

import structlog

from ...errors import RunError
from ..config import Config
from ..loop.mailbox import BackgroundJobs
from .state_dir import StateDir

log = structlog.get_logger()

_RETRY_S = 5.0
_CLOSE_S = 1.0


def _model_name(config: Config) -> str:
    """It changes with whatever ends such a hold on a reload."""
    calibration = config.calibration.to_bytes() if config.calibration else b""
    return hashlib.sha256(calibration + repr(config.uncertainty.model_error).encode()).hexdigest()


class ModelHoldKeeper:
    """Keeps the state folder in step with the loop, which never waits for the disk."""

    def __init__(self, state: StateDir) -> None:
        self._state = state
        self._background = BackgroundJobs("model hold")
        self._saved: tuple[str | None, Config] | None = None
        self._retry_at = math.inf

    def inherited(self, config: Config) -> str | None:
        """The hold that an earlier daemon had under the same model."""
        return self._state.model_hold(_model_name(config))

    def follow(self, detail: str | None, config: Config, now: float) -> None:
        """The loop calls this at each step, with the hold in force."""
        if self._saved is not None and now < self._retry_at:
            saved_detail, saved_config = self._saved
            if detail == saved_detail and config is saved_config:
                return
        self._saved = detail, config
        self._retry_at = math.inf
        self._background.submit(partial(self._save, detail, config, now))

    def lift(self) -> None:
        """For `resume`, which must not report success while a restart would bring the hold back."""
        self._background.wait(_CLOSE_S)
        self._state.clear_model_hold()

    def recheck(self) -> None:
        """Call it from the loop after `lift`, since the next report may bring the same hold again."""
        self._saved = None

    def close(self) -> None:
        self._background.wait(_CLOSE_S)

    def _save(self, detail: str | None, config: Config, now: float) -> None:
        try:
            if detail is None:
                self._state.clear_model_hold()
            else:
                self._state.save_model_hold(detail, _model_name(config))
        except RunError as error:
            self._retry_at = now + _RETRY_S
            log.error("state_not_saved", detail=f"{error}; a restart would not know of the model hold")
