"""The paper's own algorithm, which maximises over simulated cost draws: a check on the solver, and its baseline."""

from typing import NamedTuple

import jax
import numpy as np

from bayesmerge.games.scale.deviation import continuation, opening_values, simulated_costs
from bayesmerge.games.scale.equilibrium import Equilibrium, idle_start
from bayesmerge.games.scale.industry import Industry
from bayesmerge.games.scale.policies import MergerPolicy
from bayesmerge.markets.unit_investment import invest_by_simulation

_invest = jax.jit(invest_by_simulation)


class Iteration(NamedTuple):
    """Where the paper's algorithm stopped."""

    equilibrium: Equilibrium
    outlay: np.ndarray
    converged: bool


def iterate_by_simulation(
    industry: Industry,
    policy: MergerPolicy,
    *,
    samples: int = 16_384,
    seed: int = 0,
    tolerance: float = 5e-4,
    max_steps: int = 400,
    start: Equilibrium | None = None,
) -> Iteration:
    """The damped value iteration of the paper's section 9, with its stopping rule and one fixed set of cost draws."""
    grid, market, schedules = industry.grid, industry.market, simulated_costs(industry, samples, seed)
    value, investment, objective = map(np.asarray, idle_start(industry) if start is None else start)
    outlay, steps, change = np.zeros_like(value), 0, np.inf
    while change >= tolerance and steps < max_steps:
        firm, authority = opening_values(industry, policy, value, objective)
        best = _invest(continuation(industry, firm, investment), grid.capital[:, None], grid.room[:, None], schedules)
        memory = min(0.95, steps / 100)
        investment = memory * investment + (1 - memory) * np.asarray(best.probability)
        outlay = memory * outlay + (1 - memory) * np.asarray(best.outlay)

        cash, previous = np.asarray(market.profit[0]) - outlay, value
        value = cash + (investment * continuation(industry, firm, investment)).sum(-1)
        if policy.authority == "markov":
            flow = np.asarray(market.consumer_surplus) + policy.producer_weight * (cash + cash.T)
            objective = flow + (investment * continuation(industry, authority, investment)).sum(-1)
        gap = np.abs(value - previous)
        change, steps = min(gap.max(), (gap / (1 + np.abs(previous))).max()), steps + 1
    return Iteration(Equilibrium(*map(jax.numpy.asarray, (value, investment, objective))), outlay, change < tolerance)
