"""What the link has done for one user, and how that compares with the certificate."""

from dataclasses import astuple, dataclass

from ..ofdm.frame import FrameFormat


@dataclass
class Tally:
    """frames: those with a stream. The rest is summed over them.

    certified: the plans' rates, in bit/s/Hz. room_bytes: what the loadings could carry. delivered_bytes: the
    datagrams, files and messages that were acknowledged. blocks, lost_blocks: of those whose fate is known.
    """

    frames: int = 0
    certified: float = 0.0
    room_bytes: int = 0
    delivered_bytes: int = 0
    blocks: int = 0
    lost_blocks: int = 0
    dropped_datagrams: int = 0

    def since(self, earlier: "Tally") -> "Tally":
        return Tally(*(now - then for now, then in zip(astuple(self), astuple(earlier), strict=True)))

    def describe(self, frame: FrameFormat, seconds: float) -> str:
        """A certified rate holds while a payload is on air, and the duty is that share of the time."""
        duty = self.frames * frame.payload_s / seconds
        certified = self.certified / max(self.frames, 1) * frame.bandwidth_hz
        return (
            f"goodput {bit_rate(8 * self.delivered_bytes / seconds)} "
            f"with room for {bit_rate(8 * self.room_bytes / seconds)}; "
            f"certified {bit_rate(certified)} on air, "
            f"so {bit_rate(certified * duty)} at a duty of {duty:.1%}; "
            f"{self.lost_blocks} of {self.blocks} packets lost, {self.dropped_datagrams} datagrams dropped"
        )


def bit_rate(bits_per_s: float) -> str:
    """To three digits, in bit/s, kbit/s or Mbit/s."""
    if bits_per_s < 999.5:
        return f"{bits_per_s:.0f} bit/s"
    unit, scale = ("Mbit/s", 1e6) if bits_per_s >= 999_500 else ("kbit/s", 1e3)
    return f"{bits_per_s / scale:.3g} {unit}"
