"""The gain from deviating, from the paper's equations restated state by state in NumPy, apart from the solver."""

from itertools import product

import jax
import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import betainc
from scipy.stats import binom

from bayesmerge.games.scale.equilibrium import Equilibrium
from bayesmerge.games.scale.industry import VACANT, Industry
from bayesmerge.games.scale.policies import MergerPolicy
from bayesmerge.markets.unit_investment import simulate_cost_schedules

_simulate_costs = jax.jit(simulate_cost_schedules, static_argnames=("samples", "max_draws", "max_units"))


def simulated_costs(industry: Industry, samples: int, seed: int) -> jax.Array:
    """(draws, units, samples): the cost of adding units, in independent samples."""
    top, most = int(industry.grid.capital.max()), industry.grid.target.shape[1] - 1
    return _simulate_costs(jax.random.key(seed), industry.costs, samples=samples, max_draws=top, max_units=most)


def opening_values(
    industry: Industry, policy: MergerPolicy, value: np.ndarray, objective: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The firm's and the authority's start-of-period values (equations 1 to 3 and 13, and footnote 40)."""
    p = {name: float(number) for name, number in industry.parameters.items()}
    top, entry = len(value) - 2, p["entry_probability"]
    lone = entry * value[:, 0] + (1 - entry) * value[:, VACANT]
    entrant = entry * value[0] + (1 - entry) * value[VACANT]
    monopoly = entry * objective[:, 0] + (1 - entry) * objective[:, VACANT]

    firm, authority = value.copy(), objective.copy()
    firm[:VACANT, VACANT], firm[VACANT, :VACANT] = lone[:VACANT], entrant[:VACANT]
    authority[:VACANT, VACANT] = authority[VACANT, :VACANT] = monopoly[:VACANT]
    for own, rival in np.argwhere(policy.permits(top)):
        total = own + rival
        gain = lone[total] + p["seller_reenters"] * entrant[total] - value[own, rival] - value[rival, own]
        benefit = monopoly[total] - objective[own, rival]
        blocks_below = min(max(-benefit, 0), p["blocking_cost_high"]) if policy.authority == "markov" else 0
        approval = 1 - blocks_below / p["blocking_cost_high"]
        proposes_below = min(max(approval * gain, 0), p["proposal_cost_high"])
        proposal = proposes_below / p["proposal_cost_high"]
        firm[own, rival] += proposal * (approval * gain - proposes_below / 2) / 2
        costs = proposes_below / 2 + (1 - approval) * blocks_below / 2
        authority[own, rival] += proposal * (approval * benefit - policy.producer_weight * costs)
    return firm, authority


def continuation(industry: Industry, opening: np.ndarray, investment: np.ndarray) -> np.ndarray:
    """(N, N, M + 1): the discounted mean of `opening` if the firm adds k units and its rival plays `investment`."""
    units, target = industry.grid.capital[:VACANT], industry.grid.target
    survival = np.eye(len(units) + 1)
    survival[:VACANT, :VACANT] = binom.pmf(units, units[:, None], 1 - float(industry.parameters["depreciation"]))
    built = float(industry.parameters["discount"]) * survival @ opening @ survival.T
    return np.einsum("okrl,rol->ork", built[target][:, :, target], investment)


def deviation_gains(industry: Industry, policy: MergerPolicy, equilibrium: Equilibrium) -> np.ndarray:
    """(N, N): the payoff of a firm's best one-period deviation, less the value that the equilibrium gives it.

    The best payoff under the concave envelope of the firm's problem has a closed form. Only its excess over the true
    best payoff is simulated, so there is no noise where the problem is concave.
    """
    value, investment, objective = map(np.asarray, equilibrium)
    gross = continuation(industry, opening_values(industry, policy, value, objective)[0], investment)
    low, high, greenfield_high = (float(np.asarray(cost)) for cost in industry.costs)
    schedules = np.asarray(simulated_costs(industry, 4096, seed=0))

    best = gross[..., 0].copy()
    for own, rival in product(np.flatnonzero(industry.grid.room), range(len(value))):
        draws, rank = industry.grid.capital[own], np.arange(1, industry.grid.room[own] + 1)
        options, costs = gross[own, rival, : len(rank) + 1], schedules[draws, : len(rank) + 1]
        slopes = isotonic_regression(np.diff(options), increasing=False).x
        envelope = options[0] + np.append(0, np.cumsum(slopes))

        augmented = rank <= draws  # such a unit's standardised cost is Beta(a, b); a greenfield one's is uniform
        a, b = np.where(augmented, rank, 1), np.where(augmented, draws - rank + 1, 1)
        width = np.where(augmented, high - low, greenfield_high - high)
        cutoff = (slopes - np.where(augmented, low, high)) / width
        inside = cutoff.clip(0, 1)
        best[own, rival] += width @ (cutoff * betainc(a, b, inside) - a / (a + b) * betainc(a + 1, b, inside))
        if not np.allclose(envelope, options, rtol=0, atol=1e-12):
            best[own, rival] -= ((envelope[:, None] - costs).max(0) - (options[:, None] - costs).max(0)).mean()
    return np.asarray(industry.market.profit[0]) + best - value
