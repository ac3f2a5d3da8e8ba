"""Newton's method with a step cap and backtracking."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.numerics.implicit import ArrayMap, LinearSolver, dense_solve, implicit_root
from bayesmerge.numerics.solution import Solution

_SHORTEST_STEP = 2.0**-10


def newton_search(
    equations: ArrayMap,
    guess: Array,
    *,
    tolerance: float = 1e-10,
    max_steps: int = 50,
    step_cap: float = jnp.inf,
    linear_solver: LinearSolver = dense_solve,
) -> Array:
    """The last Newton iterate: unverified and not differentiable, for use inside `implicit_root`."""

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, error, steps = state
        return (jnp.max(jnp.abs(error)) > tolerance) & (steps < max_steps)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, error, steps = state
        direction = -linear_solver(jax.linearize(equations, point)[1], error)
        direction *= jnp.minimum(1.0, step_cap / jnp.max(jnp.abs(direction)))

        def no_better(trial: tuple[Array, Array]) -> Array:
            length, trial_error = trial
            return ~(jnp.sum(trial_error**2) < jnp.sum(error**2)) & (length > _SHORTEST_STEP)

        def halve(trial: tuple[Array, Array]) -> tuple[Array, Array]:
            length = trial[0] / 2
            return length, equations(point + length * direction)

        length, error = jax.lax.while_loop(no_better, halve, (jnp.array(2.0), jnp.full_like(error, jnp.inf)))
        return point + length * direction, error, steps + 1

    return jax.lax.while_loop(unfinished, step, (guess, equations(guess), jnp.array(0)))[0]


def newton(
    equations: ArrayMap,
    guess: Array,
    *,
    tolerance: float = 1e-10,
    max_steps: int = 50,
    step_cap: float = jnp.inf,
    linear_solver: LinearSolver = dense_solve,
) -> Solution:
    """Solve `equations(x) = 0`. No step moves any unknown by more than `step_cap`."""
    search = partial(
        newton_search, tolerance=tolerance, max_steps=max_steps, step_cap=step_cap, linear_solver=linear_solver
    )
    return implicit_root(equations, guess, search, tolerance=tolerance, linear_solver=linear_solver)
