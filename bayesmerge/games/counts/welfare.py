"""Surplus and market structure, by exact propagation from each market's last observed year."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games import Parameters
from bayesmerge.games.counts.data import CountsData
from bayesmerge.games.counts.equilibrium import Equilibrium, industry_profit, solve
from bayesmerge.games.counts.grid import log_demand, market_effects, spread
from bayesmerge.games.counts.model import histories
from bayesmerge.games.counts.policies import CountsPolicy
from bayesmerge.games.counts.settings import CountsSettings
from bayesmerge.games.counts.turnover import turnover

MEASURES = {
    "consumer_surplus": "Consumer surplus a market, under the assumed demand (years of fixed cost)",
    "producer_surplus": "Producer surplus a market, net of subsidies (years of fixed cost)",
    "total_surplus": "Total surplus a market, under the assumed demand (years of fixed cost)",
    "active_firms": "Firms a market",
    "entries": "Entries a market and year",
    "exits": "Exits a market and year",
    "unserved_share": "Share of markets with no firm",
    "monopoly_share": "Share of markets with one firm",
    "yearly_producer_surplus": "Producer surplus a market and year (years of fixed cost)",
    "subsidy_cost": "Present value of subsidies a market (years of fixed cost)",
}
DEMANDS = {
    "linear": "demand is linear, the product is the same at every firm, and a lone firm sets the monopoly price",
    "unit": "everyone buys one unit, a lone firm takes all the surplus, and what rivals cost firms goes to consumers",
}
_PRESENT_VALUES = ("consumer_surplus", "producer_surplus", "total_surplus", "subsidy_cost")
_NEGLIGIBLE = 1e-6  # The discount factor at which a present value ends.


def outcomes(yearly: dict[str, Array], settings: CountsSettings) -> dict[str, Array]:
    """Present values of all future years, and means over the horizon."""
    discount = settings.discount ** np.arange(1, len(yearly["exits"]) + 1)
    return {
        name: series @ discount if name in _PRESENT_VALUES else series[: settings.horizon].mean()
        for name, series in yearly.items()
    }


def paths(yearly: dict[str, Array], settings: CountsSettings) -> dict[str, Array]:
    """Each year of the horizon."""
    shown = {name: series for name, series in yearly.items() if name not in _PRESENT_VALUES}
    shown["yearly_producer_surplus"] = yearly["producer_surplus"]
    return {name: series[: settings.horizon] for name, series in shown.items()}


def forecast(
    equilibrium: Equilibrium, parameters: Parameters, data: CountsData, policy: CountsPolicy, settings: CountsSettings
) -> dict[str, Array]:
    """Each measure's mean over markets in every year after the last observed one, for as long as it counts."""
    values, grid = equilibrium
    chances, costs = (turnover(values, parameters, policy, by_cost) for by_cost in (False, True))
    before, after = np.ogrid[: len(chances), : len(chances)]
    entries = np.maximum(after - before, 0)

    def expected(amount: np.ndarray, weights: Array = chances) -> Array:
        return (weights * amount[..., None]).sum(axis=1)

    profit = industry_profit(parameters, policy, settings)
    sunk = parameters["sunk_cost"] * (1 + policy.sunk_cost_change) * expected(entries, costs)
    flows = {
        "producer_surplus": jnp.pad(profit, (1, 0))[:, None] * grid.demand - expected(after, costs) - sunk,
        "active_firms": expected(after),
        "entries": expected(entries),
        "exits": expected(np.maximum(before - after, 0)),
        "unserved_share": chances[:, 0],
        "monopoly_share": chances[:, 1],
        "subsidy_cost": policy.entry_subsidy * sunk,
    }
    if settings.demand != "unknown":
        flows["consumer_surplus"] = jnp.pad(_consumer_surplus(profit, settings.demand), (1, 0))[:, None] * grid.demand
        flows["total_surplus"] = flows["consumer_surplus"] + flows["producer_surplus"]

    def year(mass: Array, _: None) -> tuple[Array, Array]:
        opening = mass @ grid.transition
        return (opening[:, None] * chances).sum(axis=0), opening

    years = max(settings.horizon, int(np.log(_NEGLIGIBLE) / np.log(settings.discount)) + 1)
    masses = jax.lax.scan(year, _last_year(equilibrium, parameters, data, settings), length=years)[1]
    return dict(zip(flows, jnp.einsum("tnp,mnp->mt", masses, jnp.stack(list(flows.values()))), strict=True))


def _last_year(equilibrium: Equilibrium, parameters: Parameters, data: CountsData, settings: CountsSettings) -> Array:
    """The markets by firms and demand (firms + 1, points). Each one's history says what its unobserved effect is."""
    grid, markets = equilibrium.grid, len(data.firms)
    weights = jnp.ones((1, markets))
    if settings.market_effect:
        past = solve(parameters, grid, CountsPolicy(), settings)
        joint = histories(past.value, parameters, data, CountsPolicy(), settings).log_joint(data.firms)
        weights = jnp.where(past.converged, jax.nn.softmax(joint, axis=0), jnp.nan)
    demand = log_demand(parameters, data)[:, -1] + market_effects(parameters, settings)[0][:, None]
    shape = (settings.max_firms + 1, settings.grid_points)
    return spread(weights / markets, jnp.asarray(data.firms)[:, -1], grid.position(demand), shape)


def _consumer_surplus(profit: Array, demand: str) -> Array:
    """For a unit of demand (firms,). Profit below a monopolist's is read as a lower price, and above it as none."""
    lost = jnp.maximum(1 - profit / profit[0], 1e-30)
    return profit[0] * (lost if demand == "unit" else (1 + jnp.sqrt(lost)) ** 2 / 2)
