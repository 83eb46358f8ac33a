"""What a board says about itself, and whether it is the one that the config expects."""

from dataclasses import dataclass

from .spec import LayerSpec


@dataclass(frozen=True)
class Identity:
    """`layer` and `boot` are None where the protocol does not tell them."""

    atoms: tuple[int, int]
    states: int
    serial_number: int
    layer: int | None = None
    boot: int | None = None

    def __str__(self) -> str:
        layer = "" if self.layer is None else f"layer {self.layer}, "
        boot = "" if self.boot is None else f", boot {self.boot}"
        size = f"{self.atoms[0]}×{self.atoms[1]} atoms, {self.states} states"
        return f"{layer}{size}, serial number {self.serial_number}{boot}"

    def mismatch(self, spec: LayerSpec) -> str:
        """How the board differs from the spec; empty if it is the right one."""
        if self.layer not in (None, spec.layer):
            return f"it is layer {self.layer}, so two cables or ports may be swapped"
        if self.atoms != tuple(spec.atoms):
            return f"it has {self.atoms[0]}×{self.atoms[1]} atoms, but atoms = {list(spec.atoms)}"
        # Code 1 of 4 ideal phases is another phase than code 1 of 8. Only a measured table may use a subset.
        if self.states < spec.states or (self.states > spec.states and not spec.calibrated):
            return f"it has {self.states} states, but phase_bits or the calibration has {spec.states}"
        if spec.serial_number not in (None, self.serial_number):
            return f"its serial number is {self.serial_number}, but serial_number = {spec.serial_number}"
        return ""
