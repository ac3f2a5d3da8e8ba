"""The distribution of a history: who moved in each month, and the synergy of each merger."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Categorical

from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.equilibrium import watched_gains
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import Problem, move_shares, pose, synergy_chances
from bayesmerge.games.consolidation.recursion import choose
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.protocol import Evidence, Parameters, Site


def move_chances(
    settings: ConsolidationSettings, parameters: Parameters, problem: Problem, gains: Array, states: Any
) -> Array:
    """The chance of each move, and last of a quiet month (states, moves + 1), given gains (states, outcomes).

    These are equations 17 to 19 in full: with the chance of being picked, and the month in which nobody is.
    """
    space = space_of(settings)
    chances, quiet, _ = choose(space, problem, gains[..., None], states)
    return jnp.hstack([chances[:, space.moves.outcome, space.moves.side, 0] * move_shares(settings, parameters), quiet])


def observe(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy
) -> Evidence:
    """Firms at one level are alike, so a move is its action and its parties' levels. Depreciation has no parameter."""
    reduction, observed = history.reduction, len(history.moves)
    problem = pose(settings, parameters, history.market, policy, reduction.near, reduction.most_firms)
    gains = jnp.einsum("tof,tf->to", watched_gains(settings, problem, history.states), reduction.near_weights)
    chances = move_chances(settings, parameters, problem, gains[:observed], history.states[:observed])
    kind = jnp.asarray(np.append(space_of(settings).moves.kind, -1))[history.moves]
    jumps = synergy_chances(settings, parameters["synergy_rate"])[kind]
    sites = {
        "move": Site(Categorical(chances, validate_args=False), history.moves),
        "synergy": Site(Categorical(jumps, validate_args=False), history.synergy, (kind >= 0).astype(float)),
    }
    return Evidence(sites, jnp.all(jnp.abs(chances.sum(1) - 1) < 1e-9))
