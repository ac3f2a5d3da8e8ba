"""The search for a fixed point: spells of damped iteration, each finished by Anderson acceleration.

Both kinds of step share one loop, since each further copy of the equations would add a second of compilation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.numerics.implicit import ArrayMap

TOLERANCE = 1e-8
FROM_ANCHOR, FROM_AFAR, NO_ROUND = 0, 1, 5
"""The round with which a search begins."""

# By round. With a Markov authority and slow entry, damping everything alike spirals however small the weight.
# Letting investment settle faster than values, as in backward induction, converges there.
_DAMPED_STEPS = (0, 40, 200, 400, 800)
_VALUE_WEIGHTS = (0.0, 0.5, 0.1, 0.1, 0.04)
_INVESTMENT_WEIGHTS = (0.0, 0.5, 0.7, 0.5, 0.3)
_ACCELERATED_STEPS, _MEMORY, _MIXING = 100, 10, 0.7


class _Iterate(NamedTuple):
    point: Array
    error: Array
    damped: Array
    """Where damped iteration has got to, from which the next round goes on."""
    moves: Array
    error_changes: Array
    gram: Array
    steps: Array


def find_root(equations: ArrayMap, guess: Array, is_investment: Array, first_round: Array) -> tuple[Array, Array]:
    """The last iterate and its largest error. Whenever acceleration stalls, a longer spell of damping follows."""

    def unfinished(state: tuple[Array, Array, Array, Array]) -> Array:
        _, error, _, number = state
        return ~(error <= TOLERANCE) & (number < NO_ROUND)

    def attempt(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, _, damped, number = state
        weight = jnp.where(is_investment, jnp.array(_INVESTMENT_WEIGHTS)[number], jnp.array(_VALUE_WEIGHTS)[number])
        last = _round(equations, damped, weight, jnp.array(_DAMPED_STEPS)[number])
        return last.point, jnp.max(jnp.abs(last.error)), last.damped, number + 1

    return jax.lax.while_loop(unfinished, attempt, (guess, jnp.array(jnp.inf), guess, first_round))[:2]


def _round(equations: ArrayMap, start: Array, weight: Array, damped_steps: Array) -> _Iterate:
    def unfinished(last: _Iterate) -> Array:
        far = (last.steps == 0) | (jnp.max(jnp.abs(last.error)) > TOLERANCE)
        return far & (last.steps < damped_steps + _ACCELERATED_STEPS)

    def step(last: _Iterate) -> _Iterate:
        ridge = jnp.diag(1e-10 * jnp.diag(last.gram) + 1e-300)
        mix = jnp.linalg.solve(last.gram + ridge, last.error_changes @ last.error)
        accelerated = last.steps > damped_steps
        # The first pass, whose error is zero, only evaluates the start.
        move = jnp.where(accelerated, _MIXING * last.error - mix @ last.moves, weight * last.error)
        point = last.point + move
        error = equations(point)

        slot, change = last.steps % _MEMORY, jnp.where(accelerated, error - last.error, 0.0)
        error_changes = last.error_changes.at[slot].set(change)
        products = error_changes @ change
        return _Iterate(
            point,
            error,
            jnp.where(accelerated, last.damped, point),
            last.moves.at[slot].set(accelerated * move + _MIXING * change),
            error_changes,
            last.gram.at[slot].set(products).at[:, slot].set(products),
            last.steps + 1,
        )

    empty, gram = jnp.zeros((_MEMORY, start.size)), jnp.zeros((_MEMORY, _MEMORY))
    return jax.lax.while_loop(unfinished, step, _Iterate(start, empty[0], start, empty, empty, gram, jnp.array(0)))
