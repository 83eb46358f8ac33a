"""Which class serves which `driver` of the config."""

from .driver import Driver
from .native import NativeDriver
from .open_source_ris import OpenSourceRisDriver

DRIVERS: dict[str, type[Driver]] = {
    "native": NativeDriver,
    "open-source-ris": OpenSourceRisDriver,
    "simulated": NativeDriver,
}
