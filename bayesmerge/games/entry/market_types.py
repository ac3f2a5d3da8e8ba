"""Lasting differences between markets that no column shows, as a few points of a normal effect on profit.

A type never changes, so the game has one block of states for each, and state `type * states + state` is in it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.entry.data import EntryData, activity_patterns
from bayesmerge.games.protocol import Parameters


def _points(types: int) -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.hermite_e.hermegauss(types)


def type_effects(parameters: Parameters, types: int) -> Array:
    """What each type adds to an active firm's yearly profit (types,)."""
    return parameters["type_spread"] * _points(types)[0] if types > 1 else jnp.zeros(1)


def type_log_chances(parameters: Parameters, data: EntryData, types: int) -> Array | np.ndarray:
    """Of each type, given a market's first state (states, types).

    Good markets have drawn more firms before the panel starts. So the chances lean with the first state's firms and
    size, each measured from its mean. That needs no assumption that the industry had settled.
    """
    if types == 1:
        return np.zeros((len(data.choices), 1))
    size, pattern = np.divmod(np.arange(len(data.choices)), 2**data.firms)
    firms = activity_patterns(data.firms).sum(axis=1)[pattern]
    lean = parameters["type_on_first_firms"] * firms + parameters["type_on_first_size"] * size
    nodes, weights = _points(types)
    return jax.nn.log_softmax(np.log(weights) + (lean - lean[data.first_state].mean())[:, None] * nodes)
