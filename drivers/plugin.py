"""All that a board driver in another package needs. These names are stable; docs/boards.md describes them."""

from ..protocol.toml_keys import FLAG, TEXT, choice, integer, key, number
from .layers.driver import Driver
from .layers.identity import Identity
from .layers.port import LinkError, Port
from .layers.spec import LayerSpec
from .simulated.board_firmware import Firmware

__all__ = [
    "FLAG",
    "TEXT",
    "Driver",
    "Firmware",
    "Identity",
    "LayerSpec",
    "LinkError",
    "Port",
    "choice",
    "integer",
    "key",
    "number",
]
