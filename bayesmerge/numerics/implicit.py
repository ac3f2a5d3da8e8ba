"""The implicit derivative of a root, written once for every solver.

If F(x, p) = 0 then dx = -F_x^{-1} F_p dp. The search for x is never differentiated. The root and the linear solve
are both checked by their residuals, and a derivative through either failure is NaN, never a plausible number.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.numerics.solution import Solution, verified

ArrayMap = Callable[[Array], Array]
LinearSolver = Callable[[ArrayMap, Array], Array]
"""`solver(apply, b)` returns x with `apply(x) = b`. It is also called with the transposed map."""

LINEAR_TOLERANCE = 1e-6
"""The largest accepted residual of a derivative's linear solve, relative to its right-hand side."""


def dense_solve(apply: ArrayMap, target: Array) -> Array:
    """Form the matrix of a linear map and factor it: the choice up to a few hundred unknowns."""
    basis = jnp.eye(target.size).reshape(target.size, *target.shape)
    matrix = jax.vmap(apply)(basis).reshape(target.size, target.size).T
    return jnp.linalg.solve(matrix, target.ravel()).reshape(target.shape)


def implicit_root(
    equations: ArrayMap,
    guess: Array,
    search: Callable[[ArrayMap, Array], Array],
    *,
    tolerance: float,
    linear_solver: LinearSolver = dense_solve,
    adjoint_solver: LinearSolver | None = None,
) -> Solution:
    """Find a root with `search(equations, guess)`, verify it, and make it differentiable.

    Derivatives flow to every array that `equations` closes over. `search` may be any JAX code, loops included.
    An `adjoint_solver` takes the place of `linear_solver` for the transposed map alone, which a gradient needs.
    """

    def search_and_measure(function: ArrayMap, start: Array) -> tuple[Array, Array]:
        root = search(function, start)
        return root, jnp.max(jnp.abs(function(root)))

    def checked(solver: LinearSolver, apply: ArrayMap, target: Array) -> Array:
        answer = solver(apply, target)
        error = jnp.linalg.norm((apply(answer) - target).ravel())
        return jnp.where(error <= LINEAR_TOLERANCE * jnp.linalg.norm(target.ravel()), answer, jnp.nan)

    def tangent_solve(apply: ArrayMap, target: Array) -> Array:
        solvers = (partial(checked, solver) for solver in (linear_solver, adjoint_solver or linear_solver))
        return jax.lax.custom_linear_solve(apply, target, *solvers)

    start = jax.lax.stop_gradient(jnp.asarray(guess, float))
    root, residual = jax.lax.custom_root(equations, start, search_and_measure, tangent_solve, has_aux=True)
    return verified(root, residual, tolerance)
