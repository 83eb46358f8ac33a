"""What a changed config file may change in a running daemon."""

from dataclasses import replace

from ...errors import InputError
from ..config import Config
from ..loop.setup import Setup


def prepare_reload(old: Setup, new: Config) -> tuple[Setup, list[str], list[str]]:
    """Return the next setup, the changes in it, and the keys that wait for a restart."""
    # A file that the next start would refuse is refused now, while the operator is looking.
    new.link_settings()
    new.layer_specs()
    config, changes, waiting = old.config.reloaded(new)
    before, after = (each.calibration and each.calibration.to_bytes() for each in (old.config, config))
    if before != after:
        changes.append(f"calibration: {config.calibration.summary() if config.calibration else 'none'}")
    elif config.uncertainty.model_error == old.config.uncertainty.model_error:
        setup = Setup.of(config, old.stack)
        if config.control.pattern == old.config.control.pattern:  # the very same one needs no handover
            setup = replace(setup, fixed_pattern=old.fixed_pattern)
        return setup, changes, waiting
    setup = Setup.of(config)
    if config.layer_specs(setup.stack) != old.config.layer_specs(old.stack):
        raise InputError(
            f"{new.source}: [surface] calibration changes the codes that the boards must accept, "
            "which needs a restart"
        )
    return setup, changes, waiting
