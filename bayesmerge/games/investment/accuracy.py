"""How good a solution is: errors away from the nodes, and what a firm could gain by deviating."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy.optimize import minimize

from bayesmerge.games.investment.equilibrium import Equilibrium, Values, nodes, profits_at, respond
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


def deviation_gain(industry: Industry, level: int, equilibrium: Equilibrium) -> float:
    """The most that a firm adds to its present value, in money, by choosing any other path within the boxes.

    Its rivals react as their policies say. Payoffs are summed from exact profits, so the value polynomials and the
    deviator's first-order conditions play no part.
    """
    values, path = equilibrium.values, np.log(equilibrium.capital).T[1:]
    policy, gains = _policy(industry, level, values), []
    for firm in range(len(industry.capital)):
        loss = partial(_loss_and_gradient, industry, level, equilibrium, policy, firm)
        bounds = values.centre[:, firm, None] + values.radius[:, firm, None] * np.array([-1, 1])
        best = minimize(loss, path[:, firm], jac=True, bounds=np.asarray(bounds), options={"gtol": 1e-8, "ftol": 1e-14})
        gains.append(float(loss(path[:, firm])[0]) - best.fun)
    return float(np.max(gains))


@partial(jax.jit, static_argnames="level")
def _policy(industry: Industry, level: int, values: Values) -> Values:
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

    years = values.year(slice(-1)), values.year(slice(1, None)), _policy(industry, level, values)
    return jax.vmap(errors, out_axes=1)(*years, capital[:-1], profits[:-1])


def _loss(industry: Industry, level: int, equilibrium: Equilibrium, policy: Values, firm: int, own: Array) -> Array:
    grid, technology = smolyak(len(industry.capital), level), industry.technology

    def later(stocks: Array, year: tuple[Values, Array]) -> tuple[Array, Array]:
        planned = grid.evaluate(year[0].coefficients, year[0].locate(stocks[:, None]))[:, 0]
        return (jnp.exp(planned.at[firm].set(year[1])),) * 2

    second = equilibrium.capital[:, 1].at[firm].set(jnp.exp(own[0]))
    capital = jnp.vstack([industry.capital, second, jax.lax.scan(later, second, (policy, own[1:]))[1]]).T
    stock, weights = capital[firm], technology.weights(industry.years)
    spent = industry.capital_unit * technology.cost(stock[:-1], technology.investment(stock[:-1], stock[1:]))
    return weights[:-1] @ spent - weights @ industry.market(capital).value.profits[firm]


_loss_and_gradient = jax.jit(jax.value_and_grad(_loss, argnums=5), static_argnums=1)
