"""What is sent while no target is known. A radar that went dark would never find one again."""

import numpy as np

from ....model import Beams, Plan

# The shares of the power that a covert plan tries to spare, in this order.
_SHARES = (0.5, 0.05, 0.005)


def with_isotropic_noise(plan: Plan) -> Plan:
    """The plan with as much artificial noise as its users can bear, in every direction but theirs."""
    band, beams = plan.band, plan.beams
    # With no more antennas than users there is no such direction, and all are lit alike.
    spared = band.users if band.users < band.tx.shape[1] else 0
    free = np.linalg.svd(band.h.conj() @ band.tx)[2][:, spared:]
    R0 = band.power_shares[:, None, None] * (free.conj().mT @ free)
    R0 = R0.reshape(beams.R0.shape) * plan.service.max_power_w / free.shape[1]
    for share in _SHARES if band.users else (1.0,):
        lit = Beams(beams.w * np.sqrt(1 - share), share * R0, beams.u).within(plan.service)
        if (brighter := Plan(plan.estimate, plan.pattern, lit, plan.service, exact=plan.exact)).covert:
            return brighter
    return plan
