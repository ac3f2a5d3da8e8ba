"""The distribution of a history: of each month's events, or of each state given the one before."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Bernoulli, Categorical

from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.equilibrium import watched_gains
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.policies import MergerPolicy, permitted
from bayesmerge.games.consolidation.primitives import (
    Problem,
    depreciation_rate,
    move_shares,
    pose,
    synergy_chances,
    trend_chances,
)
from bayesmerge.games.consolidation.recursion import choose
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.consolidation.transitions import span_chances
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
    """Firms at one level are alike, so a move is its action and its parties' levels."""
    reduction, watched = history.reduction, history.watched
    problem = pose(settings, parameters, history.market, policy, reduction.near, reduction.most_firms)
    gains = jnp.einsum("pof,pf->po", watched_gains(settings, problem, watched), reduction.near_weights)
    chances = move_chances(settings, parameters, problem, gains, watched.state)
    if history.transitions is None:
        sites = _event_sites(settings, parameters, history, chances)
    else:  # each observation is that a span ended in the state that the table shows
        reached = span_chances(settings, parameters, history.transitions, watched.month, chances)
        sites = {"state": Site(Bernoulli(reached, validate_args=False), jnp.ones(len(reached), int))}
    return Evidence(sites, jnp.all(jnp.abs(chances.sum(1) - 1) < 1e-9))


def _event_sites(
    settings: ConsolidationSettings, parameters: Parameters, history: History, chances: Array
) -> dict[str, Site]:
    """Depreciation and the trend enter only where they have a parameter."""
    assert history.shocks is not None
    exposed, falls, trend = history.shocks
    kind = jnp.asarray(np.append(space_of(settings).moves.kind, -1))[history.moves]
    jumps = synergy_chances(settings, parameters["synergy_rate"])[kind]
    sites = {
        "move": Site(Categorical(chances, validate_args=False), history.moves),
        "synergy": Site(Categorical(jumps, validate_args=False), history.synergy, (kind >= 0).astype(float)),
    }
    if settings.depreciation == "estimated":  # the game has one fall a month, so a month with two counts twice
        falling = Bernoulli(depreciation_rate(settings, parameters) * jnp.maximum(exposed, 1), validate_args=False)
        sites["depreciation"] = Site(falling, jnp.minimum(falls, 1), jnp.maximum(falls, exposed > 0).astype(float))
    if settings.frontier_trend:
        stepping = trend_chances(settings, parameters, history.watched.month)
        sites["trend"] = Site(Bernoulli(stepping, validate_args=False), trend)
    return sites


def possible(
    settings: ConsolidationSettings, parameters: Parameters, history: History, policy: MergerPolicy
) -> tuple[Array, Array]:
    """Whether each month's move, or at these rates each span, can happen: under the policy, and under none."""
    allowed = permitted(settings, policy, parameters["elasticity"])[history.watched.state]
    allowed = jnp.pad(allowed[:, space_of(settings).moves.outcome], ((0, 0), (0, 1)), constant_values=True)
    if history.transitions is None:
        made = allowed[jnp.arange(len(allowed)), history.moves]
        return made, jnp.ones_like(made)
    under_policy, at_all = (
        span_chances(settings, parameters, history.transitions, history.watched.month, moves) > 0
        for moves in (allowed, jnp.ones_like(allowed))
    )
    return under_policy, at_all
