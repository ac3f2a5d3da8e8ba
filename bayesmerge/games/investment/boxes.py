"""Where to put the grids. Small boxes around the path are the most accurate, and the safest.

Far from its path a small firm can face increasing returns to capital, where no polynomial fits its value.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.investment.equilibrium import TOLERANCE, solve_on
from bayesmerge.games.investment.industry import Industry
from bayesmerge.numerics.solution import Solution

_SCOUTING_RADIUS = 0.05
_LONGEST_MOVE = 0.6
_SETTLED = 1e-4
_MAX_MOVES = 100
_SMOOTHING_DEGREE = 3


class _Search(NamedTuple):
    trial: Array
    accepted: Array
    agility: Array
    step: Array
    settled: Array
    moves: Array


def solve(industry: Industry, level: int = 3, radius: float = 0.1, start: Array | None = None) -> Solution:
    """The `Equilibrium` on boxes of `radius` in log capital around its own path.

    `start` is a guess of that path, as the boxes' centres (years - 1, firms). It only saves time.
    """
    centre = find_centres(industry, idle_path(industry) if start is None else start)
    return solve_on(industry, level, centre, jnp.full(centre.shape, radius, float))


@jax.jit
def idle_path(industry: Industry) -> Array:
    """Log capital (years - 1, firms) if nobody invests."""
    years = jnp.arange(1, industry.years)[:, None]
    return jnp.log(industry.capital) + years * jnp.log1p(-industry.technology.depreciation)


@jax.jit
def find_centres(industry: Industry, start: Array) -> Array:
    """Log capital (years - 1, firms) close to the equilibrium path. Not differentiable.

    If `start` is too far off, it continues from a prohibitive adjustment cost, at which nobody invests, to the true
    one: `agility` is the true cost over the current one, and its step shrinks whenever the path outruns the boxes.
    The coarsest grid does this search, since it is cheap and its quadratics extrapolate safely.
    """
    industry, start = jax.lax.stop_gradient((industry, start))
    technology, radius = industry.technology, jnp.full(start.shape, _SCOUTING_RADIUS, float)

    def move(search: _Search) -> _Search:
        agility = jnp.minimum(search.agility + search.step, 1.0)
        stiffer = industry._replace(technology=technology._replace(adjustment=technology.adjustment / agility))
        found = solve_on(stiffer, 1, search.trial, radius)
        path = jnp.log(found.value.capital.T[1:])
        distance = jnp.max(jnp.abs(path - search.trial))
        near = (found.residual <= TOLERANCE) & (distance < _LONGEST_MOVE)
        accepted = jnp.where(near, path, search.accepted)
        step = (agility - search.agility) * jnp.where(near, 2.0, 0.25)
        settled = near & (agility == 1) & (distance < _SETTLED)
        return _Search(accepted, accepted, jnp.where(near, agility, search.agility), step, settled, search.moves + 1)

    first = _Search(start, idle_path(industry), jnp.array(0.0), jnp.array(1.0), jnp.array(False), jnp.array(0))
    scouted = jax.lax.while_loop(lambda search: ~search.settled & (search.moves < _MAX_MOVES), move, first).accepted
    # The coarsest grid has no cross terms, so its firms do not invest to deter their rivals. The next one has them.
    return jnp.log(solve_on(industry, 2, scouted, radius).value.capital.T[1:])


@partial(jax.jit, static_argnames="radius")
def covering(capital: Array, radius: float) -> tuple[Array, Array]:
    """Centres and radii (years - 1, firms) around a smoothed observed path (firms, years).

    Beyond `radius`, each box has room for the path's scatter, and for a predicted growth that is off by half.
    """
    observed = jnp.log(capital).T
    time = np.vander(np.linspace(-1, 1, len(observed)), _SMOOTHING_DEGREE + 1)
    smooth = jnp.dot(time @ np.linalg.pinv(time), observed)
    return smooth[1:], radius + jnp.abs(observed - smooth).max(axis=0) + jnp.abs(jnp.diff(smooth, axis=0)) / 2
