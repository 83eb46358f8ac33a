"""What a recording's plans told listeners who are stronger than the paper's warden."""

from contextlib import suppress

from ...drivers.radio.fields import PROMISED_BOUNDS
from ...errors import InputError
from ..reporting.exposure import Exposure, Wardens
from .reader import Item

# A bound that was not promised is not recorded either. It is worked out for at most this many plans.
_MOST_SAMPLES = 64


class Listeners:
    """Give it every plan and every summary of plans in turn. exposure: the wardens', over all of those."""

    def __init__(self) -> None:
        self.exposure = Exposure()
        self._recorded: dict[str, float] = {}
        self._samples: list[Item] = []
        self._stride = 1
        self._plans = 0

    def add(self, item: Item) -> None:
        record, setting, estimate = item.record, item.setting, item.estimate
        if not record["covert"] or setting is None:
            self.exposure.hold(item.at)
            return
        certificate, service = record["certificate"], setting.service
        self._note({name: certificate.get(name) for name in PROMISED_BOUNDS}, self._recorded)

        # Pinsker's bound, solved for the divergence: ν = 2·(1 − DEP)²/T.
        shortfalls = [service.covertness - margin for margin in certificate["dep_margin"]]
        told = [2 * each * each / service.warden_samples for each in shortfalls]
        channels = None if estimate is None else estimate.get("band", estimate)["a"]
        if channels is not None and channels.shape[-2:-1] != (len(told),):  # `replay` reports that fault
            channels = None
        wardens = Wardens(told, channels, record.get("pattern_id"))
        duty = 1.0 if estimate is None else estimate.get("duty", 1.0)
        self.exposure.covert(wardens, item.at, record["valid_for_s"], setting.config.radio.bandwidth_hz, duty)

        if estimate is None:
            return
        if self._plans % self._stride == 0:
            self._samples.append(item)
        if len(self._samples) > _MOST_SAMPLES:
            self._samples, self._stride = self._samples[::2], 2 * self._stride
        self._plans += 1

    def least(self) -> tuple[dict[str, float], int]:
        """Each bound's least value, and the number of plans that stand for those which recorded none."""
        found = dict(self._recorded)
        for item in self._samples:
            assert item.setting is not None and item.estimate is not None
            with suppress(InputError):
                plan = item.setting.plan(item.record, item.estimate)
                self._note({name: getattr(plan, name) for name in PROMISED_BOUNDS}, found)
        return found, len(self._samples)

    @staticmethod
    def _note(bounds: dict[str, float | None], least: dict[str, float]) -> None:
        for name, value in bounds.items():
            if value is not None:
                least[name] = min(value, least.get(name, value))
