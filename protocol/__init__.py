"""What the daemon and a radio must agree on (docs/radio.md). This file imports nothing, not even numpy."""

VERSION = 1
DEFAULT_CSI = "tcp://127.0.0.1:5555"
DEFAULT_PLANS = "tcp://127.0.0.1:5556"
