"""The Markov-perfect equilibrium, as a fixed point in each firm's log-odds of being active (states, firms).

An active firm i earns  fixed_effect_i + size_effect * size - competition * ln(1 + active rivals)
- entry_cost * (inactive last year),  an inactive one nothing, and each choice carries a mean-zero logit shock.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.entry.data import EntryData, activity_patterns
from bayesmerge.games.entry.policies import EntryPolicy
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.anderson import fixed_point
from bayesmerge.numerics.markov import is_stochastic, present_value
from bayesmerge.numerics.solution import Solution


class Play(NamedTuple):
    """What follows when every firm plays given log-odds."""

    active: Array  # (states, firms): the probability of being active
    patterns: Array  # (states, patterns): the distribution of who is active
    transition: Array  # (states, states)
    values: Array  # (states, firms)
    best_reply: Array  # (states, firms): the log-odds that are best against this play


def incumbency(data: EntryData) -> np.ndarray:
    """Who was active last year in each state (states, firms)."""
    return np.tile(activity_patterns(data.firms), (len(data.size_transition), 1))


def play(log_odds: Array, parameters: Parameters, data: EntryData, policy: EntryPolicy, discount: float) -> Play:
    """Value a strategy profile exactly, and reply to it."""
    firms, patterns = data.firms, activity_patterns(data.firms)
    size = np.repeat(np.arange(len(data.size_transition)), len(patterns))
    allowed = jnp.arange(1, firms + 1) != policy.removed_firm
    active = jax.nn.sigmoid(log_odds) * allowed
    chosen = jnp.where(patterns, active[:, None], 1 - active[:, None])  # (states, patterns, firms)
    # Products of the others, not the joint probability divided by one's own, which can be zero.
    rivals = jnp.stack([_product(jnp.delete(chosen, firm, axis=-1)) for firm in range(firms)], -1)
    joint = rivals[..., 0] * chosen[..., 0]
    next_size = jnp.asarray(data.size_transition)[size]
    transition = (next_size[:, :, None] * joint[:, None]).reshape(len(size), len(size))

    crowding = (rivals * patterns * np.log(np.maximum(patterns.sum(1, keepdims=True), 1))).sum(1)
    profit = (
        jnp.stack([parameters[f"fixed_effect_{firm + 1}"] for firm in range(firms)])
        + parameters["size_effect"] * (size[:, None] + 1)
        - parameters["competition"] * crowding
        - parameters["entry_cost"] * (1 - policy.entry_subsidy) * (1 - incumbency(data))
    )
    shock_gain = allowed * jax.nn.softplus(log_odds) - active * log_odds
    values = present_value(transition, active * profit + shock_gain, discount)
    ahead = jnp.einsum("st,tpf->spf", next_size, values.reshape(-1, len(patterns), firms))
    best_reply = profit + discount * (rivals * (2 * patterns - 1) * ahead).sum(1)
    return Play(active, joint, transition, values, best_reply)


def solve(
    parameters: Parameters, data: EntryData, policy: EntryPolicy, discount: float, start: Array | None
) -> Solution:
    """Iterate on best replies. The cold start has every firm likely to stay as it is."""
    guess = jnp.asarray(4.0 * incumbency(data) - 2.0) if start is None else start
    solution = fixed_point(
        lambda log_odds: play(log_odds, parameters, data, policy, discount).best_reply, guess, max_steps=500, mixing=1.0
    )
    transition = play(solution.value, parameters, data, policy, discount).transition
    return solution._replace(converged=solution.converged & is_stochastic(transition))


def _product(factors: Array) -> Array:
    result = jnp.ones(factors.shape[:-1])
    for index in range(factors.shape[-1]):
        result *= factors[..., index]
    return result
