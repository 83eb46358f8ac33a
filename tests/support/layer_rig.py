"""A LayerBank wired to simulated boards that the test owns, and the reference firmware built for it."""

import ctypes
import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from waiting import wait_for

from isaccd.drivers.layers import frames
from isaccd.drivers.layers.bank import LayerBank
from isaccd.drivers.layers.events import Confirmed, Connected, Lost, Staged
from isaccd.drivers.layers.spec import LayerSpec
from isaccd.drivers.simulated.board import SimulatedBoard
from isaccd.drivers.simulated.board_firmware import Firmware


def layer_spec(folder, layer=1, driver="native", **settings):
    """Patient by default, so that a loaded machine does not pass for a silent board."""
    size = {"atoms": (16, 16), "states": 2} if driver == "open-source-ris" else {}
    defaults = size | {"poll_ms": 10, "link_timeout_ms": 10_000, "boot_wait_s": 30}
    return LayerSpec(layer, driver, str(folder / f"layer{layer}"), **(defaults | settings))


class Rig:
    def __init__(self, specs, board_specs=None, firmware=None):
        self.specs = specs
        self.boards = [
            SimulatedBoard(s, s.port, firmware=firmware)
            for s in (specs if board_specs is None else board_specs)
        ]
        self.board = self.boards[0] if self.boards else None
        self.bank = LayerBank(specs, lambda: None)
        self._events = []
        self._seen = 0
        self._rng = np.random.default_rng(1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.bank.close()
        for board in self.boards:
            board.close()

    def events(self, kind, **fields):
        """Those since the last `forget`."""
        self._events += self.bank.events()
        recent = (event for event in self._events[self._seen :] if isinstance(event, kind))
        return [event for event in recent if fields.items() <= vars(event).items()]

    def forget(self):
        self.events(object)
        self._seen = len(self._events)

    def everywhere(self, kind, **fields):
        wait_for(lambda: len({event.layer for event in self.events(kind, **fields)}) == len(self.specs))

    def lost(self):
        return wait_for(lambda: self.events(Lost))[0].reason

    def connect(self):
        self.forget()
        for spec in self.specs:
            self.bank.connect(spec.layer)
        self.everywhere(Connected)

    def stage(self, ticket, codes=None):
        if codes is None:
            codes = np.array([self._rng.integers(spec.states, size=spec.atom_count) for spec in self.specs])
        self.bank.stage(ticket, codes)
        self.everywhere(Staged, ticket=ticket)
        return codes

    def show(self, ticket, codes=None):
        codes = self.stage(ticket, codes)
        self.bank.latch(ticket)
        self.everywhere(Confirmed, ticket=ticket)
        return codes

    def polls(self, count=3):
        """Wait for some more confirmations."""
        before = len(self.events(Confirmed))
        wait_for(lambda: len(self.events(Confirmed)) >= before + count)

    def truth(self):
        return np.array([board.codes for board in self.boards])

    def latches(self):
        return sum(change.cause == "latch" for board in self.boards for change in board.history.copy())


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
