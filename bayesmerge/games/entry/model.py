"""The likelihood: each firm's choice given the state. Moves in market size carry no information on the parameters."""

from typing import Any

import jax.numpy as jnp
from numpyro.distributions import Bernoulli, Categorical, MixtureGeneral

from bayesmerge.games.entry.data import EntryData
from bayesmerge.games.entry.market_types import type_log_chances
from bayesmerge.games.protocol import Evidence, Parameters, Site
from bayesmerge.numerics.solution import Solution

_NEVER = -50.0  # The log-odds of a closed firm, and in the years that pad a short history.


def observe(solution: Solution, parameters: Parameters, data: EntryData, removed_firm: Any = 0) -> Evidence:
    """One observation for each state, firm and choice, weighted by its count, so the cost is free of the rows.

    With market types, one for each distinct history of a market.
    """
    closed = jnp.arange(1, solution.value.shape[1] + 1) == removed_firm
    solution = solution._replace(value=jnp.where(closed, _NEVER, solution.value))
    if data.histories is None:
        shape = data.choices.shape
        choice = Bernoulli(logits=jnp.broadcast_to(solution.value[..., None], shape))
        site = Site(choice, jnp.broadcast_to(jnp.arange(2), shape), data.choices)
    else:
        states, active, markets = data.histories
        by_type = solution.value.reshape(-1, *data.choices.shape[:2])
        log_odds = jnp.where(states[..., None] < 0, _NEVER, by_type[:, states])
        types = Categorical(logits=type_log_chances(parameters, data, len(by_type))[states[:, 0]])
        site = Site(MixtureGeneral(types, [Bernoulli(logits=own).to_event(2) for own in log_odds]), active, markets)
    return Evidence({"active": site}, solution.converged)
