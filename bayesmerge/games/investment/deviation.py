"""The gain from deviating, by direct search over a firm's whole path of capital."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from bayesmerge.games.investment.accuracy import interpolated_policy
from bayesmerge.games.investment.equilibrium import Equilibrium, Values
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.path.audit import Audit
from bayesmerge.games.investment.path.primitives import primitives
from bayesmerge.numerics.smolyak import smolyak


def deviation_gain(industry: Industry, level: int, equilibrium: Equilibrium, may_quit: bool = False) -> float:
    """The most that a firm adds to its present value, in money, by choosing any other path that the game allows.

    Nearby, its rivals react as their policies say. Further off it may grow large and, if firms `may_quit`, run its
    capital down, or stay where it was to quit.
    """
    game, path = primitives(industry), np.log(equilibrium.capital).T.copy()
    audits, unit = [Audit(game, path, firm) for firm in range(len(game.start))], float(industry.capital_unit)
    if equilibrium.values is None:
        nearby = unit * np.max([audit.nearby() for audit in audits])
    else:
        nearby = _within_boxes(industry, level, equilibrium)
    return float(np.max([nearby, *(unit * audit.distant(may_quit) for audit in audits)]))


def _within_boxes(industry: Industry, level: int, equilibrium: Equilibrium) -> float:
    """Payoffs are summed from exact profits, so the value polynomials and the first-order conditions play no part."""
    values, path = equilibrium.values, np.log(equilibrium.capital).T[1:]
    policy, gains = interpolated_policy(industry, level, values), []
    for firm in range(len(industry.capital)):
        loss = partial(_loss_and_gradient, industry, level, equilibrium, policy, firm)
        bounds = values.centre[:, firm, None] + values.radius[:, firm, None] * np.array([-1, 1])
        best = minimize(loss, path[:, firm], jac=True, bounds=np.asarray(bounds), options={"gtol": 1e-8, "ftol": 1e-14})
        gains.append(float(loss(path[:, firm])[0]) - best.fun)
    return float(np.max(gains))


def _loss(industry: Industry, level: int, equilibrium: Equilibrium, policy: Values, firm: int, own: Array) -> Array:
    grid, technology = smolyak(len(industry.capital), level), industry.technology

    def later(stocks: Array, year: tuple[Values, Array]) -> tuple[Array, Array]:
        planned = grid.evaluate(year[0].coefficients, year[0].locate(stocks[:, None]))[:, 0]
        return (jnp.exp(planned.at[firm].set(year[1])),) * 2

    second = equilibrium.capital[:, 1].at[firm].set(jnp.exp(own[0]))
    capital = jnp.vstack([industry.capital, second, jax.lax.scan(later, second, (policy, own[1:]))[1]]).T
    stock, weights = capital[firm], technology.weights(industry.years)
    spent = industry.capital_unit * technology.cost(stock[:-1], technology.investment(stock[:-1], stock[1:]))
    spent = jnp.append(spent, industry.capital_unit * technology.final_cost(stock[-1]))
    return weights @ spent - weights @ industry.market(capital).value.profits[firm]


_loss_and_gradient = jax.jit(jax.value_and_grad(_loss, argnums=5), static_argnums=1)
