"""The second-best planner of section 6.1, who sees both firms' costs and controls all but their output.

The best pair of investments has no closed form, so it is averaged over a fixed set of quasi-random cost draws.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import qmc

from bayesmerge.games.scale.chain import Conduct, flow_surplus, make_chain, unordered_states
from bayesmerge.games.scale.equilibrium import Equilibrium, ex_ante, idle_start, permitted, propose
from bayesmerge.games.scale.industry import Industry
from bayesmerge.games.scale.policies import Policy
from bayesmerge.games.scale.search import TOLERANCE
from bayesmerge.markets.unit_investment import cost_schedules
from bayesmerge.numerics.solution import Solution, verified

SAMPLES = 512
_MAX_STEPS = 30


@cache
def _standard_costs(max_draws: int, units: int) -> tuple[np.ndarray, np.ndarray]:
    """Each firm's k-th cheapest of N uniforms (2, N + 1, units, samples), and its greenfield uniform (2, samples)."""
    points = qmc.Sobol(2 * (units + 1), seed=0).random(SAMPLES).T.reshape(units + 1, 2, SAMPLES)
    # Building order statistics from the cheapest up spends the best Sobol coordinates on the units that are bought.
    left = np.maximum(np.arange(max_draws + 1)[:, None] - np.arange(units), 1)[..., None]
    above = (1 - points[1:].swapaxes(0, 1))[:, None] ** (1 / left)
    return 1 - np.cumprod(above, axis=2), points[0]


def _cost_schedules(industry: Industry) -> Array:
    """(2, N, M + 1, samples): each firm's cost of adding k units at each level, infinite beyond its room."""
    grid = industry.grid
    added = np.arange(grid.target.shape[1])[:, None]
    ordered, greenfield = _standard_costs(int(grid.capital.max()), len(added) - 1)
    is_greenfield = added[1:] > grid.capital[:, None, None]
    position = np.where(is_greenfield, greenfield[:, None, None], ordered[:, grid.capital])
    total = cost_schedules(position.swapaxes(2, 3), is_greenfield.swapaxes(1, 2), industry.costs).swapaxes(2, 3)
    return jnp.where(added <= grid.room[:, None, None], total, jnp.inf)


def _best(options: list[Array]) -> tuple[Array, Array]:
    """The largest of the options and its position; far faster on a CPU than `argmax` over a short axis."""
    best, position = options[0], jnp.zeros(options[0].shape, int)
    for index, option in enumerate(options[1:], 1):
        best, position = jnp.maximum(best, option), jnp.where(option > best, index, position)
    return best, position


def planner_conduct(industry: Industry, policy: Policy, aggregate: Array) -> Conduct:
    """The mergers and investments that are best if `aggregate` (N, N) is the interim aggregate value."""
    unmerged = industry.after_entry(aggregate)
    mergers = propose(industry, industry.after_merger(unmerged) - unmerged, permitted(industry, policy).astype(float))
    ahead = industry.parameters["discount"] * (ex_ante(industry, mergers, aggregate) - mergers.proposal_cost)
    schedules = _cost_schedules(industry)
    choices = schedules.shape[2]
    units = np.add.outer(np.arange(choices), np.arange(choices))

    def one_state(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        own, rival = levels
        gross = industry.landing[own] @ ahead @ industry.landing[rival].T
        # In most states nothing is worth even the least cost, and no draw need be looked at.
        tempting = jnp.any(gross - units * industry.costs.low > gross[0, 0])
        return jax.lax.cond(tempting, lambda: by_draw(own, rival, gross), lambda: (1.0 * (units == 0), jnp.zeros(())))

    def by_draw(own: Array, rival: Array, gross: Array) -> tuple[Array, Array]:
        own_cost, rival_cost = schedules[0, own], schedules[1, rival]
        given_own, rival_adds = _best([gross[:, k, None] - rival_cost[k] for k in range(choices)])
        net, own_adds = _best(list(given_own - own_cost))
        pair = own_adds * choices + rival_adds[own_adds, jnp.arange(SAMPLES)]
        joint = jnp.bincount(pair, length=choices**2).reshape(choices, choices) / SAMPLES
        return joint, (joint * gross).sum() - net.mean()

    own, rival, _ = unordered_states(industry.grid)
    return Conduct(mergers, *jax.lax.map(one_state, (own, rival)))


def solve_planner(industry: Industry, policy: Policy, anchor: Equilibrium | None = None) -> Solution:
    """Policy iteration on aggregate value, which is returned as the `objective`. Not differentiable."""
    start = idle_start(industry) if anchor is None else anchor

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        aggregate, _, steps = state
        conduct = planner_conduct(industry, policy, aggregate)
        chain = make_chain(industry, conduct)
        consumers, cash = flow_surplus(industry, conduct)
        improved = chain.interim_value(consumers + cash, -conduct.mergers.proposal_cost)
        return improved, jnp.max(jnp.abs(improved - aggregate)), steps + 1

    aggregate, change, _ = jax.lax.while_loop(
        lambda state: (state[1] > TOLERANCE) & (state[2] < _MAX_STEPS),
        improve,
        (start.objective, jnp.array(jnp.inf), jnp.array(0)),
    )
    return verified(start._replace(objective=aggregate), change, TOLERANCE, industry.valid)
