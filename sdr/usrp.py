"""What USRPs need in their device arguments and of their link. It opens nothing, so `check` can use it."""

import math
import re

from ..errors import InputError
from .settings import Settings

# UHD sends I and Q as 16 bits each. Gigabit Ethernet then carries one chain of 25 MS/s.
_BITS_PER_SAMPLE = 32
_USABLE_SHARE = 0.8
# A B2xx has 16 USB frames of 2040 samples each way, unless it is told otherwise.
_USB_FRAME_SAMPLES = 2040
_BURSTS_IN_USB_FRAMES = 4


def parse_arguments(arguments: str) -> dict[str, str]:
    """From "key=value,key=value"."""
    pairs = (pair.partition("=") for pair in arguments.split(",") if pair.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}


def boards_in(keys: dict[str, str]) -> int:
    """How many motherboards the arguments name, as addr0, addr1 and so on."""
    matches = (re.fullmatch(r"(?:addr|serial|resource|name)(\d+)", key) for key in keys)
    return len({match[1] for match in matches if match}) or 1


def checked_arguments(arguments: str) -> dict[str, str]:
    """Those of any SoapySDR device, or an InputError."""
    keys = parse_arguments(arguments)
    # With no driver named, SoapySDR would search the network and transmit on whatever it found first.
    if not keys.get("driver"):
        raise InputError(f'device = {arguments!r} must name its driver, as in "driver=uhd,type=b200"')
    if keys["driver"] == "uhd" and boards_in(keys) > 1 and not keys.get("type"):
        raise InputError(
            f"device = {arguments!r} names several USRPs, which SoapySDR opens only with their type: "
            "add type=x300, type=n3xx or type=x4xx"
        )
    return keys


def radio_arguments(settings: Settings) -> str:
    """The radio's `device`, with what UHD needs beside it."""
    radio, frame = settings.radio, settings.frame
    keys = checked_arguments(radio.device)
    if keys["driver"] != "uhd":
        return radio.device
    # SoapyUHD's own calls set the sources of the first motherboard alone. Arguments reach them all.
    for name, source in (("clock_source", radio.clock_source), ("time_source", radio.time_source)):
        if source and keys.setdefault(name, source) != source:
            raise InputError(f"device has {name}={keys[name]}, but {name} = {source!r}: keep one")
        if boards_in(keys) > 1 and keys.get(name, "internal") == "internal":
            raise InputError(
                f'{boards_in(keys)} USRPs need one reference and one pulse: set {name} = "external"'
            )
    if keys.get("type") == "b200":
        # The echo comes in while the burst is still being written, and would overflow the default frames.
        chains = max(frame.tx_antennas, radio.rx_antennas)
        frames = math.ceil(_BURSTS_IN_USB_FRAMES * chains * frame.samples / _USB_FRAME_SAMPLES)
        keys = {"num_recv_frames": str(frames), "num_send_frames": str(frames)} | keys
    return ",".join(f"{key}={value}" for key, value in keys.items())


def link_advice(settings: Settings) -> str:
    """What the link to each board must carry, each way, while a burst lasts."""
    keys = parse_arguments(settings.radio.device)
    chains = math.ceil(max(settings.frame.tx_antennas, settings.radio.rx_antennas) / boards_in(keys))
    gigabits = chains * settings.frame.sample_rate_hz * _BITS_PER_SAMPLE / 1e9
    fitting = [speed for speed in (1, 10, 100) if gigabits <= _USABLE_SHARE * speed]
    link = f"{fitting[0]} Gigabit Ethernet" if fitting else "more than 100 Gigabit Ethernet"
    link = "USB 3" if keys.get("type") == "b200" else link
    return f"each board's link carries {gigabits:.3g} Gbit/s each way, which takes {link}"
