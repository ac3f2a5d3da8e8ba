"""The likelihood of a panel, given each market's first period."""

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Bernoulli, Categorical

from bayesmerge.games.ladder.bellman import Primitives, play
from bayesmerge.games.ladder.data import LadderData, Routes
from bayesmerge.games.ladder.states import Ladder
from bayesmerge.games.protocol import Evidence, Site
from bayesmerge.numerics.solution import Solution

_NEVER = 1e-150
"""Keeps the log of a probability that has underflowed, and its derivative, finite."""


def observe(ladder: Ladder, primitives: Primitives, solution: Solution, data: LadderData) -> Evidence:
    """Two sites: which firms merged, if any; and that the market then made the move that was seen."""
    choice, stage = play(ladder, primitives, solution.value)
    state, pair, count = data.stages.T
    merger = jnp.vstack([stage.probability, stage.no_merger]).T[state]
    move = move_probabilities(primitives, choice.probability, data.routes, len(data.move_count))
    sites = {
        "merger": Site(Categorical(jnp.maximum(merger, _NEVER), validate_args=False), pair, count),
        "move": Site(Bernoulli(jnp.maximum(move, _NEVER), validate_args=False), jnp.ones(len(move)), data.move_count),
    }
    return Evidence(sites, solution.converged)


def move_probabilities(primitives: Primitives, strategy: Array, routes: Routes, moves: int) -> Array:
    """(moves,): the chance of each move, summed over its routes. `strategy` is (V, L + 2)."""
    at_most = jnp.cumsum(strategy.at[:, 0].set(0.0), axis=1)
    chosen = jnp.append(jnp.stack([strategy, at_most], axis=1), 1.0)[routes.choice]
    shock = jnp.where(routes.shock, primitives.depreciation, 1 - primitives.depreciation)
    chance = shock * jnp.append(primitives.rules.carried, 1.0)[routes.carried] * chosen.prod(axis=1)
    return jax.ops.segment_sum(chance, routes.move, moves)
