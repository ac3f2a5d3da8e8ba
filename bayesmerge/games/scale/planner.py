"""The second-best planner of section 6.1, who sees both firms' costs and controls all but their output.

The best pair of investments has no closed form, so it is averaged over a fixed set of quasi-random cost draws.
"""

from functools import cache, lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import qmc

from bayesmerge.games.scale.chain import Conduct, flow_surplus, make_chain, unordered_states
from bayesmerge.games.scale.equilibrium import TOLERANCE, Equilibrium, ex_ante, idle_start, permitted, propose
from bayesmerge.games.scale.industry import Grid, Industry
from bayesmerge.games.scale.policies import Policy
from bayesmerge.numerics.kernels import compiled, doubles, in_numpy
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


@lru_cache(maxsize=16)  # Each step of a solve asks for the same.
def _cost_schedules(top: int, most: int, low: float, high: float, greenfield_high: float) -> np.ndarray:
    """(2, S + 1, M + 1, samples): each firm's cost of adding k units at each level."""
    ordered, greenfield = _standard_costs(top, most)
    is_greenfield = np.arange(most)[:, None] >= np.arange(top + 1)[:, None, None]
    dear = high + (greenfield_high - high) * greenfield[:, None, None]
    by_unit = np.where(is_greenfield, dear, low + (high - low) * ordered)
    return np.pad(by_unit.cumsum(axis=2), ((0, 0), (0, 0), (1, 0), (0, 0)))


@compiled
def _best_pairs(built: Any, schedules: Any, states: Any, least_cost: float, joint: Any, outlay: Any) -> None:
    """Fill a `Conduct`, with its pairs in one axis. A row of `states` has both firms' levels, then their room."""
    best, pair, choices = np.zeros(SAMPLES), np.zeros(SAMPLES, np.int64), schedules.shape[2]
    for state in range(len(states)):
        own, rival = states[state, 0], states[state, 1]
        for draw in range(SAMPLES):
            best[draw], pair[draw] = built[own, rival], 0
        for first in range(states[state, 2] + 1):
            for second in range(first == 0, states[state, 3] + 1):
                gross = built[own + first, rival + second]
                # In most pairs a last unit is not worth even the least cost, and no draw need be looked at.
                if first and gross - built[own + first - 1, rival + second] <= least_cost:
                    continue
                if second and gross - built[own + first, rival + second - 1] <= least_cost:
                    continue
                # The vacant place has no schedule, and adds nothing at no cost, like any other.
                ours, theirs = schedules[0, own * (first > 0), first], schedules[1, rival * (second > 0), second]
                for draw in range(SAMPLES):
                    net = gross - ours[draw] - theirs[draw]
                    pair[draw] = first * choices + second if net > best[draw] else pair[draw]
                    best[draw] = max(best[draw], net)
        for draw in range(SAMPLES):
            joint[state, pair[draw]] += 1 / SAMPLES
            outlay[state] -= best[draw] / SAMPLES
        for first in range(states[state, 2] + 1):
            for second in range(states[state, 3] + 1):
                outlay[state] += joint[state, first * choices + second] * built[own + first, rival + second]


def _invest(grid: Grid, built: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (own, rival, _), choices = unordered_states(grid), grid.target.shape[1]
    schedules = _cost_schedules(len(built) - 2, choices - 1, *costs.tolist())
    states = np.column_stack([own, rival, grid.room[own], grid.room[rival]])
    joint, outlay = np.zeros((len(own), choices, choices)), np.zeros(len(own))
    _best_pairs(np.array(built), schedules, states, float(costs[0]), joint.reshape(len(own), -1), outlay)
    return joint, outlay


def planner_conduct(industry: Industry, policy: Policy, aggregate: Array) -> Conduct:
    """The mergers and investments that are best if `aggregate` (N, N) is the interim aggregate value."""
    unmerged = industry.after_entry(aggregate)
    mergers = propose(industry, industry.after_merger(unmerged) - unmerged, permitted(industry, policy).astype(float))
    ahead = industry.parameters["discount"] * (ex_ante(industry, mergers, aggregate) - mergers.proposal_cost)
    survival, (own, _, _) = industry.landing[:, 0], unordered_states(industry.grid)
    shapes = doubles((len(own), *industry.grid.target.shape[1:] * 2)), doubles(own.shape)
    arguments = jax.lax.stop_gradient((survival @ ahead @ survival.T, jnp.array(industry.costs)))
    return Conduct(mergers, *in_numpy(partial(_invest, industry.grid), shapes, *arguments))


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
