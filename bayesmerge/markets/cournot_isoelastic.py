"""Cournot competition in one good with constant marginal costs and demand of constant elasticity.

Firms come in classes along the last axis: `counts` firms at each of `costs`. Revenue is `price ** (1 - elasticity)`,
so it is one at a price of one. Every function works under `jit`, `grad` and `vmap`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

__all__ = ["SpotMarket", "consumer_surplus", "cournot"]


class SpotMarket(NamedTuple):
    """The price (...), and a firm's share and variable profit (..., classes). Without firms the price is 1."""

    price: Array
    shares: Array
    profits: Array


def cournot(costs: ArrayLike, counts: ArrayLike, elasticity: ArrayLike, max_markup: float) -> SpotMarket:
    """The equilibrium, in which a firm whose cost exceeds the price makes nothing.

    Summing the first-order conditions `price * (1 - share / elasticity) = cost` over the firms that produce gives
    `price = total cost / (firms - 1 / elasticity)`. Adding a firm lowers that price only if its cost is below it, so
    the equilibrium price is the least over all cost cut-offs.

    A monopolist's price grows without bound as the elasticity falls to one. No price exceeds `max_markup` times the
    lowest cost; where that binds, shares stay proportional to margins.
    """
    costs, counts = jnp.broadcast_arrays(jnp.asarray(costs, float), jnp.asarray(counts, float))
    present = counts > 0
    producing = counts[..., None, :] * (costs[..., None, :] <= costs[..., :, None])
    room = producing.sum(-1) - 1 / jnp.asarray(elasticity)
    candidates = (producing * costs[..., None, :]).sum(-1) / jnp.where(room > 0, room, 1.0)
    ceilings = max_markup * costs
    lowest = jnp.where(present, jnp.where(room > 0, jnp.minimum(candidates, ceilings), ceilings), jnp.inf).min(-1)
    price = jnp.where(present.any(-1), lowest, 1.0)
    margins = jnp.where(present, jnp.maximum(1 - costs / price[..., None], 0.0), 0.0)
    total = (counts * margins).sum(-1, keepdims=True)
    shares = margins / jnp.where(total > 0, total, 1.0)
    return SpotMarket(price, shares, shares * margins * price[..., None] ** (1 - jnp.asarray(elasticity)))


def consumer_surplus(log_price: ArrayLike, log_choke_price: ArrayLike, elasticity: ArrayLike) -> Array:
    """The area under demand from the price to the choke price, which is negative if the price is the higher."""
    slope, gap = 1 - jnp.asarray(elasticity), jnp.asarray(log_choke_price) - jnp.asarray(log_price)
    near_unit = jnp.abs(slope) < 1e-8
    area = jnp.where(near_unit, gap * (1 + slope * gap / 2), jnp.expm1(slope * gap) / jnp.where(near_unit, 1.0, slope))
    return jnp.exp(slope * log_price) * area
