"""Expectations over who is active next, without the matrix of moves between states.

Firms choose independently, so a pattern's chance is that of its low bits times that of its high bits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bayesmerge.numerics.anderson import fixed_point
from bayesmerge.numerics.markov import present_value

_FEW_STATES = 160  # Up to here, factoring a matrix is quicker than iterating.


class Chain(NamedTuple):
    """How the state moves when each firm is active with given chances. A block is a market type and a size."""

    low: Array  # (blocks, patterns, patterns of the first firms)
    high: Array  # (blocks, patterns, patterns of the others)
    size_transition: Array  # (sizes, sizes)

    @classmethod
    def of(cls, active: Array, size_transition: Array) -> "Chain":
        """`active` is (states, firms)."""
        firms = active.shape[1]
        active, split = active.reshape(-1, 2**firms, firms), max(min(firms, 4), firms - firms // 3)
        return cls(_pattern_chances(active[..., :split]), _pattern_chances(active[..., split:]), size_transition)

    def over_choices(self, table: Array) -> Array:
        """The mean, from each state, of `table` (blocks, patterns, columns) at this year's pattern."""
        blocks, patterns, columns = table.shape
        by_low = table.reshape(blocks, self.high.shape[-1], -1, columns).swapaxes(1, 2)
        partial = (self.low @ by_low.reshape(blocks, self.low.shape[-1], -1)).reshape(blocks, patterns, -1, columns)
        return (self.high[..., None] * partial).sum(axis=2).reshape(-1, columns)

    def over_sizes(self, values: Array) -> Array:
        """The mean of `values` (states, columns) over next year's size, as a table for `over_choices`."""
        by_size = values.reshape(-1, len(self.size_transition), self.low.shape[1] * values.shape[1])
        return (self.size_transition @ by_size).reshape(*self.low.shape[:2], -1)

    def ahead(self, values: Array) -> Array:
        """The mean of `values` (states, columns) next year."""
        return self.over_choices(self.over_sizes(values))

    def present_value(self, flow: Array, discount: float) -> Array:
        """Of `flow` (states, columns), this year's included; NaN if it is not found."""
        if len(flow) <= _FEW_STATES:
            return present_value(self.ahead(jnp.eye(len(flow))), flow, discount)
        found = fixed_point(lambda value: flow + discount * self.ahead(value), flow, max_steps=3000, mixing=1.0)
        return jnp.where(found.converged, found.value, jnp.nan)


def _pattern_chances(active: Array) -> Array:
    chances = jnp.ones((*active.shape[:-1], 1))
    for firm in range(active.shape[-1]):
        chances = jnp.concatenate([chances * (1 - active[..., firm, None]), chances * active[..., firm, None]], -1)
    return chances
