"""The unique symmetric equilibrium, from the most crowded market down.

Each year a market draws one cost e^w, with w normal and e^w of mean 1. Firms enter one by one, each paying
sunk_cost * e^w, and then all choose whether to pay e^w to stay. With F the distribution of e^w, and
E_n = F(v_n / (1 + sunk_cost)) the chance that an n-th firm would enter, one of n survivors is worth

    v_n = discount * mean of [ profit_n - E(e^w; e^w < v_n) + v_n (F(v_n) - E_(n+1)) + sum_(j>n) v_j (E_j - E_(j+1)) ]

over next year's demand. Where survival is in doubt a firm is indifferent, and so gains nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games import Parameters, Solution
from bayesmerge.games.counts.grid import Grid, normal_cdf
from bayesmerge.games.counts.policies import CountsPolicy
from bayesmerge.games.counts.settings import CountsSettings
from bayesmerge.numerics.implicit import ArrayMap, implicit_root
from bayesmerge.numerics.induction import backward_induction

_TOLERANCE = 1e-9  # Relative to the value.
_LEAST_FALL = 1e-4  # In a firm's log profit, for one more rival.


class Equilibrium(NamedTuple):
    """`values[n - 1, point]` is the worth of one of n survivors, in mean yearly fixed costs."""

    values: Array
    grid: Grid


class _Level(NamedTuple):
    """What markets with fewer firms need to know of one with n."""

    value: Array
    entry: Array  # E_n
    after_entry: Array  # The sum over j >= n of v_j (E_j - E_(j+1)).


def industry_profit(parameters: Parameters, policy: CountsPolicy, settings: CountsSettings) -> Array:
    """k(n): what n = 1, 2, ... firms earn together from a unit of demand (firms,)."""
    firms, levels = np.arange(1, settings.max_firms + 1), min(settings.profit_levels, settings.max_firms)
    logs = jnp.log(jnp.array([parameters[f"profit_{n + 1}"] for n in range(levels)]))[np.minimum(firms, levels) - 1]
    logs = logs[0] + jnp.where(firms <= policy.joint_operation, 0.0, policy.toughness) * (logs - logs[0])
    # Uniqueness needs a firm's profit to fall with each rival, so it is held below that of every smaller number.
    fall = np.log(firms) - _LEAST_FALL * firms
    return jnp.exp(jnp.where(firms[:, None] >= firms, logs - fall, jnp.inf).min(axis=1) + fall)


def entry_cost(parameters: Parameters, policy: CountsPolicy) -> Array:
    """What an entrant bears itself, as a multiple of the year's fixed cost."""
    return parameters["sunk_cost"] * (1 + policy.sunk_cost_change) * (1 - policy.entry_subsidy)


def licensed(policy: CountsPolicy, most: int) -> Array:
    """Whether a first, second, ... firm may enter (firms,)."""
    return (jnp.arange(most) < policy.licences) | (policy.licences == 0)


def cost_score(value: Array, cost_shock: Array) -> Array:
    """The normal score of the cost that equals `value`."""
    return jnp.log(jnp.maximum(value, 1e-300)) / cost_shock + cost_shock / 2


def solve(parameters: Parameters, grid: Grid, policy: CountsPolicy, settings: CountsSettings) -> Solution:
    """Each v_n is the fixed point of a convex contraction, so Newton's method finds it from any start."""
    shock, ahead, most = parameters["cost_shock"], settings.discount * grid.transition, settings.max_firms
    barrier = jnp.log1p(entry_cost(parameters, policy)) / shock

    def one_firm_fewer(crowded: _Level, stage: tuple[Array, Array]) -> Solution:
        profit, may_enter = stage

        def year(value: Array) -> tuple[Array, Array]:
            """A firm's worth as a year begins, and its slope in `value`: the chance that nobody moves."""
            stays, pays = normal_cdf(cost_score(value, shock) - jnp.array([[0.0], [shock]]))
            return profit - pays + value * (stays - crowded.entry) + crowded.after_entry, stays - crowded.entry

        def search(_: ArrayMap, guess: Array) -> Array:
            def as_if_demand_stood_still(_: int, value: Array) -> Array:
                worth, slope = year(value)
                return value + (settings.discount * worth - value) / (1 - settings.discount * slope)

            def newton_step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
                value, _, steps = state
                worth, slope = year(value)
                change = jnp.linalg.solve(jnp.eye(len(value)) - ahead * slope, ahead @ worth - value)
                return value + change, jnp.abs(change / value).max(), steps + 1

            # Steps that need no linear solve come close. After that, the error is about the last step's square.
            start = (jax.lax.fori_loop(0, 6, as_if_demand_stood_still, guess), jnp.array(1.0), 0)
            return jax.lax.while_loop(lambda state: (state[1] > 1e-5) & (state[2] < 50), newton_step, start)[0]

        guess = jnp.maximum(crowded.value, profit)
        found = implicit_root(lambda value: ahead @ year(value)[0] / value - 1, guess, search, tolerance=_TOLERANCE)
        entry = may_enter * normal_cdf(cost_score(found.value, shock) - barrier)
        level = _Level(found.value, entry, crowded.after_entry + found.value * (entry - crowded.entry))
        return Solution(level, found.residual, found.converged & (found.value > 0).all())

    profits = (industry_profit(parameters, policy, settings) / np.arange(1, most + 1))[:, None] * grid.demand
    nobody = _Level(*jnp.zeros((3, len(ahead))))
    solution = backward_induction(one_firm_fewer, nobody, (profits, licensed(policy, most)))
    return solution._replace(value=Equilibrium(solution.value.value, grid))
