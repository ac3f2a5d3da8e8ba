"""Prices, profits and surplus along a path of capital."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.policies import MergerPolicy, combine, industry_under
from bayesmerge.games.protocol import Parameters

MEASURES = {
    "consumer_surplus": "Consumer surplus (money; changes are equivalent variation)",
    "producer_surplus": "Producer surplus, net of investment cost (money)",
    "total_surplus": "Total surplus (money)",
    "parties_profit": "Merging firms' profit, net of investment cost (money)",
    "rivals_profit": "Rivals' profit, net of investment cost (money)",
    "investment_cost": "Investment cost (money)",
    "price": "Price",
    "output": "Industry output",
    "parties_share": "Merging firms' share of output (%)",
    "parties_capital": "Merging firms' capital",
    "rivals_capital": "Rivals' capital",
    "parties_investment": "Merging firms' investment",
    "rivals_investment": "Rivals' investment",
}
_MONEY = tuple(MEASURES)[:6]


def yearly(industry: Industry, capital: Array, parties: int) -> dict[str, Array]:
    """Every measure in each year of `capital` (firms, years), whose first `parties` firms merge or have merged."""
    market, technology = industry.market(capital).value, industry.technology
    chosen = technology.investment(capital[:, :-1], capital[:, 1:])
    investment = jnp.hstack([chosen, technology.upkeep * capital[:, -1:]])
    spent = industry.capital_unit * technology.cost(capital, investment)
    profits = market.profits - spent
    # A fringe in the same market has unknown costs, so only what it gains from the price counts.
    windfall = industry.demand.fixed_supply * (market.price - industry.demand.price)
    consumers, producers = industry.demand.money_utility(market.price), profits.sum(axis=0) + windfall
    output = market.outputs.sum(axis=0) + industry.demand.fixed_supply
    series = {
        "consumer_surplus": consumers,
        "producer_surplus": producers,
        "total_surplus": consumers + producers,
        "investment_cost": spent.sum(axis=0),
        "price": market.price,
        "output": output,
        "parties_share": 100 * market.outputs[:parties].sum(axis=0) / output,
    }
    for name, by_firm in {"profit": profits, "capital": capital, "investment": investment}.items():
        series[f"parties_{name}"] = by_firm[:parties].sum(axis=0)
        series[f"rivals_{name}"] = by_firm[parties:].sum(axis=0)
    series["rivals_profit"] += windfall
    return series


def totals(industry: Industry, series: dict[str, Array]) -> dict[str, Array]:
    """Money as a present value that includes the last year's perpetuity; the rest as yearly means.

    Investment is averaged over the years in which firms may invest.
    """
    weights = industry.technology.weights(industry.years)

    def total(name: str, values: Array) -> Array:
        if name in _MONEY:
            return weights @ values
        return values[:-1].mean() if name.endswith("_investment") else values.mean()

    return {name: total(name, values) for name, values in series.items()}


def accounts(parameters: Parameters, data: Any, policy: MergerPolicy, capital: Array) -> tuple[Any, Any]:
    """The `totals` and the `yearly` series under `policy`, from the path of `solve_policy`."""
    sums, series = _accounts(industry_under(parameters, data, policy), capital, policy.parties)
    if not isinstance(sums, jax.core.Tracer):
        sums, series = np.asarray(sums), np.asarray(series)
    return dict(zip(MEASURES, sums, strict=True)), dict(zip(MEASURES, series, strict=True))


@partial(jax.jit, static_argnames="parties")
def _accounts(industry: Industry, capital: Array, parties: int) -> tuple[Array, Array]:
    """Two arrays in the order of `MEASURES`, since each result costs a transfer."""
    series = yearly(industry, capital if len(capital) == len(industry.capital) else combine(capital), parties)
    sums = totals(industry, series)
    return jnp.array([sums[name] for name in MEASURES]), jnp.array([series[name] for name in MEASURES])
