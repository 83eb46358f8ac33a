"""Sounding the users' channels, and handing them to the radio for its estimates."""

from dataclasses import dataclass

import numpy as np

from ...calibration.sounding.channels import (
    SoundedChannels,
    estimate_channels,
    least_patterns,
    sounding_states,
)
from ...calibration.sounding.exchange import reply_samples
from ...daemon.config import Config
from ...daemon.config.sections import UncertaintyKeys
from ...drivers.radio.values import Fields
from ...model import RunError
from ...model.limits import MAX_USERS
from .rig import SAMPLES, TIMEOUT_S, SoundingProgress, open_exchange

# Patterns beyond the least shrink the radius, and let a user who moved be noticed.
REDUNDANCY = 4
USUAL_PATTERNS = 100
CONFIDENCE = UncertaintyKeys.confidence


@dataclass(frozen=True, eq=False)
class UserSounding:
    """What a sounding found.

    fields: `h` and `h_radius` as an estimate carries them. delivered: the radio acknowledged them.
    """

    channels: SoundedChannels
    fields: Fields
    delivered: bool


def sound_users(
    config: Config,
    patterns: int | None = None,
    samples: int = SAMPLES,
    confidence: float = CONFIDENCE,
    coherent: bool = False,
    timeout_s: float = TIMEOUT_S,
) -> UserSounding:
    """Latch well-conditioned patterns, estimate each user's channel, and send it in a last hold."""
    stack = config.stack()
    config.layer_specs(stack)  # refuses continuous phases by name
    patterns = patterns or max(REDUNDANCY * least_patterns(stack, coherent), USUAL_PATTERNS)
    states = sounding_states(stack, patterns, coherent)
    request = {"sound": "users", "sound_samples": samples}
    measured = []
    users = -1  # any number, until the first reply has shown it
    progress = SoundingProgress(0, len(states))
    with open_exchange(config, stack, timeout_s) as exchange:
        for reply in exchange.sound(request, [stack.board_codes(each) for each in states]):
            measured.append(reply_samples(reply, "tx", samples, users, config.radio.tx_antennas))
            if not 1 <= (users := measured[0].shape[1]) <= MAX_USERS:
                raise RunError(f"the radio's sounding has {users} users, expected 1 to {MAX_USERS}")
            progress.note(len(measured))
        channels = estimate_channels(stack, states, np.array(measured), confidence, coherent)
        h = channels.h.conj() if stack.geometry.convention == "physical" else channels.h
        delivered = exchange.deliver({"sounded_h": h, "sounded_h_radius": channels.radius})
    return UserSounding(channels, {"h": h, "h_radius": channels.radius}, delivered)
