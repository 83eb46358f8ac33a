"""The OFDM radio's config for the demo's yard."""

import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...channel.yard import GATES_M
from ...hardware.transceiver import Hardware
from ..demo.configs import Table, write_tables

MESSAGES = ("Meet at the north gate.", "The package has arrived.", "All quiet here tonight.")
PILOT_DBM = 40.0


def write_config(
    folder: Path,
    hardware: Hardware,
    radio: Mapping[str, Any],
    frame: Mapping[str, Any] | None = None,
    first_user: Mapping[str, Any] | None = None,
) -> Path:
    """The radio's config for the yard, with new keys. The mappings are further keys of those sections."""
    radio = {
        "reports": f"ipc://@isaccd-reports-{secrets.token_hex(8)}",
        "pilot_dbm": PILOT_DBM,
        "tx_full_scale_dbm": hardware.tx_full_scale_dbm,
        "rx_full_scale_dbm": hardware.radar_full_scale_dbm,
        "loop_delay_samples": hardware.loop_delay_samples,
    } | dict(radio)
    tables: list[Table] = [("[radio]", radio), *([("[frame]", frame)] if frame else [])]
    for number, message in enumerate(MESSAGES, 1):
        key_file = f"user{number}.key"
        (folder / key_file).write_bytes(secrets.token_bytes(32))
        user = {"key_file": key_file, "message": message, "full_scale_dbm": hardware.user_full_scale_dbm}
        tables.append(("[[user]]", user | dict(first_user or {}) if number == 1 else user))
    tables += [("[[target]]", {"gate_m": gate_m}) for gate_m in GATES_M]
    path = folder / "sdr.toml"
    write_tables(path, tables)
    return path
