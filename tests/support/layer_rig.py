"""Specs for a `Rig`, and the reference firmware built for it."""

import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from isaccd.drivers.contract.rig import PATIENT
from isaccd.drivers.layers import frames
from isaccd.drivers.layers.spec import LayerSpec
from isaccd.drivers.simulated.board_firmware import Firmware


def layer_spec(folder, layer=1, driver="native", **settings):
    """Patient by default, so that a loaded machine does not pass for a silent board."""
    size = {"atoms": (16, 16), "states": 2} if driver == "open-source-ris" else {}
    defaults = size | PATIENT
    return LayerSpec(layer, driver, str(folder / f"layer{layer}"), **(defaults | settings))


def make_firmware(target, compiler, *settings):
    """Run the firmware's Makefile, and return the folder with its products."""
    if not (shutil.which(compiler) and shutil.which("make")):
        assert os.environ.get("CI") != "true", f"CI must install {compiler} and make"
        pytest.skip(f"{compiler} or make is not installed")
    return Path(_built(target, *settings).name)


@functools.cache
def _built(target, *settings):
    folder = tempfile.TemporaryDirectory(prefix="isaccd-firmware-")
    source = Path(__file__).parents[2] / "firmware"
    subprocess.run(["make", "-sC", source, target, f"BUILD={folder.name}", *settings], check=True)
    return folder


def host_firmware():
    return make_firmware(
        "host", "cc", "CFLAGS=-fsanitize=undefined,bounds -fsanitize-undefined-trap-on-error"
    )


_Bytes = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t)
_Pulse = ctypes.CFUNCTYPE(None)


class _Config(ctypes.Structure):
    _fields_ = (
        ("number", ctypes.c_uint8),
        *((name, ctypes.c_uint16) for name in ("atoms_x", "atoms_z", "states", "boot")),
        ("serial_number", ctypes.c_uint32),
        ("pattern", ctypes.c_void_p),
        ("pattern_bytes", ctypes.c_uint16),
        ("send", _Bytes),
        ("load", _Bytes),
        ("latch", _Pulse),
    )


class CFirmware(Firmware):
    """The C core in the place of a simulated board's own firmware."""

    def boot(self):
        spec = self.spec
        self.boots += 1
        self._core = ctypes.CDLL(str(host_firmware() / "layer.so"))
        self._state = ctypes.create_string_buffer(512)
        size = -(-spec.atom_count * frames.code_bits(spec.states) // 8)
        self._pattern = ctypes.create_string_buffer(size)
        self._config = _Config(
            *(spec.layer, *spec.atoms, spec.states, self.boots, self.serial_number),
            *(ctypes.addressof(self._pattern), size),
            _Bytes(lambda data, count: self._replies.append(ctypes.string_at(data, count))),
            _Bytes(lambda data, count: setattr(self, "_loaded", ctypes.string_at(data, count))),
            _Pulse(lambda: self.show(frames.unpack(self._loaded, spec.atom_count, spec.states))),
        )
        self._core.layer_init(self._state, ctypes.byref(self._config))
        return b""

    def receive(self, data):
        self._replies = []
        for byte in data:
            self._core.layer_receive(self._state, byte)
        return b"".join(self._replies)

    def overwrite(self, codes):
        self._core.layer_pattern_lost(self._state)
