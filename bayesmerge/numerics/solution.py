"""The one result type of every solver."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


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
