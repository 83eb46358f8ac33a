"""What the radio needs of its hardware: timed bursts on all transmit chains, and what comes back."""

from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Complex

# I and Q have a full scale of 1. A sample from this size on counts as clipped.
CLIPPING = 0.99
# Faults that every back end knows.
LATE = ("a late burst", "it missed its time and was dropped; raise lead_ms if this recurs")
UNDERRUN = ("an underrun", "the link to the device is too slow; raise lead_ms")


class Slot(NamedTuple):
    """When a burst is to begin: on the device's clock, and at the latest on the host's monotonic one."""

    device_ns: int
    latest_start: float


class BurstFault(Exception):
    """A burst did not go out as scheduled, and part of it may yet. kind: a few words, for the log."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(f"{kind}: {detail}")
        self.kind = kind


class FrontEnd(Protocol):
    """Both methods raise a BurstFault. A burst that misses its slot must be dropped, and never sent late."""

    def schedule(self) -> Slot:
        """The next slot that a burst can still reach."""
        ...

    def exchange(self, burst: Complex, slot: Slot, listen: int) -> Complex:
        """Send (Nt, samples), and return (Nr, listen) from the slot on, once the whole burst has left."""
        ...


def peak(samples: Complex) -> float:
    """The largest I or Q."""
    samples = np.asarray(samples, np.complex64)
    parts = (samples if samples.strides[-1] == samples.itemsize else samples.copy()).view(np.float32)
    return float(np.maximum(parts.max(initial=0), -parts.min(initial=0)))


def for_the_device(burst: Complex, tail_samples: int) -> Complex:
    """The burst with zeros after it: a transmitter goes off at a burst's end, with samples in its filters.

    Nothing over full scale gets past here, since a converter would clip it or wrap it round.
    """
    if not peak(burst) <= 1:
        raise BurstFault("a burst over full scale", f"its peak is {peak(burst):.3g}, so it was not sent")
    return np.pad(np.asarray(burst, np.complex64), ((0, 0), (0, tail_samples)))


def amplitude(power_dbm: float) -> float:
    """In √W."""
    return 10 ** ((power_dbm - 30) / 20)
