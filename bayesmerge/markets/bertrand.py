"""Price competition between single-product firms under logit demand with an income effect.

A consumer gets ``quality + log(income - price)`` from a product and 0 from the outside good, plus extreme-value
tastes of scale ``differentiation`` (Hollenbeck, equations 1 and 2). Everything is per consumer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from bayesmerge.numerics.newton import newton
from bayesmerge.numerics.solution import Solution

__all__ = ["PricedMarket", "logit_bertrand"]


class PricedMarket(NamedTuple):
    """A Nash equilibrium in prices. An absent firm has zero price, share and profit."""

    price: Array
    share: Array
    profit: Array
    consumer_surplus: Array
    """The expected utility of the best option, above that of the outside good alone."""


def logit_bertrand(
    quality: Array, active: Array, *, income: ArrayLike, marginal_cost: ArrayLike, differentiation: ArrayLike
) -> Solution:
    """Solve one market: `quality` (firms,) is in units of utility, and `active` (firms,) says who sells.

    The first-order condition is (p - c) / (y - p) = differentiation / (1 - share). The unknown is the log of
    its left side, so that every trial price lies between cost and income.
    """
    room = jnp.subtract(income, marginal_cost)
    others = ~jnp.eye(len(quality), dtype=bool)

    def attraction(markup_odds: Array) -> Array:
        return (quality + jnp.log(room) - jax.nn.softplus(markup_odds)) / differentiation

    def inclusive_value(utility: Array, included: Array) -> Array:
        options = jnp.where(included, utility, -jnp.inf)
        return jax.nn.logsumexp(jnp.concatenate([options, jnp.zeros_like(options[..., :1])], axis=-1), axis=-1)

    def first_order_conditions(markup_odds: Array) -> Array:
        utility = attraction(markup_odds)
        share_odds = utility - inclusive_value(utility, active & others)
        return markup_odds - jnp.log(differentiation) - jnp.where(active, jax.nn.softplus(share_odds), 0.0)

    solution = newton(first_order_conditions, jnp.zeros(len(quality)))
    utility = attraction(solution.value)
    total = inclusive_value(utility, active)
    share = jnp.exp(jnp.where(active, utility - total, -jnp.inf))
    margin = room * jax.nn.sigmoid(solution.value)
    price = jnp.where(active, marginal_cost + margin, 0.0)
    return solution._replace(value=PricedMarket(price, share, share * margin, total * differentiation))
