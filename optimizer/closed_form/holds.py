"""The radar alone: its covariance and receive beams, and the plans that carry no streams."""

import numpy as np

from ...model import Band, Beams, Complex, Estimate, Pattern, Plan, Service
from .radar import radar_beams


def for_radar(band: Band, service: Service, aimed_w: float, isotropic_w: float, with_users: bool) -> Beams:
    """Beams with no streams. aimed_w goes to the targets, and isotropic_w in all directions alike.

    Subbands that are not in use get nothing. `with_users`, the users' channels help to show which those are.
    """
    subbands, antennas = band.rows, band.tx.shape[1]
    R, u = (
        np.empty((subbands, antennas, antennas), complex),
        np.empty((subbands, band.wardens, band.rx.shape[1]), complex),
    )
    powers_w = float(aimed_w), isotropic_w / antennas, service.levels.echo_noise_w
    radar_beams(band.arrays, with_users, *powers_w, np.empty(subbands), R, u)
    return Beams.of((subbands,), np.zeros((subbands, band.users, antennas), complex), R, u)


def most_isotropic_w(band: Band, service: Service) -> float:
    """The most that can be sent in all directions alike."""
    return min(service.max_power_w, band.tx.shape[1] * service.max_antenna_power_w)


def hold(
    estimate: Estimate | Band, pattern: Pattern, service: Service, reason: str, R0: Complex | None
) -> Plan:
    """No covert streams. A given R0 is kept in the subbands in use, and only receive beams are designed.

    With no echo to aim at it lights all that the stack can reach, since a dark radar would never find one.
    """
    band = estimate.through(pattern)
    powers_w = (service.max_power_w, 0.0) if band.alpha.any() else (0.0, most_isotropic_w(band, service))
    w, designed, u = for_radar(band, service, *powers_w, with_users=True).by_row()
    if R0 is None:
        beams = Beams.of(estimate.row_axis, w, designed, u).within(service)
    else:
        kept = np.where(band.rows_in_use[:, None, None], R0.reshape(designed.shape), 0j)
        beams = Beams.of(estimate.row_axis, w, kept, u)
    return Plan(estimate, pattern, beams, service, reason, exact=estimate is not band)
