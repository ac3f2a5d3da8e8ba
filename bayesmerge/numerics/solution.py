"""The one result type of every solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

SAME_ROOT = 1e-4
"""Solutions count as one when no array differs by more than this share of its largest entry (or of 1)."""


class Solution(NamedTuple):
    """What a solve found, and whether to believe it.

    Attributes:
        value: The solution, any pytree of arrays.
        residual: The largest absolute error in the equations that define it.
        converged: Whether the residual is within the solver's tolerance. False for NaN.
    """

    value: Any
    residual: Array
    converged: Array


def verified(value: Any, residual: ArrayLike, tolerance: float, valid: ArrayLike = True) -> Solution:
    """Judge `value` by its residual and any further condition; a failed value has NaN derivatives."""
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(residual)))
    converged = (size <= tolerance) & valid
    return Solution(jax.tree.map(lambda leaf: differentiable_if(converged, leaf), value), size, converged)


def same_shape(first: Any, second: Any) -> bool:
    """Whether two pytrees have one structure, and arrays of the same shapes."""
    (ours, structure), (theirs, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return structure == other and list(map(np.shape, ours)) == list(map(np.shape, theirs))  # type: ignore[operator]


def same_root(first: Any, second: Any) -> bool:
    """Whether the values of two solutions are one equilibrium."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(
        np.allclose(a, b, rtol=0, atol=SAME_ROOT * np.abs(np.asarray(a, float)).max(initial=1)) for a, b in pairs
    )


@jax.custom_jvp
def differentiable_if(condition: Array, value: Array) -> Array:
    """Return `value` unchanged, with NaN derivatives unless `condition` holds."""
    return value


@differentiable_if.defjvp
def _differentiable_if_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    condition, value = primals
    if not jnp.issubdtype(jnp.result_type(value), jnp.inexact):
        return value, tangents[1]
    return value, tangents[1] * jnp.where(condition, 1.0, jnp.nan)
