"""Cheap calls of compiled code. For a solve of a millisecond, passing many small arrays costs as much as solving."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree's arrays end to end in one vector, with each one's shape and type."""

    vector: Any
    structure: Any = field(metadata={"static": True})
    layout: tuple[tuple[tuple[int, ...], Any], ...] = field(metadata={"static": True})

    def unpack(self) -> Any:
        """The pytree again: of NumPy arrays, unless it is being traced."""
        vector = self.vector if isinstance(self.vector, jax.core.Tracer) else np.asarray(self.vector)
        leaves, start = [], 0
        for shape, dtype in self.layout:
            leaves.append(vector[start : (start := start + prod(shape))].reshape(shape).astype(dtype))
        return jax.tree.unflatten(self.structure, leaves)


def pack(tree: Any) -> Packed:
    """Traced."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, tree))
    vector = jnp.concatenate([leaf.ravel().astype(float) for leaf in leaves])
    return Packed(vector, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))


def bound(function: Callable[..., Any], tree: Any, **compiler_options: Any) -> Callable[..., Any]:
    """`function(tree, ...)`, compiled once for each structure, with the tree flattened and copied only now."""
    leaves, structure = jax.tree.flatten(tree)
    return partial(_compiled(function, structure, **compiler_options), jax.device_put(leaves))


@lru_cache(maxsize=64)
def _compiled(function: Callable[..., Any], structure: Any, **compiler_options: Any) -> Callable[..., Any]:
    def call(leaves: list[Any], *arguments: Any) -> Any:
        return function(jax.tree.unflatten(structure, leaves), *arguments)

    call.__name__ = function.__name__  # JAX's logs name a program after it.
    return jax.jit(call, compiler_options=compiler_options or None)
