"""The implicit derivative of an equilibrium and of the history that it implies, from one linearisation of the game.

`numerics.implicit` would compile the game four times over for this, and form a Jacobian at every gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.numerics.implicit import LINEAR_TOLERANCE, ArrayMap

Equations = Callable[[Any, Array], tuple[Array, Any]]
"""`equations(primitives, unknowns)` gives their errors, and whatever else it computes on the way."""

_AIM = 1e-8


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def at_root(
    equations: Equations, memory: int, primitives: Any, root: Array, rough_inverse: jax.tree_util.Partial
) -> tuple[Array, Array, Any]:
    """The root, and the two results of `equations` there, all moving with the primitives as the root does.

    `rough_inverse` is a linear map near the inverse of the Jacobian, and `memory` how many directions a linear solve
    keeps. A derivative whose linear solve fails is NaN.
    """
    return root, *equations(primitives, root)


@at_root.defjvp
def _at_root_jvp(equations: Equations, memory: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    primitives, _, rough_inverse = primals
    root = at_root(equations, memory, *primals)[0]  # Through this call, second derivatives are right too.
    (errors, results), linear = jax.linearize(equations, primitives, root)
    unmoved = jax.tree.map(jnp.zeros_like, primitives)

    def transposed_inverse(vector: Array) -> Array:
        return jax.linear_transpose(rough_inverse, vector)(vector)[0]

    change = jax.lax.custom_linear_solve(
        lambda direction: linear(unmoved, direction)[0],
        -linear(tangents[0], jnp.zeros_like(root))[0],
        partial(_conjugate_residuals, rough_inverse, memory),
        partial(_conjugate_residuals, transposed_inverse, memory),
    )
    return (root, errors, results), (change, jnp.zeros_like(errors), linear(tangents[0], change)[1])


def _conjugate_residuals(rough_inverse: ArrayMap, memory: int, apply: ArrayMap, target: Array) -> Array:
    """Solve `apply(x) = target` by generalised conjugate residuals, which is exact once `memory` spans the space."""
    size = jnp.sum(target**2)

    def step(state: tuple) -> tuple:
        answer, residual, directions, images, steps = state
        direction = rough_inverse(residual.reshape(target.shape))
        image = apply(direction).ravel()
        overlap = images @ image
        direction, image = direction.ravel() - overlap @ directions, image - overlap @ images
        length = jnp.sqrt(image @ image)
        direction, image = direction / length, image / length
        weight, keep = image @ residual, partial(jax.lax.dynamic_update_index_in_dim, index=steps % memory, axis=0)
        answer, residual = answer + weight * direction, residual - weight * image
        return answer, residual, keep(directions, direction), keep(images, image), steps + 1

    def unfinished(state: tuple) -> Array:
        return (jnp.sum(state[1] ** 2) > _AIM**2 * size) & (state[-1] < 10 * memory)

    empty = jnp.zeros((memory, target.size))
    answer, residual, *_ = jax.lax.while_loop(unfinished, step, (empty[0], target.ravel(), empty, empty, jnp.array(0)))
    return jnp.where(jnp.sum(residual**2) <= LINEAR_TOLERANCE**2 * size, answer, jnp.nan).reshape(target.shape)
