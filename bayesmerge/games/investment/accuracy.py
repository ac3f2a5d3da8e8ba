"""How good a solution is away from the nodes of its grid."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bayesmerge.games.investment.equilibrium import Values, nodes, profits_at, respond
from bayesmerge.games.investment.industry import Industry
from bayesmerge.numerics.smolyak import smolyak

_QUANTILES = {"min": 0.0, "25th": 0.25, "median": 0.5, "75th": 0.75, "max": 1.0}


def approximation_errors(
    industry: Industry, level: int, values: Values, rng: np.random.Generator, points: int = 100
) -> pd.DataFrame:
    """Quantiles of the log10 errors of Table 11, at `points` random states in each year's box.

    `value` is the error of the Bellman equation and `investment` that of the first-order condition, both with the
    interpolated policy and divided by the year's profit in units of capital.
    """
    states = rng.uniform(-1, 1, (*values.centre.shape, points))
    errors = np.log10(np.abs(_errors(industry, level, values, states)).clip(min=np.finfo(float).eps))
    quantiles = np.quantile(errors.reshape(2, -1), list(_QUANTILES.values()), axis=1)
    return pd.DataFrame(quantiles.T, index=["value", "investment"], columns=list(_QUANTILES))


@partial(jax.jit, static_argnames="level")
def interpolated_policy(industry: Industry, level: int, values: Values) -> Values:
    """Next year's log capital as polynomials on the boxes, for the years after the first and before the last."""
    grid, now, future = smolyak(len(industry.capital), level), values.year(slice(-1)), values.year(slice(1, None))
    following = respond(industry, level, future, nodes(grid, now.centre, now.radius)).value
    return now._replace(coefficients=grid.fit(jnp.log(following)))


@partial(jax.jit, static_argnames="level")
def _errors(industry: Industry, level: int, values: Values, states: Array) -> Array:
    grid, technology = smolyak(len(industry.capital), level), industry.technology
    capital = jnp.exp(values.centre[..., None] + values.radius[..., None] * states)
    profits = profits_at(industry.from_year(1), capital).value

    def errors(now: Values, future: Values, policy: Values, stocks: Array, profit: Array) -> Array:
        following = jnp.exp(grid.evaluate(policy.coefficients, policy.locate(stocks)))
        investment, located = technology.investment(stocks, following), future.locate(following)
        continuation = technology.discount * grid.evaluate(future.coefficients, located)
        slopes = jnp.einsum("jjn->jn", grid.evaluate(grid.gradient(future.coefficients), located))
        gain = technology.discount * slopes / (future.radius[:, None] * following)
        value = grid.evaluate(now.coefficients, now.locate(stocks))
        bellman = value - profit + technology.cost(stocks, investment) - continuation
        return jnp.stack([bellman, gain - technology.marginal_cost(stocks, investment)]) / profit

    years = values.year(slice(-1)), values.year(slice(1, None)), interpolated_policy(industry, level, values)
    return jax.vmap(errors, out_axes=1)(*years, capital[:-1], profits[:-1])
