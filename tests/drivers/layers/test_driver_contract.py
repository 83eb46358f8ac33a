"""Our own drivers, and the reference firmware, under the contract that plug-ins run too."""

import pytest
from layer_rig import CFirmware, host_firmware

from isaccd.drivers.contract import DriverContract
from isaccd.drivers.simulated.board_firmware import NativeFirmware, OpenSourceRisFirmware


class TestNative(DriverContract):
    driver = "native"
    firmware = NativeFirmware
    damaged_share = 0.03


class TestReferenceFirmware(TestNative):
    firmware = CFirmware

    @pytest.fixture(autouse=True)
    def built(self):
        host_firmware()


class TestOpenSourceRis(DriverContract):
    driver = "open-source-ris"
    firmware = OpenSourceRisFirmware
    atoms = (16, 16)
    states = 2
