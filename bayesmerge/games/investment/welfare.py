"""Prices, profits and surplus along a path of capital."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.panel import Panel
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
    investment = jnp.pad(technology.investment(capital[:, :-1], capital[:, 1:]), ((0, 0), (0, 1)))
    spent = industry.capital_unit * technology.cost(capital, investment)
    profits = market.profits - spent
    consumers, producers = industry.demand.money_utility(market.price), profits.sum(axis=0)
    output = market.outputs.sum(axis=0)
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


@jax.jit
def accounts(parameters: Parameters, panel: Panel, policy: MergerPolicy, capital: Array) -> tuple[Any, Any]:
    """The `totals` and the `yearly` series under `policy`, from the path of `solve_policy`."""
    industry = industry_under(parameters, panel, policy)
    series = yearly(industry, capital if len(capital) == len(industry.capital) else combine(capital), policy.parties)
    return totals(industry, series), series
