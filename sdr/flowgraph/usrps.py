"""Setting gr-uhd's blocks from the config and reading them back. The example flowgraphs start so."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ...errors import RunError
from ..settings import load_settings
from ..tuning import Wanted, await_lock, expect, tune, tune_the_radio


def set_up_radio(config: str, source: Any, sink: Any) -> None:
    """source, sink: the USRP blocks, which share one device. Unlike SoapySDR they reach every motherboard."""
    settings = load_settings(config)
    radio = settings.radio
    with _naming(config):
        for board in range(source.get_num_mboards()):
            name = f"board {board + 1}"
            if radio.clock_source:
                expect(name, "clock_source", radio.clock_source, source.get_clock_source(board))
            if radio.time_source:
                expect(name, "time_source", radio.time_source, source.get_time_source(board))
            has_sensor = "ref_locked" in source.get_mboard_sensor_names(board)
            if has_sensor and source.get_clock_source(board) != "internal":
                sensor = source.get_mboard_sensor
                await_lock(lambda: sensor("ref_locked", board).to_bool(), f"the clock of {name}")  # noqa: B023
        tune_the_radio(_Chains(sink), _Chains(source), settings)


def set_up_receiver(config: str, name: str, source: Any) -> None:
    """name: the receiver's, such as "user 1"."""
    settings = load_settings(config)
    receiver = settings.receiver(name)
    with _naming(config):
        tune(
            [
                (
                    _Chains(source),
                    Wanted("receive", 1, "gain_db", receiver.gain_db, "antenna", receiver.antenna),
                )
            ],
            settings,
        )


@contextmanager
def _naming(config: str) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RunError(f"the USRP is not as {config} says: {error}") from error


class _Chains:
    """A USRP source or sink, as `tuning.Chains`."""

    def __init__(self, block: Any) -> None:
        self._block = block

    def tune(self, chain: int, rate_hz: float, carrier_hz: float, gain_db: float) -> None:
        block = self._block
        if block.get_samp_rate() != rate_hz:  # setting it again could restart a clock that has been set
            block.set_samp_rate(rate_hz)
        block.set_center_freq(carrier_hz, chain)
        with suppress(AttributeError, RuntimeError):  # a sink has none, and nor have most receivers
            block.set_rx_agc(False, chain)
        block.set_gain(gain_db, chain)

    def tuning(self, chain: int) -> tuple[float, float, float]:
        return self._block.get_samp_rate(), self._block.get_center_freq(chain), self._block.get_gain(chain)

    def select(self, chain: int, antenna: str) -> str:
        self._block.set_antenna(antenna, chain)
        return self._block.get_antenna(chain)

    def is_locked(self, chain: int) -> bool:
        has_sensor = "lo_locked" in self._block.get_sensor_names(chain)
        return not has_sensor or self._block.get_sensor("lo_locked", chain).to_bool()
