"""The weights of the nulls, from the price of each promise in each subband. Units are those of `streams`.

A price is a Lagrange multiplier: what it costs, in power, to let a party hear one more unit of a beam that
harms it. At the optimum a beam x is the one with the least ‖x‖² + Σ_i price_i·(|z_i| + r_i)² for what it
brings. Since (|z| + r)² ≤ (1 + r/|z₀|)·|z|² + r·(r + |z₀|), with equality at the last pass's z₀, that is

    x ∝ (I + Σ_i weight_i·v_i·v_iᴴ)⁻¹·aim
    weight_i = price_i·(1 + r_i/|z₀_i|) / (1 + Σ_j price_j·r_j·(r_j + |z₀_j|))

A user's price follows from the others, as in uplink–downlink duality. A warden's rises while it hears too
much, and falls while it has room. All are kept from one estimate to the next, and so follow the channels.
"""

from ...kernels.lanes import Block, Lanes, each, maximum, minimum, squared, where
from ...kernels.vectors import TINY
from .compiled import IN_PLACE
from .radar import DEEPEST
from .streams import BeamGains

# A warden's price, its last error, and how boldly the price answers that.
PRICE, ERROR, BOLDNESS = range(3)
WARDEN_TERMS = 3
FIRST_PRICE = 10.0
# At these a warden costs nothing, or takes all that there is.
_LEAST_PRICE, HIGHEST_PRICE = 1e-3, 1e8
# An error counts for no more than this factor.
_LARGEST_ERROR = 10.0
# Boldness grows while the error keeps its sign, and shrinks when that turns (Riedmiller and Braun, 1993).
_BOLDER, _WARIER = 1.3, 0.5
_LEAST_BOLDNESS, _MOST_BOLDNESS = 0.4, 4.0
# A null counts as exact once the estimated channel hears this share of what its error may.
_EXACT_NULL = 0.02


@IN_PLACE.step
def stream_costs(heard: BeamGains, prices: Block, costs: Block) -> None:
    """(K,): each stream's cost for each unit that its user hears, with its harm to others at their prices."""
    for k in range(len(costs)):
        cost = each(1.0)
        for i in range(len(prices)):
            cost += prices[i] * squared(heard.worst[i, k]) * (i != k)
        own = squared(heard.worst[k, k])
        costs[k] = where(own > 0, cost / (own + TINY), 0.0)


@IN_PLACE.step
def reprice(warden: Block, excess: Lanes) -> None:
    """warden: (WARDEN_TERMS,). excess: what it heard, over what it was meant to."""
    ratio = minimum(maximum(excess, 1 / _LARGEST_ERROR), _LARGEST_ERROR)
    error = where(ratio > 1, ratio - 1, 1 - 1 / ratio)
    boldness = warden[BOLDNESS] * where(error * warden[ERROR] > 0, _BOLDER, _WARIER)
    warden[ERROR], warden[BOLDNESS] = error, minimum(maximum(boldness, _LEAST_BOLDNESS), _MOST_BOLDNESS)
    step = minimum(1 + warden[BOLDNESS] * maximum(error, -error), _LARGEST_ERROR)
    price = where(error > 0, warden[PRICE] * step, warden[PRICE] / step)
    warden[PRICE] = minimum(maximum(price, _LEAST_PRICE), HIGHEST_PRICE)


@IN_PLACE.step
def reweigh(heard: BeamGains, prices: Block, costs: Block, limit: float, weights: Block) -> None:
    """weights: (K + Q, K + 1). A warden's last entry is no null, but the floor that `light` takes.

    A beam that helps a party is worth that party's cost for each unit, and for a warden price·limit.
    """
    users = len(costs)
    for c in range(users + 1):
        of_norm = each(1.0)
        for i in range(len(prices)):
            helps = i == c if c < users else i >= users
            price = (costs[i] if i < users else prices[i] * limit) if helps else prices[i]
            nominal, worst = heard.nominal[i, c], heard.worst[i, c]
            radius = maximum(worst - nominal, nominal - worst)
            of_norm += price * radius * worst
            weights[i, c] = price * (worst if helps else worst / (nominal + _EXACT_NULL * radius + TINY))
        for i in range(len(prices)):
            weights[i, c] = minimum(weights[i, c] / of_norm, DEEPEST)
