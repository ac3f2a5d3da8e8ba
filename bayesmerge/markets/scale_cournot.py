"""Cournot duopoly with linear demand and a Cobb-Douglas technology whose capital is fixed in the short run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayesmerge.numerics.implicit import ArrayMap, implicit_root
from bayesmerge.numerics.newton import newton_search

__all__ = ["Market", "cournot"]


class Market(NamedTuple):
    """The equilibrium of each market. Firm-level fields have the two firms on their first axis."""

    price: Array
    quantity: Array
    marginal_cost: Array
    profit: Array
    consumer_surplus: Array
    converged: Array


def cournot(
    capital: ArrayLike,
    market_size: ArrayLike,
    choke_price: ArrayLike,
    capital_share: ArrayLike,
    returns_to_scale: ArrayLike,
) -> Market:
    """Solve markets with `capital` (2, ...); a firm without capital makes nothing.

    Demand is Q = B (A - p) and output is (K^beta L^(1 - beta))^theta at a wage of 1, for market size B, choke price A,
    capital share beta and returns to scale theta. Marginal cost rises from zero, and the equilibrium is unique and
    interior, when (1 - beta) theta < 1; otherwise `converged` is false.
    """
    capital, size, choke, share = (jnp.asarray(x, float) for x in (capital, market_size, choke_price, capital_share))
    active = capital > 0
    power = 1 / ((1 - share) * returns_to_scale)
    log_slope = jnp.log(power) - share / (1 - share) * jnp.log(jnp.where(active, capital, 1.0))

    def output_and_cost(log_output: Array) -> tuple[Array, Array]:
        return active * jnp.exp(log_output), active * jnp.exp(log_slope + (power - 1) * log_output)

    def first_order(log_output: Array) -> Array:
        output, marginal_cost = output_and_cost(log_output)
        return jnp.where(active, 1 - ((output.sum(0) + output) / size + marginal_cost) / choke, log_output)

    def search(equations: ArrayMap, start: Array) -> Array:
        return newton_search(equations, start, tolerance=1e-12, step_cap=5.0, linear_solver=_solve_pairs)

    ceiling = jnp.minimum(jnp.log(choke * size / 3), (jnp.log(choke) - log_slope) / (power - 1))
    root = implicit_root(first_order, active * ceiling, search, tolerance=1e-10, linear_solver=_solve_pairs)
    quantity, marginal_cost = output_and_cost(root.value)
    price = choke - quantity.sum(0) / size
    profit = (price - marginal_cost / power) * quantity
    return Market(
        price, quantity, marginal_cost, profit, quantity.sum(0) ** 2 / (2 * size), root.converged & (power > 1)
    )


def _solve_pairs(apply: ArrayMap, target: Array) -> Array:
    """Cramer's rule in every market at once: markets do not interact, so two probes reveal all the 2 x 2 blocks."""
    first = jnp.zeros_like(target).at[0].set(1.0)
    (a, c), (b, d) = jax.vmap(apply)(jnp.stack([first, 1 - first]))
    return jnp.stack([d * target[0] - b * target[1], a * target[1] - c * target[0]]) / (a * d - b * c)
