"""One frame as the radar has it: what was sent and what came back, on their true scale."""

from functools import cached_property

import numpy as np

from ..arrays import Complex
from ..ofdm.frame import mean_and_variance
from ..ofdm.front_end import amplitude
from ..settings import Settings
from .returns import Return, read_return


class Exchange:
    """sent, heard: at a full scale of 1, and from the burst's time `at_s` on. They are kept in √W.

    aligned: what was heard from the config's loop delay on.
    """

    def __init__(self, settings: Settings, sent: Complex, heard: Complex, at_s: float) -> None:
        self.frame = settings.frame
        self.radio = radio = settings.radio
        self.at_s = at_s
        self.heard = heard * np.float32(amplitude(radio.rx_full_scale_dbm))
        self.aligned = self.heard[:, radio.loop_delay_samples :]
        self._sent = sent

    @cached_property
    def whole(self) -> Return:
        """What all its symbols show."""
        sent = self._sent * np.float32(amplitude(self.radio.tx_full_scale_dbm))
        return read_return(self.frame, sent, self.aligned, self.at_s)

    def by_pilots(self) -> tuple[Complex, float]:
        """The channel (subcarriers, Nr, Nt) as the pilots alone show it, and the variance of one entry."""
        pilots = self.aligned[:, self.frame.pilots_start : self.frame.header_start]
        return mean_and_variance(
            self.frame.block_estimates(pilots / np.float32(amplitude(self.radio.pilot_dbm)))
        )
