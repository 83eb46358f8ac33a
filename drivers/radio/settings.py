"""Where the radio is reached, and whether that is safe."""

import ipaddress
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ...errors import InputError
from ...protocol import DEFAULT_CSI, DEFAULT_PLANS

_TCP = re.compile(r"tcp://(?P<host>\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_.*-]+):(?P<port>[0-9]{1,5})")
_MAX_IPC_PATH = 107
_BYTES_BESIDE_ARRAYS = 2**21
_BYTES_PER_SAMPLE = 16

Format = Literal["msgpack", "gnuradio", "gnuradio-3.8"]


@dataclass(frozen=True)
class LinkSettings:
    """The keys of the config's [radio] section that concern the link. Making one checks it.

    secret_key, radio_key: files with the daemon's CURVE key pair and the radio's public key.
    clock_tolerance_ms: how far an estimate's `time` may lie in the future.
    max_message_mb: None leaves room for `EstimateFormat.largest_array`.
    """

    csi: str = DEFAULT_CSI
    plans: str = DEFAULT_PLANS
    format: Format = "msgpack"
    csi_socket: Literal["sub", "pull"] = "sub"
    csi_bind: bool = False
    plans_bind: bool = True
    secret_key: Path | None = None
    radio_key: Path | None = None
    allow_insecure: bool = False
    clock_tolerance_ms: float = 10.0
    max_message_mb: float | None = None
    detections: str | None = None

    def __post_init__(self) -> None:
        if (self.secret_key is None) != (self.radio_key is None):
            raise InputError("[radio] secret_key and radio_key go together; `isaccd keys` makes both")
        if canonical(self.csi) == canonical(self.plans):
            raise InputError(f"[radio] csi and plans are both {self.csi!r}; each needs its own endpoint")
        endpoints = [("csi", self.csi, self.csi_bind), ("plans", self.plans, self.plans_bind)]
        if self.detections is not None:
            if canonical(self.detections) in (canonical(self.csi), canonical(self.plans)):
                raise InputError(f"[radio] detections = {self.detections!r} needs an endpoint of its own")
            endpoints.append(("detections", self.detections, False))
        for key, endpoint, bind in endpoints:
            _check_form(key, endpoint, bind)
            if not (is_local(endpoint) or self.secret_key or self.allow_insecure):
                raise InputError(
                    f"[radio] {key} = {endpoint!r} reaches beyond loopback, where others could steer covert "
                    "beams or see when they are on: set secret_key and radio_key to CURVE keys "
                    "(`isaccd keys` makes them), or set allow_insecure = true"
                )

    def exclusive_endpoints(self) -> dict[str, str]:
        """By key, those that a second process would disturb. A PUSH deals its messages out in turns."""
        if self.csi_socket == "pull":
            return {"plans": self.plans, "csi": self.csi}
        return {"plans": self.plans}

    def message_limit(self, samples: int) -> int:
        """The largest frame that is read, in bytes. By default it has room for this many complex samples."""
        if self.max_message_mb is not None:
            return round(self.max_message_mb * 2**20)
        return _BYTES_BESIDE_ARRAYS + _BYTES_PER_SAMPLE * samples


def host_and_port(endpoint: str) -> tuple[str, int] | None:
    """None unless it is a tcp:// endpoint."""
    match = _TCP.fullmatch(endpoint)
    return None if match is None else (match["host"].strip("[]"), int(match["port"]))


def canonical(endpoint: str) -> str:
    """One spelling for the names of an endpoint, as far as that needs no lookup."""
    if match := _TCP.fullmatch(endpoint):
        host = match["host"].lower()
        return f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{int(match['port'])}"
    path = endpoint.removeprefix("ipc://")
    if path == endpoint or path.startswith("@") or "\0" in path:
        return endpoint
    return f"ipc://{os.path.realpath(path)}"


def is_local(endpoint: str) -> bool:
    """Names other than localhost are not looked up, since their meaning can change."""
    match = _TCP.fullmatch(endpoint)
    if match is None:
        return endpoint.startswith("ipc://")
    try:
        return ipaddress.ip_address(match["host"].strip("[]")).is_loopback
    except ValueError:
        return match["host"] == "localhost"


def _check_form(key: str, endpoint: str, bind: bool) -> None:
    subject = f"[radio] {key} = {endpoint!r}"
    if endpoint.startswith("ipc://") and "\0" not in endpoint:
        length = len(os.fsencode(endpoint.removeprefix("ipc://")))
        if not 0 < length <= _MAX_IPC_PATH:
            raise InputError(f"{subject} has a path of {length} bytes; allowed: 1 to {_MAX_IPC_PATH}")
        return
    match = _TCP.fullmatch(endpoint)
    if match is None or not 0 < int(match["port"]) < 65536:
        raise InputError(f"{subject}: expected tcp://HOST:PORT, with a port from 1 to 65535, or ipc://PATH")
    if match["host"] == "*" and not bind:
        raise InputError(f"{subject}: * can only be bound; name the radio's host or set {key}_bind = true")
