"""How the number of firms moves in equilibrium."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import binom

from bayesmerge.games import Parameters
from bayesmerge.games.counts.equilibrium import cost_score, entry_cost, licensed
from bayesmerge.games.counts.grid import normal_cdf
from bayesmerge.games.counts.policies import CountsPolicy

_NEVER = 40.0  # A normal score whose tail is below the smallest float.
_SQUARINGS = 8


def turnover(values: Array, parameters: Parameters, policy: CountsPolicy, by_cost: bool = False) -> Array:
    """The chance of moving from n firms to j, at the new year's demand (n, j, points), with n and j from 0.

    `by_cost` weights each move by the cost e^w at which it happens. That only shifts the mean of w.
    """
    shock, most = parameters["cost_shock"], len(values)
    tilt = shock if by_cost else 0.0
    stays = cost_score(values, shock) - tilt
    barrier = jnp.log1p(entry_cost(parameters, policy)) / shock
    enters = jnp.where(licensed(policy, most)[:, None], stays - barrier, -_NEVER)
    never = jnp.full_like(values[:1], -_NEVER)
    no_more, no_fewer = jnp.vstack([enters, never]), jnp.vstack([-never, stays])
    # For each n, the ranges of cost in which entry stops at n, all n stay, and some of n leave.
    lower = jnp.stack([no_more, no_more, no_fewer])
    upper = jnp.stack([jnp.vstack([-never, enters]), no_fewer, jnp.broadcast_to(stays[0], no_fewer.shape)])
    filled, unchanged, contested = _between(lower, upper)

    before, after = np.ogrid[: most + 1, : most + 1]
    chances = (
        (after > before)[..., None] * filled
        + (after == before)[..., None] * unchanged
        + ((after == 0) & (before > 0))[..., None] * normal_cdf(-stays[0])
    )
    return chances.at[2:].add(contested[2:, None] * _survivors(values, shock, tilt)) if most > 1 else chances


def long_run(chances: Array) -> Array:
    """The number of firms (firms + 1, points) in a market that began empty and has had one demand for 256 years."""
    # Products of positive numbers keep the digits of small chances, which solving for a stationary law would not.
    years = jax.lax.fori_loop(0, _SQUARINGS, lambda _, power: power @ power, jnp.moveaxis(chances, -1, 0))
    return years[:, 0].T


def _survivors(values: Array, shock: Array, tilt: Array | float) -> Array:
    """How many of n = 2, 3, ... firms stay (n, j, points), given a cost between v_n and v_1.

    Each stays with the chance at which the cost equals its expected value. The integral runs over that chance.
    """
    most = len(values)
    nodes, weights = np.polynomial.legendre.leggauss(max(32, most // 2))
    chance, firms, count = (nodes[:, None] + 1) / 2, np.arange(2, most + 1)[:, None, None], np.arange(most + 1)
    expected = binom.pmf(count[:-1], firms - 1, chance) @ values
    decline = binom.pmf(count[:-2], firms - 2, chance) @ jnp.maximum(values[:-1] - values[1:], 1e-14 * values[1:])
    exponent = -((cost_score(expected, shock) - tilt) ** 2) / 2
    exponent -= jax.lax.stop_gradient(exponent.max(axis=1, keepdims=True))
    density = weights[:, None] * decline / expected * jnp.exp(exponent)
    return binom.pmf(count, firms, chance).swapaxes(1, 2) @ density / density.sum(axis=1, keepdims=True)


def _between(lower: Array, upper: Array) -> Array:
    """The normal probability of a range, from whichever tail keeps its digits."""
    side = jnp.where(lower + upper > 0, -1.0, 1.0)
    high, low = normal_cdf(side * jnp.stack([upper, lower]))
    return jnp.maximum(side * (high - low), 0.0)
