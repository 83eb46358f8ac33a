"""The judge's findings on a stretch of a rehearsal, from the true stack and channels of each moment."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...model import Band, Complex, Real
from .airings import Judge, Moment, Ruling

if TYPE_CHECKING:
    from ..scenarios.rehearsal import Rehearsal

# A stretch of streams is judged at this many moments, its start and its end among them. A frame has two.
_MOMENTS = 3


class Verdict(NamedTuple):
    """uptime: the share of the time on air. dep_broken, rate_broken, false_share: shares of that air time,
        the last with any promise broken.

    outside, balls: how many true channels lay outside their balls, of how many.
    broken: (from, to) of each airing that broke a promise.
    rates, certified_rates: (K,), means over the air time. Where there are samples, the first is from them.
    rate_met: the share of the air time in which every user truly had its `min_rate`.
    deps: (Q,), each warden's lowest true DEP bound. dep_any_receiver: the same for the best receiver.
    targets_db: (Q,), each target's true sensing SINR, and sensing_db: the weakest's, as medians over plans.
    rulings: on each moment that was judged.
    """

    uptime: float
    dep_broken: float
    rate_broken: float
    false_share: float
    outside: int
    balls: int
    broken: list[tuple[float, float]]
    rates: Real
    certified_rates: Real
    rate_met: float
    deps: Real
    dep_any_receiver: float
    targets_db: Real
    sensing_db: float
    rulings: list[Ruling]

    @property
    def least_rate(self) -> float:
        return min(self.rates.tolist(), default=0.0)


def verdict_on(rehearsal: "Rehearsal", since: float, until: float) -> Verdict:
    """Plans are held to the promises of the rehearsal's config, whatever a baseline made of that."""
    service, world = rehearsal.config.make_service(), rehearsal.world
    codes = (rehearsal.setup.stack if rehearsal.setup else rehearsal.config.stack()).codes
    judge = Judge(rehearsal.true_stack, (), service, codes, rehearsal.pilots)
    rulings: list[Ruling] = []
    weights_s: list[float] = []
    broken = []
    outside = balls = 0
    for airing in rehearsal.airings:
        start, end = max(airing.start, since), min(airing.end, until)
        if end <= start:
            continue
        times = np.linspace(start, end, _MOMENTS if airing.frame is None else 2)
        moments = [Moment(at, *rehearsal.truth_at(at)) for at in times.tolist()]
        found = judge.rule_on(replace(airing, start=start, end=end), moments, with_sensing=True)
        span_s = end - start if airing.frame is None else min(airing.frame.period_s, until - start)
        rulings += found
        weights_s += [span_s / len(found)] * len(found)
        broken += [(start, end)] * any(ruling.broken for ruling in found)
        band = rehearsal.bands.get(airing.plan["seq"])
        if band is not None and all(each.world.wardens == band.wardens for each in moments):
            beyond = np.array([outside_balls(band, *ruling.channels[:2]) for ruling in found])
            outside, balls = outside + int(beyond.sum()), balls + beyond.size
        rulings[-len(found) :] = [ruling._replace(channels=()) for ruling in found]

    shares = np.array(weights_s) / max(sum(weights_s), 1e-9)

    def share_with(*kinds: str) -> float:
        return float(shares @ [any(kind in ruling.broken for kind in kinds) for ruling in rulings])

    def mean(values: list[Real]) -> Real:
        """People may have come or gone since."""
        weighted = [
            share * each for share, each in zip(shares, values, strict=True) if len(each) == world.users
        ]
        return np.sum([np.zeros(world.users), *weighted], axis=0)

    sensing = [ruling.sensing for ruling in rulings if len(ruling.sensing)]
    of_all = [each for each in sensing if len(each) == world.wardens] or [np.full(world.wardens, np.nan)]
    deps = [ruling.deps for ruling in rulings if len(ruling.deps) == world.wardens]
    return Verdict(
        uptime=min(sum(weights_s) / (until - since), 1.0),
        dep_broken=share_with("dep"),
        rate_broken=share_with("rate"),
        false_share=share_with("dep", "rate", "power", "pattern"),
        outside=outside,
        balls=balls,
        broken=broken,
        rates=mean([ruling.rates for ruling in rulings]),
        certified_rates=mean([ruling.certified_rates for ruling in rulings]),
        rate_met=float(
            shares @ [np.all(each.rates >= service.min_rates(len(each.rates))) for each in rulings]
        ),
        deps=np.min([np.ones(world.wardens), *deps], axis=0),
        dep_any_receiver=judge.any_receiver,
        targets_db=_decibels(np.median(of_all, axis=0)),
        sensing_db=float(_decibels(np.median([each.min() for each in sensing] or [np.nan]))),
        rulings=rulings,
    )


def _decibels(ratio: Real | np.floating) -> Real:
    return 10 * np.log10(np.maximum(ratio, np.finfo(float).tiny))


def outside_balls(band: Band, users: Complex, wardens: Complex) -> np.ndarray:
    """(F, S, K + Q). Each counts at its best common phase, a warden at its best scale too.

    More gain than its ball has can only help a user, so it is scaled down as a whole where it has more.
    """

    def power(rows: Complex) -> Real:
        return np.sum(np.abs(rows) ** 2, axis=-1)

    h, a = band.h.conj()[:, None], band.a.conj()[:, None]
    users = users * np.minimum(np.sqrt(power(h).mean(axis=0) / power(users).mean(axis=0)), 1)[..., None]
    of_users = power(h) + power(users) - 2 * np.abs(np.vecdot(h, users))
    of_wardens = power(a) - np.abs(np.vecdot(a, wardens)) ** 2 / power(wardens)
    radii = np.concatenate([band.h_radius, band.a_radius], axis=1)[:, None]
    return np.concatenate([of_users, of_wardens], axis=2) > radii**2
