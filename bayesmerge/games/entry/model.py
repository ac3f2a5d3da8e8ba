"""The likelihood: each firm's choice given the state. Moves in market size carry no information on the parameters."""

import jax.numpy as jnp
from numpyro.distributions import Bernoulli

from bayesmerge.games.entry.data import EntryData
from bayesmerge.games.protocol import Evidence, Site
from bayesmerge.numerics.solution import Solution


def observe(solution: Solution, data: EntryData) -> Evidence:
    """One observation for each state, firm and choice, weighted by its count, so the cost is free of the rows."""
    shape = data.choices.shape
    choice = Bernoulli(logits=jnp.broadcast_to(solution.value[..., None], shape))
    return Evidence({"active": Site(choice, jnp.broadcast_to(jnp.arange(2), shape), data.choices)}, solution.converged)
