"""Firm value and market structure, by exact propagation from each market's first observed state."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.games.entry.data import EntryData, activity_patterns
from bayesmerge.games.entry.equilibrium import Play, incumbency
from bayesmerge.games.entry.policies import EntryPolicy
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.markov import present_value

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
    play: Play, parameters: Parameters, data: EntryData, policy: EntryPolicy, discount: float
) -> dict[str, Array]:
    """Present values a market, and means over the market-years of the sample."""
    start = data.observed_for[0] / data.observed_for[0].sum()
    outlay = policy.entry_subsidy * parameters["entry_cost"] * _structure(play, data)["entries"]
    subsidy_cost = start @ present_value(play.transition, outlay, discount)
    markets = data.observed_for.sum(1)
    means = {name: path @ markets / markets.sum() for name, path in paths(play, data).items()}
    return {"producer_surplus": start @ play.values.sum(1) - subsidy_cost, **means, "subsidy_cost": subsidy_cost}


def paths(play: Play, data: EntryData) -> dict[str, Array]:
    """Market structure in each year since a market's first."""
    structure = _structure(play, data)

    def year(expected: Array, markets: Array) -> tuple[Array, Array]:
        return play.transition @ expected, markets @ expected / markets.sum()

    series = jax.lax.scan(year, jnp.stack(list(structure.values()), -1), jnp.asarray(data.observed_for))[1]
    return dict(zip(structure, series.T, strict=True))


def _structure(play: Play, data: EntryData) -> dict[str, Array]:
    before, count = incumbency(data), activity_patterns(data.firms).sum(1)
    return {
        "active_firms": play.active.sum(1),
        "entries": (play.active * (1 - before)).sum(1),
        "exits": ((1 - play.active) * before).sum(1),
        "unserved_share": play.patterns[:, 0],
        "monopoly_share": (play.patterns * (count == 1)).sum(1),
    }
