"""Whether a solve's own results show that its frontier nodes were enough."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.frontier import lagrange
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.primitives import remaining_size
from bayesmerge.games.consolidation.settings import ConsolidationSettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.cournot_isoelastic import consumer_surplus

MOST_WEIGHT = 2.0  # the sizes of the nodes' weights, summed; it is near one unless the frontier leaves their span
MOST_SURPLUS_ERROR = 2e-3  # as a share
MOST_BEND = 0.04  # logit scales; with more, choices turn too sharply between the nodes
MOST_UNSEEN_GROWTH = 3.0  # of profits, from the last node to the top; more can reward a race that no node sees


def unseen_levels(settings: ConsolidationSettings, parameters: Parameters) -> Any:
    """How far below the top the last node may be."""
    growth = (parameters["elasticity"] - 1) * settings.frontier_step
    return np.log(MOST_UNSEEN_GROWTH) / jnp.maximum(growth, 1e-9)


def interpolation_holds(
    settings: ConsolidationSettings,
    parameters: Parameters,
    history: History,
    policy: MergerPolicy,
    weights: Array,
    bend: Array,
) -> Array:
    """`weights` (months, nodes) stand for the frontier's distribution, and `bend` is as in `equilibrium.Course`.

    Each of the first three limits is on a mean over the months, which count by the present value of their revenue.
    """
    market, nodes = history.market, history.reduction.wide.nodes[0]
    worth = (
        settings.monthly_discount ** np.arange(len(weights)) * market.revenue * remaining_size(settings, market, policy)
    )
    scores, chances = np.polynomial.hermite_e.hermegauss(9)
    # A normal frontier with the same mean and variance shows what the polynomial misses.
    mean = weights @ nodes
    spread = jnp.sqrt(jnp.abs(weights @ nodes**2 - mean**2))
    frontiers, chances = jnp.maximum(mean[:, None] + spread[:, None] * scores, nodes[0]), chances / chances.sum()
    weights = chances @ lagrange(nodes, frontiers[..., None])

    def surplus(frontier: Any) -> Array:
        """Roughly: a month's revenue, and what cheaper goods have added."""
        return 1 + consumer_surplus(-settings.frontier_step * (frontier - nodes[0]), 0.0, parameters["elasticity"])

    exact = surplus(frontiers) @ chances
    return (
        (worth @ jnp.abs(weights).sum(1) <= MOST_WEIGHT * worth.sum())
        & (worth @ jnp.abs(weights @ surplus(nodes) - exact) <= MOST_SURPLUS_ERROR * (worth @ exact))
        & (worth @ bend <= MOST_BEND * worth.sum())
        & (settings.frontier_levels - nodes[-1] <= unseen_levels(settings, parameters))
    )
