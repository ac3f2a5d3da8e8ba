"""What each entry cohort does, and how many firms it holds, given a path of prices.

Arrays are (years, cohorts). Cohort 0 is the pioneer, which enters at launch and stays; cohort s + 1 enters in year s.
Within a year, firms exit and enter, and then all that are in produce.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.lifecycle.economy import Economy, Industry, industry_paths
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.markets.noisy_cournot import expected_shares, normal_threshold


class Production(NamedTuple):
    """One firm's expected results; `experience` is what its cost depends on, spillovers included."""

    cost: Array
    experience: Array
    share: Array
    squared_share: Array
    profit: Array


class Turnover(NamedTuple):
    """Values and choices. The scores are the probit indices of staying, and (years,) of entering.

    Attributes:
        operating: The value of producing this year, and choosing freely afterwards.
        learning_value: The present value of the cost saved by one more unit this year, over this year's cost.
        waiting: The value (years,) of staying out this year and choosing freely afterwards (equation 6).
    """

    operating: Array
    stay_score: Array
    stay: Array
    learning_value: Array
    entry_score: Array
    entry: Array
    waiting: Array


class History(NamedTuple):
    """The expected life of the industry. `outside` (years,) counts the firms yet to enter when a year begins."""

    industry: Industry
    production: Production
    turnover: Turnover
    firms: Array
    outside: Array


def entry_years(horizon: int) -> np.ndarray:
    """The year (cohorts,) in which each cohort enters."""
    return np.maximum(np.arange(horizon + 1) - 1, 0)


def in_market(access: Array | np.ndarray) -> Any:
    """Whether each cohort can hold firms in each year: it has entered, and protection did not keep it out."""
    entered = np.arange(len(access))[:, None] >= entry_years(len(access))
    return entered & ((np.arange(len(access) + 1) == 0) | (access[entry_years(len(access))] > 0))


@partial(jax.jit, static_argnums=0)  # A gradient of a solve uses it a dozen times, and it is traced once.
def history(settings: LifecycleSettings, economy: Economy, markup: Array, learning_value: Array) -> History:
    """Best responses to `markup` (years,) when firms take `learning_value` (years, cohorts) off their cost."""
    industry = industry_paths(settings, economy, markup)
    age = np.arange(settings.horizon)[:, None] - entry_years(settings.horizon)
    production = _produce(economy, industry, learning_value, age >= 0)
    turnover = _enter_and_exit(settings, economy, industry, production)

    def year(state: tuple[Array, Array], choices: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        (firms, outside), (stay, entry, entering) = state, choices
        firms = firms * stay + entering * outside * entry
        return (firms, outside * (1 - entry)), (firms, outside)

    start = jnp.eye(settings.horizon + 1)[0], jnp.asarray(settings.pool - 1.0)
    firms, outside = jax.lax.scan(year, start, (turnover.stay, turnover.entry, jnp.eye(settings.horizon + 1)[1:]))[1]
    return History(industry, production, turnover, firms, outside)


def _produce(economy: Economy, industry: Industry, learning_value: Array, entered: np.ndarray) -> Production:
    """Forwards: each year's Cournot output adds to the cohort's experience (equation 3)."""

    def year(own: Array, current: tuple[Industry, Array, Array]) -> tuple[Array, Production]:
        market, rebate, present = current
        experience = market.experience + economy.own_weight * own
        cost = market.cost * jnp.exp(-economy.learning * jnp.log(experience / market.experience))
        relative = cost / market.price
        share, squared = expected_shares(1 - relative * (1 - rebate), economy.cost_shock * relative, economy.elasticity)
        share, squared = present * share, present * squared
        profit = market.price * market.output * (squared / economy.elasticity - relative * rebate * share)
        return own + share * market.output, Production(cost, experience, share, squared, profit)

    return jax.lax.scan(year, jnp.zeros(entered.shape[1]), (industry, learning_value, jnp.asarray(entered, float)))[1]


def _enter_and_exit(
    settings: LifecycleSettings, economy: Economy, industry: Industry, production: Production
) -> Turnover:
    """Backwards: the Bellman equations (5) and (6), and the envelope condition for experience."""
    discount, cohorts = settings.discount, settings.horizon + 1
    pioneer = np.arange(cohorts) == 0
    # One more unit raises a firm's experience by 1 + own_weight: it counts in the industry's total too.
    spending = production.cost * production.share * industry.output[:, None]
    saving = economy.learning * (1 + economy.own_weight) * spending / production.experience

    def incumbents(later: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        operating = now[0] + discount * later[0]
        score = (operating - economy.scrap_value) / economy.exit_shock
        staying = normal_threshold(score)
        value = jnp.where(pioneer, operating, economy.scrap_value + economy.exit_shock * staying.gain)
        stay = jnp.where(pioneer, 1.0, staying.probability)
        return (value, stay * (now[1] + discount * later[1])), (operating, score, stay, discount * later[1])

    def entrants(later: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        net_value, access = now
        waiting = discount * later
        score = (net_value - waiting) / economy.entry_shock
        entering = normal_threshold(score)
        return waiting + access * economy.entry_shock * entering.gain, (score, access * entering.probability, waiting)

    end = jnp.full(cohorts, economy.scrap_value), jnp.zeros(cohorts)
    operating, score, stay, saved = jax.lax.scan(incumbents, end, (production.profit, saving), reverse=True)[1]
    net_value = jnp.diagonal(operating, 1) - economy.entry_cost - economy.entry_tax
    entry = jax.lax.scan(entrants, jnp.zeros(()), (net_value, economy.access), reverse=True)[1]
    return Turnover(operating, score, stay, saved / production.cost, *entry)
