"""Firm value and market structure, by exact propagation from each market's first observed state."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.entry.data import EntryData, activity_patterns
from bayesmerge.games.entry.equilibrium import Payoffs, incumbency
from bayesmerge.games.entry.market_types import type_log_chances
from bayesmerge.games.entry.policies import EntryPolicy
from bayesmerge.games.protocol import Parameters

MEASURES = {
    "producer_surplus": "Firm value a market, net of subsidies (logit units)",
    "active_firms": "Active firms a market",
    "entries": "Entries a market and year",
    "exits": "Exits a market and year",
    "unserved_share": "Share of markets with no firm",
    "monopoly_share": "Share of markets with one firm",
    "subsidy_cost": "Present value of subsidies a market (logit units)",
}


def outcomes(
    log_odds: Array, payoffs: Payoffs, parameters: Parameters, data: EntryData, policy: EntryPolicy
) -> dict[str, Array]:
    """Present values a market, and means over the market-years of the sample."""
    outlay = policy.entry_subsidy * parameters["entry_cost"] * _structure(log_odds, payoffs, data)["entries"]
    flows = jnp.stack([payoffs.flows(log_odds).sum(1) - outlay, outlay], -1)
    start = _observed_for(log_odds, parameters, data)[0]
    surplus, subsidy_cost = start @ payoffs.chain(log_odds).present_value(flows, payoffs.discount) / start.sum()
    markets = data.observed_for.sum(1)
    means = {name: path @ markets / markets.sum() for name, path in paths(log_odds, payoffs, parameters, data).items()}
    return {"producer_surplus": surplus, **means, "subsidy_cost": subsidy_cost}


def paths(log_odds: Array, payoffs: Payoffs, parameters: Parameters, data: EntryData) -> dict[str, Array]:
    """Market structure in each year since a market's first."""
    structure, chain = _structure(log_odds, payoffs, data), payoffs.chain(log_odds)

    def year(expected: Array, markets: Array) -> tuple[Array, Array]:
        return chain.ahead(expected), markets @ expected / markets.sum()

    series = jax.lax.scan(year, jnp.stack(list(structure.values()), -1), _observed_for(log_odds, parameters, data))[1]
    return dict(zip(structure, series.T, strict=True))


def _observed_for(log_odds: Array, parameters: Parameters, data: EntryData) -> Array:
    """`data.observed_for`, shared out among the market types."""
    chances = jnp.exp(type_log_chances(parameters, data, len(log_odds) // len(data.choices)))
    return (data.observed_for[:, None] * chances.T).reshape(-1, len(log_odds))


def _structure(log_odds: Array, payoffs: Payoffs, data: EntryData) -> dict[str, Array]:
    active, before = payoffs.active(log_odds), incumbency(data, len(log_odds) // len(data.choices))
    few = (activity_patterns(data.firms).sum(1, keepdims=True) == np.arange(2)).astype(float)
    unserved, monopoly = payoffs.chain(log_odds).over_choices(jnp.tile(few, (len(active) // len(few), 1, 1))).T
    return {
        "active_firms": active.sum(1),
        "entries": (active * (1 - before)).sum(1),
        "exits": ((1 - active) * before).sum(1),
        "unserved_share": unserved,
        "monopoly_share": monopoly,
    }
