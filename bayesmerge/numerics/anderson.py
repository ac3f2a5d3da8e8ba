"""Anderson acceleration, for fixed points too large for Newton's method."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.numerics.implicit import ArrayMap, implicit_root
from bayesmerge.numerics.solution import Solution


class _History(NamedTuple):
    point: Array
    error: Array
    point_changes: Array
    error_changes: Array
    steps: Array


def anderson_search(
    equations: ArrayMap,
    guess: Array,
    *,
    tolerance: float | Array = 1e-9,
    max_steps: int = 200,
    memory: int = 10,
    mixing: float = 0.7,
) -> Array:
    """The last iterate towards a root of `equations(x) = update(x) - x`: unverified and not differentiable."""

    def flat_error(point: Array) -> Array:
        return equations(point.reshape(guess.shape)).ravel()

    def unfinished(history: _History) -> Array:
        return (jnp.max(jnp.abs(history.error)) > tolerance) & (history.steps < max_steps)

    def step(history: _History) -> _History:
        point, error, point_changes, error_changes, steps = history
        gram = error_changes @ error_changes.T
        # A ridge relative to each diagonal entry keeps the small, recent changes from being swamped by old ones.
        ridge = jnp.diag(1e-10 * jnp.diag(gram) + 1e-300)
        weights = jnp.linalg.solve(gram + ridge, error_changes @ error)
        moved = point + mixing * error - weights @ (point_changes + mixing * error_changes)
        # The first pass only evaluates the guess, so that the equations are compiled once.
        first = steps == 0
        moved = jnp.where(first, point, moved)
        moved_error = flat_error(moved)
        slot = steps % memory
        return _History(
            moved,
            moved_error,
            point_changes.at[slot].set(moved - point),
            error_changes.at[slot].set(jnp.where(first, 0.0, moved_error - error)),
            steps + 1,
        )

    empty = jnp.zeros((memory, guess.size))
    start = _History(guess.ravel(), jnp.full(guess.size, 1e100), empty, empty, jnp.array(0))
    return jax.lax.while_loop(unfinished, step, start).point.reshape(guess.shape)


def anderson_linear_solve(apply: ArrayMap, target: Array, *, max_steps: int = 500, memory: int = 20) -> Array:
    """Solve `apply(x) = target` where `apply` is the Jacobian of `update(x) - x`, or its transpose."""
    tolerance = 1e-9 * jnp.max(jnp.abs(target))
    return anderson_search(
        lambda x: apply(x) - target, -target, tolerance=tolerance, max_steps=max_steps, memory=memory, mixing=1.0
    )


def fixed_point(
    update: ArrayMap, guess: Array, *, tolerance: float = 1e-9, max_steps: int = 200, mixing: float = 0.7
) -> Solution:
    """Solve `update(x) = x` without forming a Jacobian."""
    search = partial(anderson_search, tolerance=tolerance, max_steps=max_steps, mixing=mixing)
    return implicit_root(
        lambda x: update(x) - x, guess, search, tolerance=tolerance, linear_solver=anderson_linear_solve
    )
