"""The Markov-perfect equilibrium: each firm's log-odds of being active (states, firms).

An active firm i earns  fixed_effect_i + size_effect * size - competition * ln(1 + active rivals)
- entry_cost * (inactive last year),  an inactive one nothing, and each choice carries a mean-zero logit shock.

Best replies to exactly valued strategies choose the equilibrium. Near an anchor, log-odds and values move together
instead, which needs no linear solve.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.entry.chain import Chain
from bayesmerge.games.entry.data import EntryData, activity_patterns
from bayesmerge.games.entry.market_types import type_effects
from bayesmerge.games.entry.policies import EntryPolicy
from bayesmerge.games.entry.settings import EntrySettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.anderson import anderson_linear_solve, anderson_search
from bayesmerge.numerics.implicit import ArrayMap, implicit_root
from bayesmerge.numerics.solution import Solution

_TOLERANCE = 1e-9
_CHORD_STEPS = 20
_CHORD_UNKNOWNS = 700  # Beyond, multiplying by the inverse Jacobian costs more than the steps that it saves.


class Anchor(NamedTuple):
    """An equilibrium to start from."""

    point: Array  # (2, states, firms): log-odds and values
    inverse: Array | None  # Of minus the Jacobian of `step(point) - point` there, in a small game.
    residual: Array


class Payoffs(NamedTuple):
    """The game at given parameters, under a policy."""

    alone: Array  # (states, firms): an active firm's profit without rivals
    crowding: Array  # (patterns,): what each active firm loses to rivals
    allowed: Array  # (firms,)
    size_transition: Array
    discount: float

    @classmethod
    def of(cls, parameters: Parameters, data: EntryData, policy: EntryPolicy, settings: EntrySettings) -> "Payoffs":
        patterns, types = activity_patterns(data.firms), settings.market_types
        sizes = np.arange(1, len(data.size_transition) + 1)
        market = type_effects(parameters, types)[:, None] + parameters["size_effect"] * sizes
        own = jnp.stack([parameters[f"fixed_effect_{firm + 1}"] for firm in range(data.firms)])
        entry = parameters["entry_cost"] * (1 - policy.entry_subsidy) * (1 - patterns)
        return cls(
            (market.reshape(-1, 1, 1) + own - entry).reshape(-1, data.firms),
            parameters["competition"] * np.log(np.maximum(patterns.sum(axis=1), 1)),
            jnp.arange(1, data.firms + 1) != policy.removed_firm,
            jnp.asarray(data.size_transition),
            settings.discount,
        )

    def active(self, log_odds: Array) -> Array:
        """The chance of being active (states, firms)."""
        return jax.nn.sigmoid(log_odds) * self.allowed

    def chain(self, log_odds: Array) -> Chain:
        return Chain.of(self.active(log_odds), self.size_transition)

    def choice_values(self, log_odds: Array, values: Array) -> tuple[Array, Array]:
        """Of staying out and of being active, before the shocks, when rivals play `log_odds`."""
        chain, firms = self.chain(log_odds), np.arange(len(self.allowed))
        pattern = np.arange(2 ** len(firms))[:, None]
        # A firm's own bit is forced, so the mean over every firm's choice is one over its rivals'.
        without, within = pattern & ~(1 << firms), pattern | 1 << firms
        ahead = self.discount * chain.over_sizes(values)
        table = jnp.concatenate([ahead[:, without, firms], ahead[:, within, firms] - self.crowding[within]], -1)
        out, active = jnp.split(chain.over_choices(table), 2, axis=1)
        return out, active + self.alone

    def flows(self, log_odds: Array) -> Array:
        """Each firm's expected profit this year, with the gain from its shocks (states, firms)."""
        profit = self.choice_values(log_odds, jnp.zeros_like(log_odds))[1]
        return self.active(log_odds) * (profit - log_odds) + self.allowed * jax.nn.softplus(log_odds)

    def step(self, point: Array) -> Array:
        """One Bellman step of every firm."""
        out, active = self.choice_values(*point)
        return jnp.stack([active - out, self.allowed * jnp.logaddexp(out, active)])


def incumbency(data: EntryData, types: int = 1) -> np.ndarray:
    """Who was active last year in each state (states, firms)."""
    return np.tile(activity_patterns(data.firms), (types * len(data.size_transition), 1))


def cold_start(data: EntryData, settings: EntrySettings) -> np.ndarray:
    """Log-odds at which every firm is likely to stay as it is."""
    return 4.0 * incumbency(data, settings.market_types) - 2.0


def solve(payoffs: Payoffs, start: Anchor | Array | np.ndarray) -> Solution:
    """The log-odds and values together, from an anchor or from any log-odds."""
    anchored = isinstance(start, Anchor)
    point, inverse = start[:2] if isinstance(start, Anchor) else (jnp.stack([start, start]), None)
    steps = _CHORD_STEPS if inverse is not None else 100 + int(5 / (1 - payoffs.discount))

    def equations(point: Array) -> Array:
        change = payoffs.step(point) - point
        return change if inverse is None else (inverse @ change.ravel()).reshape(point.shape)

    def search(_: ArrayMap, guess: Array) -> Array:
        """Quick steps that take long have left the anchor's neighbourhood. Best replies then choose the equilibrium."""

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            far, _, _ = state
            near = jax.lax.cond(far, lambda: _best_replies(payoffs, guess[0]), lambda: guess)
            limit: Any = jnp.where(far, 500, steps)
            found = anderson_search(equations, near, tolerance=_TOLERANCE / 2, max_steps=limit, mixing=1.0)
            return jnp.array(True), found, far | (jnp.abs(equations(found)).max() <= _TOLERANCE)

        return jax.lax.while_loop(lambda state: ~state[2], attempt, (jnp.array(not anchored), guess, jnp.array(False)))[
            1
        ]

    return implicit_root(equations, point, search, tolerance=_TOLERANCE, linear_solver=anderson_linear_solve)


@partial(jax.jit, static_argnames="settings")
def anchor(
    parameters: Parameters, data: EntryData, policy: EntryPolicy, settings: EntrySettings, start: Array
) -> Anchor:
    """Where best replies lead from the log-odds `start`. A solve from here finishes the search, and verifies it."""
    payoffs = Payoffs.of(parameters, data, policy, settings)
    point = _best_replies(payoffs, start)
    moved, slope = jax.linearize(payoffs.step, point)
    inverse = None
    if point.size <= _CHORD_UNKNOWNS:
        identity = jnp.eye(point.size)
        inverse = jnp.linalg.inv(
            identity - jax.vmap(slope)(identity.reshape(-1, *point.shape)).reshape(point.size, -1).T
        )
    return Anchor(point, inverse, jnp.abs(moved - point).max())


def _best_replies(payoffs: Payoffs, start: Array) -> Array:
    def valued(log_odds: Array) -> Array:
        return jnp.stack([log_odds, payoffs.chain(log_odds).present_value(payoffs.flows(log_odds), payoffs.discount)])

    def regret(log_odds: Array) -> Array:
        return payoffs.step(valued(log_odds))[0] - log_odds

    return valued(anderson_search(regret, jnp.asarray(start, float), tolerance=1e-6, max_steps=500, mixing=1.0))
