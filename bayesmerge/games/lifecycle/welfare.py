"""Surplus along the expected life of the industry, in present value at launch."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bayesmerge.games.lifecycle.cohorts import History
from bayesmerge.games.lifecycle.economy import Economy
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.markets.noisy_cournot import normal_threshold
from bayesmerge.numerics.intervals import MEDIAN_AND_ENDS, quantiles

_MONEY = "(price x output; without prices, years of reference revenue)"
MEASURES = {
    "consumer_surplus": f"Consumer surplus {_MONEY}",
    "producer_surplus": f"Producer surplus, net of transfers and with the gains from entry and exit shocks {_MONEY}",
    "total_surplus": f"Total surplus {_MONEY}",
    "total_surplus_without_shocks": "Total surplus without the gains from entry and exit shocks",
    "producer_surplus_without_shocks": "Producer surplus without the gains from entry and exit shocks",
    "protected_firm_profit": "The pioneer's profit before its entry cost",
    "other_firms_profit": "The other firms' profit before entry costs",
    "entry_cost_savings": "Minus all entry costs, so that a rise is a saving",
    "tax_revenue": "Entry taxes less subsidies (a transfer)",
    "entrants": "Firms that ever enter",
    "n_firms": "Firms",
    "entries": "Entries a year",
    "exits": "Exits a year",
    "output": "Industry output (the data's unit)",
    "price": "Price (without prices, over the reference cost)",
    "hhi": "Expected Herfindahl index (0 to 1)",
    "entry_cost": f"Common entry cost, with any tax {_MONEY}",
}


def outcomes(settings: LifecycleSettings, economy: Economy, life: History, money: Array | float) -> dict[str, Array]:
    """Present values, where `money` is the worth of a year of reference revenue.

    Entry costs count at their cost in resources, so a tax or subsidy changes surplus only through behaviour. Firms
    that enter or exit are those with the best shocks; what they gain by that is left out of "without shocks".
    """
    discount = jnp.asarray(money * settings.discount ** np.arange(settings.horizon + 1))
    yearly, final = discount[:-1], discount[-1]
    before, entries, exits = _flows(life)
    exit_gains = economy.exit_shock * jnp.sum(
        before * normal_threshold(life.turnover.stay_score[:, 1:]).density, axis=1
    )
    entry_gains = (
        economy.entry_shock * life.outside * economy.access * normal_threshold(life.turnover.entry_score).density
    )
    profit = life.firms * life.production.profit

    consumers = yearly @ (life.industry.price * life.industry.output) / (economy.elasticity - 1)
    protected = yearly @ profit[:, 0] + final * economy.scrap_value
    others = yearly @ (profit[:, 1:].sum(axis=1) + exits * economy.scrap_value + exit_gains)
    others += final * economy.scrap_value * life.firms[-1, 1:].sum()
    savings = yearly @ (entry_gains - entries * economy.entry_cost)
    producers, shocks = protected + others + savings, yearly @ (entry_gains + exit_gains)
    return {
        "consumer_surplus": consumers,
        "producer_surplus": producers,
        "total_surplus": consumers + producers,
        "total_surplus_without_shocks": consumers + producers - shocks,
        "producer_surplus_without_shocks": producers - shocks,
        "protected_firm_profit": protected,
        "other_firms_profit": others,
        "entry_cost_savings": savings,
        "tax_revenue": yearly @ (entries * economy.entry_tax),
        "entrants": entries.sum(),
    }


def paths(settings: LifecycleSettings, economy: Economy, life: History, unit_cost: Array | None) -> dict[str, Array]:
    """Expected series (years,), in the currency of `unit_cost` if there is one."""
    _, entries, exits = _flows(life)
    return {
        "n_firms": life.firms.sum(axis=1),
        "entries": entries,
        "exits": exits,
        "output": settings.output_scale * life.industry.output,
        "price": life.industry.price * (1.0 if unit_cost is None else unit_cost),
        "hhi": _herfindahl(life),
        "entry_cost": money_scale(settings, unit_cost) * (economy.entry_cost + economy.entry_tax),
    }


def money_scale(settings: LifecycleSettings, unit_cost: Array | None) -> Array | float:
    """A year of reference revenue in the currency of the prices; without prices it is itself the unit."""
    return 1.0 if unit_cost is None else unit_cost * settings.output_scale


def costs_in_money(settings: LifecycleSettings, draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """The quantities of Tables 5 and 6 in the currency of the prices: medians and 95% intervals over the draws."""
    launch = draws["entry_cost"] * draws["unit_cost"] * settings.output_scale
    shares = ("entry_cost_decline", "entry_shock", "scrap_value", "exit_shock")
    amounts = pd.DataFrame({"entry_cost": launch, **{name: launch * draws[name] for name in shares}})
    figures = quantiles(amounts.to_numpy(), MEDIAN_AND_ENDS).T
    return pd.DataFrame(figures, amounts.columns.rename("parameter"), ["median", "lower", "upper"])


def _herfindahl(life: History) -> Array:
    """The expected sum of squared outputs over the expected square of their sum, which the same cost shocks move."""
    squares = jnp.sum(life.firms * life.production.squared_share, axis=1)
    return squares / (1 + squares - jnp.sum(life.firms * life.production.share**2, axis=1))


def _flows(life: History) -> tuple[Array, Array, Array]:
    """Last year's firms by cohort without the pioneer (years, cohorts - 1), then entries and exits (years,)."""
    before = jnp.pad(life.firms[:-1, 1:], ((1, 0), (0, 0)))
    entries = (life.outside * life.turnover.entry).at[0].add(1.0)
    return before, entries, jnp.sum(before * (1 - life.turnover.stay[:, 1:]), axis=1)
