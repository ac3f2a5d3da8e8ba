"""What a case handler already knows: concentration, and the merger simulation without investment."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from bayesmerge.games.investment.case.facts import Facts
from bayesmerge.games.investment.case.industry import todays_demand
from bayesmerge.markets.ces_cournot import cournot


def static_simulation(draws: Mapping[str, Any], facts: Facts) -> pd.DataFrame:
    """The textbook Cournot merger, a row a draw: the change in price (%), and in yearly surplus (money).

    The merged firm has the parties' costs, weighted by output, less the efficiency gain. Size saves nothing more.
    """
    columns = np.broadcast_arrays(*(np.ravel(draws[name]) for name in ("market_elasticity", "efficiency_gain")))
    changes = np.transpose(_changes(facts, *np.array(columns, float)))
    return pd.DataFrame(changes, columns=["price", "consumer_surplus", "total_surplus"])


@jax.jit
def _changes(facts: Facts, elasticity: Array, efficiency: Array) -> Array:
    demand, shares = todays_demand({"market_elasticity": elasticity}, facts), facts.shares[:, None]
    costs = 1 - shares / elasticity
    merged = jnp.average(costs[:2], axis=0, weights=facts.shares[:2]) * jnp.exp(-efficiency)
    market = cournot(demand, jnp.vstack([merged, costs[2:]])).value
    consumers = demand.money_utility(market.price) - demand.output
    firms = market.profits.sum(axis=0) - demand.output * (shares * (1 - costs)).sum(axis=0)
    return jnp.array(
        [100 * (market.price - 1), consumers, consumers + firms + demand.fixed_supply * (market.price - 1)]
    )
