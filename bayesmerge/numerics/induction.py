"""Backward induction: over the years of a finite horizon, or over any states that are only ever left one way."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from bayesmerge.numerics.solution import Solution, verified


def backward_induction(earlier: Callable[[Any, Any], Any], terminal: Any, stages: Any) -> Solution:
    """Solve the last stage first, and each other from the one after it. The loop is compiled once, however long.

    Args:
        earlier: `earlier(later, stage)` gives a stage's result from the next stage's. It has the structure and the
            shapes of `terminal`. A stage that solves equations returns its solver's `Solution`, holding that result.
        terminal: What follows the last stage: an array, or any pytree of arrays.
        stages: How many there are, and `stage` is then an index from 0. Or a pytree of arrays with a row a stage, and
            `stage` is then that row.

    Returns:
        Every stage's result, stacked on a new first axis with the first stage first, and the largest residual. It has
        converged if every stage has and every number is finite.
    """

    def step(later: Any, stage: Any) -> tuple[Any, Solution]:
        result = earlier(later, stage)
        if not isinstance(result, Solution):
            result = Solution(result, jnp.zeros(()), jnp.array(True))
        return result.value, result

    rows = jnp.arange(stages) if isinstance(stages, int) else stages
    last = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), terminal)
    solved = jax.lax.scan(step, last, rows, reverse=True)[1]
    finite = jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(solved.value)]).all()
    return verified(solved.value, solved.residual, jnp.inf, solved.converged.all() & finite)
