"""The industry that one year's facts imply, before and after a merger and a divestiture."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from bayesmerge.games.investment.case.facts import Facts
from bayesmerge.games.investment.industry import Industry, Technology
from bayesmerge.games.investment.policies import scenario
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.ces_cournot import IsoelasticDemand

CAPITAL_COST_LIMIT = 0.6
"""The largest part of a firm's variable profit that goes to pay for its capital."""
_LEAST_SCALE_ECONOMY = 1e-6


class Plants(NamedTuple):
    """Bodies of capital, each with today's log marginal cost, its scale economy and the price of a unit."""

    capital: Any
    log_cost: Any
    scale_economy: Any
    price: Any


def todays_demand(parameters: Parameters, facts: Facts, years: Any = 0) -> IsoelasticDemand:
    """Demand through today's price of 1, after so many `years` of growth."""
    sales = facts.settings.market_size * (1 + facts.settings.demand_growth) ** np.asarray(years)
    return IsoelasticDemand(np.ones_like(sales), sales, 1 - facts.shares.sum(), parameters["market_elasticity"])


def steady_firms(parameters: Parameters, facts: Facts) -> Plants:
    """Firms that choose today's shares, and find today's capital just worth its cost.

    A Cournot margin is share over elasticity, so a small firm could not pay for capital at the full scale economy,
    and would leave with or without the merger. As it is in the market, its scale economy is what it can pay for.
    """
    settings, elasticity = facts.settings, parameters["market_elasticity"]
    margins = facts.shares / elasticity
    profits = settings.market_size * facts.shares * margins
    passed_on = (1 - margins) / (jnp.sum(1 - margins) + 1 - facts.shares.sum())
    # The percentage by which profit rises if the firm's cost falls 1%.
    leverage = 2 * (1 - margins) * (1 - passed_on) / margins + (elasticity - 1) * passed_on
    scale_economy = jnp.clip(parameters["scale_economy"], _LEAST_SCALE_ECONOMY, CAPITAL_COST_LIMIT / leverage)
    rate, adjustment = settings.depreciation + settings.demand_growth, parameters["adjustment_cost"]
    user_cost = (1 / settings.discount - 1 + settings.depreciation) * (1 + 2 * adjustment * rate) - adjustment * rate**2
    price = scale_economy * leverage * profits / (facts.capital * user_cost * parameters["capital_return"])
    return Plants(facts.capital, jnp.log1p(-margins), scale_economy, price)


def pooled(first: Plants, second: Plants) -> Plants:
    """Each pair under one owner. All else is weighted by capital, and size then lowers cost."""
    capital = first.capital + second.capital
    part = second.capital / capital
    scale_economy, price = (a + part * (b - a) for a, b in zip(first[2:], second[2:], strict=True))
    log_cost = first.log_cost + jnp.log1p(part * jnp.expm1(second.log_cost - first.log_cost))
    some = jnp.where(part > 0, part, 1.0)
    return Plants(
        capital, log_cost + scale_economy * (xlogy(some, some) + xlogy(1 - part, 1 - part)), scale_economy, price
    )


def part_of(plants: Plants, fraction: Any) -> Plants:
    """A fraction of some capital, standing alone."""
    dearer = -plants.scale_economy * jnp.log(jnp.where(fraction > 0, fraction, 1.0))
    return plants._replace(capital=fraction * plants.capital, log_cost=plants.log_cost + dearer)


@scenario.register
def _scenario(facts: Facts, parameters: Parameters, merger: bool, efficiency: Any, divest: Array) -> Industry:
    settings, firms = facts.settings, steady_firms(parameters, facts)
    first, second, rivals = (Plants._make(x[rows] for x in firms) for rows in (slice(1), slice(1, 2), slice(2, None)))
    combined = pooled(first, second)
    # Divested capital takes the parties' costs with it, but not the merger's efficiency.
    rivals = pooled(rivals, part_of(combined, divest))
    owners = [combined._replace(log_cost=combined.log_cost - efficiency * parameters["efficiency_gain"])]
    kept = [part_of(owner, 1 - divest.sum()) for owner in (owners if merger else [first, second])]
    firms = Plants._make(jnp.concatenate(each) for each in zip(*kept, rivals, strict=True))
    price, years = firms.price[:, None], np.arange(settings.years + 1)
    return Industry(
        capital=firms.capital,
        firm_costs=firms.log_cost + firms.scale_economy * jnp.log(firms.capital),
        # Scale counts relative to the market, or growth alone would let large firms price small ones out.
        year_costs=jnp.outer(firms.scale_economy, years * np.log1p(settings.demand_growth)),
        scale_economy=firms.scale_economy,
        demand=todays_demand(parameters, facts, years),
        technology=Technology(
            price, price * parameters["adjustment_cost"], 0.0, settings.depreciation, settings.discount, settings.upkeep
        ),
        capital_unit=1.0,
    )
