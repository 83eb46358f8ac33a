"""What every driver promises. The safety rule rests on these."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, get_args

import numpy as np
import pytest

from ..layers.events import Confirmed, Connected, Lost
from ..layers.registry import make_spec
from ..layers.spec import LayerSpec
from ..simulated.board_firmware import Firmware
from ..simulated.board_line import Noise
from .rig import PATIENT, Rig

MakeRig = Callable[..., Rig]

# A dripping line pauses after this share of its bytes.
_DRIPPING_SHARE = 0.1


class DriverContract:
    """Subclass it under a name that begins with Test, and say which board is meant.

    driver, options: as in a config. firmware: the board's simulated twin.
    atoms, states: a size that the board can have, of at least 2×2 atoms and 2 states.
    damaged_share: of the bytes on a noisy line. It must let a whole exchange through now and then.
    """

    driver: str
    firmware: type[Firmware]
    atoms: tuple[int, int] = LayerSpec.atoms
    states: int = LayerSpec.states
    options: Mapping[str, Any] = MappingProxyType({})
    damaged_share: float = 0.004

    @pytest.fixture
    def make_rig(self, tmp_path: Path) -> MakeRig:
        """Takes fields of the host's `LayerSpec`, and in `board` those in which the board differs."""

        def make(board: Mapping[str, Any] | None = None, **settings: Any) -> Rig:
            size = {"port": str(tmp_path / "layer1"), "atoms": self.atoms, "states": self.states}
            expected = make_spec(1, self.driver, self.options, **PATIENT | size | settings)
            return Rig([expected], [replace(expected, **board or {})], self.firmware)

        return make

    @pytest.fixture
    def rig(self, make_rig: MakeRig) -> Iterator[Rig]:
        with make_rig() as rig:
            rig.connect()
            yield rig

    def test_only_a_latch_changes_the_atoms(self, rig: Rig) -> None:
        first = rig.show(1)
        second = rig.stage(2)
        rig.polls()
        assert np.array_equal(rig.truth(), first)
        assert not rig.events(Confirmed, ticket=2)
        rig.bank.latch(2)
        rig.everywhere(Confirmed, ticket=2)
        assert np.array_equal(rig.truth(), second)
        assert rig.board.history[-1].at <= rig.events(Confirmed, ticket=2)[0].done

    def test_connecting_and_closing_leave_the_pattern_alone(self, rig: Rig) -> None:
        codes = rig.show(1)
        rig.bank.close()
        with Rig(rig.specs, []) as successor:
            successor.connect()
            assert not successor.events(Confirmed)
        assert np.array_equal(rig.truth(), codes)

    def test_a_reboot_is_noticed_even_on_the_pattern_that_a_reboot_gives(self, rig: Rig) -> None:
        rig.show(1, np.zeros((1, rig.specs[0].atom_count), int))
        rig.board.reboot()
        assert "rebooted" in rig.lost()
        rig.connect()
        assert np.array_equal(rig.show(2), rig.truth())
        assert rig.board.opens == 1

    def test_a_pattern_changed_from_outside_is_noticed(self, rig: Rig) -> None:
        codes = rig.show(1)[0].astype(np.uint16)
        codes[-1] = (codes[-1] + 1) % self.states
        rig.board.overwrite(codes)
        assert "another pattern" in rig.lost()
        assert all(event.at <= rig.board.history[-1].at for event in rig.events(Confirmed))

    def test_a_lost_layer_obeys_nothing_until_it_is_connected_again(self, rig: Rig) -> None:
        rig.show(1)
        rig.board.unplug()
        assert "unplugged" in rig.lost()
        rig.board.plug()
        rig.bank.stage(2, np.ones((1, rig.specs[0].atom_count), int))
        rig.bank.latch(2)
        rig.connect()
        assert rig.latches() == 1
        assert np.array_equal(rig.show(3), rig.truth())

    def test_a_silent_board_is_lost_and_its_late_answers_confirm_nothing(self, make_rig: MakeRig) -> None:
        with make_rig(link_timeout_ms=300) as rig:
            rig.connect()
            rig.show(1)
            rig.stage(2)
            rig.board.stall(60)
            rig.bank.latch(2)
            assert "over link_timeout_ms = 300" in rig.lost()
            rig.bank.connect(1)
            rig.board.stall(0)
            rig.wait_for(lambda: len(rig.events(Connected)) == 2, "second connection")
            assert not rig.events(Confirmed, ticket=2)
            assert np.array_equal(rig.show(3), rig.truth())

    def test_a_board_that_is_deaf_after_opening_is_waited_for_and_not_reset_again(
        self, make_rig: MakeRig
    ) -> None:
        with make_rig(link_timeout_ms=60) as rig:
            rig.board.deaf_after_open_s = 0.25
            rig.connect()
            assert rig.board.opens == 1

    def test_another_serial_number_is_refused(self, make_rig: MakeRig) -> None:
        with make_rig(serial_number=12, board={"serial_number": 13}) as rig:
            rig.bank.connect(1)
            assert "its serial number is 13, but serial_number = 12" in rig.lost()
            assert not rig.events(Connected)

    def test_replies_held_back_by_a_usb_bridge_do_no_harm(self, make_rig: MakeRig) -> None:
        with make_rig() as rig:
            rig.board.delay_replies(0.016)
            rig.connect()
            assert np.array_equal(rig.show(1), rig.truth())
            assert (rig.bank.links()[0].round_trip_ms or 0) > 16

    @pytest.mark.parametrize("axis", ["x", "z"])
    def test_mirroring(self, make_rig: MakeRig, axis: str) -> None:
        with make_rig(board={f"mirror_{axis}": False}, **{f"mirror_{axis}": True}) as rig:
            rig.connect()
            width = rig.specs[0].atoms[0]
            count = rig.specs[0].atom_count
            rig.show(1, np.eye(1, count, 1, dtype=int))
            assert np.flatnonzero(rig.board.codes).tolist() == [
                width - 2 if axis == "x" else count - width + 1
            ]

    @pytest.mark.parametrize("noise", get_args(Noise))
    def test_on_a_noisy_line_every_confirmation_is_true(self, rig: Rig, noise: Noise) -> None:
        rig.board.disturb(noise, _DRIPPING_SHARE if noise == "drip" else self.damaged_share)
        shown = {}
        for ticket in range(4):
            shown[ticket] = np.random.default_rng(ticket).integers(2, size=(1, rig.specs[0].atom_count))
            rig.bank.stage(ticket, shown[ticket])
            rig.bank.latch(ticket)
            rig.wait_for(
                lambda ticket=ticket: rig.events(Confirmed, ticket=ticket) or rig.events(Lost), "outcome"
            )
            for event in rig.events(Confirmed):
                truth = [change for change in rig.board.history.copy() if change.at <= event.done][-1]
                assert np.array_equal(truth.codes, shown[event.ticket][0])
                assert event.at <= event.done <= time.monotonic()
            if rig.events(Lost):
                shown.pop(ticket)
                rig.connect()
        assert shown
