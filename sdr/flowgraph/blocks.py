# pyright: reportMissingImports=false
"""The blocks that Companion shows. Both take the config file of docs/sdr.md."""

import threading

import numpy as np
from gnuradio import gr

from ...errors import InputError
from ..arrays import Complex
from ..log import show_the_log
from ..ofdm.radio import OfdmRadio
from ..ofdm.user import User
from ..settings import load_settings
from .bursts import EVENTS_PORT, FlowgraphFrontEnd


class Radio(gr.hier_block2):
    """From the USRP source's Nr streams to the USRP sink's Nt, whose `async_msgs` must come back here."""

    def __init__(self, config: str, tx_antennas: int = 6, rx_antennas: int = 6) -> None:
        settings = load_settings(config)
        configured = settings.frame.tx_antennas, settings.radio.rx_antennas
        if configured != (tx_antennas, rx_antennas):
            raise InputError(
                f"{config} has {configured[0]} transmit and {configured[1]} receive antennas, "
                f"but the block has {tx_antennas} and {rx_antennas}"
            )
        super().__init__(
            "isaccd OFDM radio",
            gr.io_signature(rx_antennas, rx_antennas, gr.sizeof_gr_complex),
            gr.io_signature(tx_antennas, tx_antennas, gr.sizeof_gr_complex),
        )
        show_the_log()
        self.front_end = front_end = FlowgraphFrontEnd(settings)
        self._loop = _Loop(OfdmRadio(settings, front_end))
        for port in range(rx_antennas):
            self.connect((self, port), (front_end.listener, port))
        for port in range(tx_antennas):
            self.connect((front_end.source, port), (self, port))
        self.message_port_register_hier_in(EVENTS_PORT)
        self.msg_connect(self, EVENTS_PORT, front_end.listener, EVENTS_PORT)
        front_end.source.on_start = self._loop.start
        front_end.source.on_stop = self._loop.stop


class Receiver(gr.sync_block):
    """One antenna's samples in; its channel goes to the radio, and its data where the config says.

    name: "user 1", "warden 2" and so on.
    """

    def __init__(self, config: str, name: str = "user 1") -> None:
        super().__init__(f"isaccd {name}", [np.complex64], None)
        show_the_log()
        self.user = User(load_settings(config), name)

    def work(self, inputs: list[Complex], _outputs: list[Complex]) -> int:
        self.user.feed(inputs[0])
        return len(inputs[0])


class _Loop:
    """The radio's loop runs on a thread of its own while the flowgraph does."""

    def __init__(self, radio: OfdmRadio) -> None:
        self._radio = radio
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        self._stopping.clear()
        self._thread = threading.Thread(target=self._radio.run, args=(self._stopping,), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread is not None:
            self._thread.join()
