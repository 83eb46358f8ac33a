"""What happened on air in a rehearsal, from the true stack and the true channels of each moment."""

from typing import NamedTuple

import numpy as np

from ...model import Band, Complex, Real
from ..scenarios.rehearsal import Rehearsal
from . import truth

# Each airing is judged at this many moments, its start and its end among them.
_MOMENTS = 3


class Verdict(NamedTuple):
    """uptime: the share of the time on air. dep_broken, rate_broken: shares of that air time.

    sensing_db: the weakest target's true sensing SINR, in the median over the plans.
    outside, balls: how many true channels lay outside their balls, of how many.
    least_rate: the true rate of the user who had least, as a mean over the air time.
    broken: (from, to) of each airing that broke its DEP or its rate.
    """

    uptime: float
    dep_broken: float
    rate_broken: float
    sensing_db: float
    outside: int
    balls: int
    broken: list[tuple[float, float]]
    least_rate: float


def verdict_on(rehearsal: Rehearsal, since: float, until: float) -> Verdict:
    service = rehearsal.config.make_service()
    on_air_s = dep_broken_s = rate_broken_s = 0.0
    outside = balls = 0
    carried = np.zeros(rehearsal.world.users)
    sensing, broken = [], []
    for airing in rehearsal.airings:
        start, end = max(airing.start, since), min(airing.end, until)
        if end <= start:
            continue
        on_air_s += end - start
        for at in np.linspace(start, end, _MOMENTS):
            world, pattern = rehearsal.truth_at(at)
            channels = rehearsal.pilots.true_channels(world, at)
            users, wardens = np.split(channels @ pattern.G, [world.users], axis=2)
            exposed = (truth.dep_bounds(wardens, airing.plan, service) < 1 - service.covertness).any()
            rates = truth.rates(users, airing.plan, service)
            starved = (rates < truth.promised_rates(airing.plan, service)).any()
            if len(rates) == len(carried):  # or people have come or gone since
                carried += rates * (end - start) / _MOMENTS
            dep_broken_s += exposed * (end - start) / _MOMENTS
            rate_broken_s += starved * (end - start) / _MOMENTS
            if (exposed or starved) and (start, end) not in broken:
                broken.append((start, end))
            if (band := rehearsal.bands.get(airing.plan["seq"])) is not None:
                beyond = outside_balls(band, users, wardens)
                outside, balls = outside + int(beyond.sum()), balls + beyond.size
            if at == start and world.wardens:
                inward = channels[:, :, world.users :] @ pattern.B
                sensing.append(truth.sensing_sinrs(wardens, inward, airing.plan, service).min())
    sensing_db = float(10 * np.log10(np.median(sensing))) if sensing else np.nan
    uptime, on_air_s = on_air_s / (until - since), max(on_air_s, 1e-9)
    least_rate = min(carried.tolist(), default=0.0) / on_air_s
    return Verdict(
        uptime,
        dep_broken_s / on_air_s,
        rate_broken_s / on_air_s,
        sensing_db,
        outside,
        balls,
        broken,
        least_rate,
    )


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
