"""A capture of the empty room under one pattern, and its file."""

import io
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...protocol.text import read_bytes
from ..arrays import Complex, Fields
from ..settings import Settings

_VERSION = 1
_MAX_BYTES = 1 << 28
_AGAIN = "run `python3 -m isaccd.sdr capture` again"


class Capture(NamedTuple):
    """states: the pattern, (layers, atoms). channel, certainty: those of its `Background`."""

    states: NDArray[np.integer]
    channel: Complex
    certainty: float


def capture_bytes(capture: Capture, settings: Settings) -> bytes:
    """The content of its .npz file, with the version and the keys that it holds for."""
    file = io.BytesIO()
    arrays: Fields = {"version": _VERSION, **capture._asdict(), **_made_with(settings)}
    np.savez(file, **arrays)
    return file.getvalue()


def is_capture(path: Path) -> bool:
    """Whether it is one of any version, which a new one may replace."""
    try:
        with zipfile.ZipFile(path) as file:
            return "certainty.npy" in file.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def read_capture(path: Path, settings: Settings) -> Capture:
    """Raises an InputError if the file is no capture, or one for another radio."""
    content = read_bytes(path, _MAX_BYTES)
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(content)) as file:
            if (version := int(file["version"])) != _VERSION:
                raise InputError(f"{path}: a capture of version {version}; this isaccd reads {_VERSION}")
            made_with = {name: float(file[name]) for name in _made_with(settings)}
            capture = Capture(file["states"], file["channel"].astype(complex), float(file["certainty"]))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: not a capture of the empty room; remove it and {_AGAIN}") from error
    for name, value in _made_with(settings).items():
        if made_with[name] != value:
            raise InputError(f"{path}: captured with {name} = {made_with[name]:g}, now {value:g}; {_AGAIN}")
    shape = settings.frame.subcarriers, settings.radio.rx_antennas, settings.frame.tx_antennas
    sound = np.isfinite(capture.channel).all() and 0 < capture.certainty < np.inf
    if capture.channel.shape != shape or not sound:
        raise InputError(f"{path}: the capture is damaged; {_AGAIN}")
    return capture


def _made_with(settings: Settings) -> dict[str, float]:
    """The keys that a capture holds for."""
    frame, radio = settings.frame, settings.radio
    of_frame = ("sample_rate_hz", "fft_size", "subcarriers", "tx_antennas")
    of_radio = ("carrier_hz", "rx_antennas")
    return {name: getattr(frame, name) for name in of_frame} | {key: getattr(radio, key) for key in of_radio}
