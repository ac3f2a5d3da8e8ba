"""Where to put the grids. Small boxes around the path are the most accurate, and the safest.

Far from its path a small firm can face increasing returns to capital, where no polynomial fits its value.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.investment.equilibrium import TOLERANCE, solve_on
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.path.traced import held_path
from bayesmerge.numerics.solution import Solution, verified

_SMOOTHING_DEGREE = 3


def solve(industry: Industry, level: int = 3, radius: float = 0.1, start: Array | None = None) -> Solution:
    """The `Equilibrium` on boxes of `radius` in log capital around the path on which every firm stays. Traced.

    `start` is a guess of that path, as the boxes' centres (years - 1, firms).
    """
    centre = held_path(industry, start)
    found = solve_on(industry, level, centre.value, jnp.full(centre.value.shape, radius, float))
    return verified(found.value, found.residual, TOLERANCE, found.converged & centre.converged)


@partial(jax.jit, static_argnames="radius")
def covering(capital: Array, radius: float) -> tuple[Array, Array]:
    """Centres and radii (years - 1, firms) around a smoothed observed path (firms, years).

    Beyond `radius`, each box has room for the path's scatter, and for a predicted growth that is off by half.
    """
    observed = jnp.log(capital).T
    time = np.vander(np.linspace(-1, 1, len(observed)), _SMOOTHING_DEGREE + 1)
    smooth = jnp.dot(time @ np.linalg.pinv(time), observed)
    return smooth[1:], radius + jnp.abs(observed - smooth).max(axis=0) + jnp.abs(jnp.diff(smooth, axis=0)) / 2
