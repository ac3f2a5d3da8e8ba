"""A solve outside any trace: the search along the path, refined on Smolyak grids where the study has them."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from bayesmerge.games.investment.equilibrium import Equilibrium, solve_on
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.path.primitives import Keyed, primitives
from bayesmerge.games.investment.path.search import REMEMBERED, Outcome, box_centres, search
from bayesmerge.numerics.solution import Solution

_RECENTRINGS = 3


def solve(industry: Industry, settings: Any, grid: bool, start: Any = None) -> Solution:
    """The `Equilibrium`, from the present industry or from the capital `start` (firms, years).

    If the grid fails, as it can where a firm is close to zero output, the solution along the path stands.
    """
    game = primitives(industry)
    found = search(game, settings.firms_may_quit, None if start is None else np.log(start).T)
    if grid and not (centres := box_centres(game) if found.cause and start is None else found).cause:
        path = centres.path
        for _ in range(_RECENTRINGS):
            refined = refine(industry, settings.grid_level, settings.box_radius, path)
            if refined.converged:
                return refined
            if not np.isfinite(path := np.log(refined.value.capital).T).all():
                break
    along = _along(found)
    return along._replace(value=Equilibrium(None, along.value))


def refine(industry: Industry, level: int, radius: float, path: np.ndarray) -> Solution:
    """The `Equilibrium` on boxes around `path`, in log capital (years, firms)."""
    return solve_on(industry, level, path[1:], np.full(path[1:].shape, radius))


def capital_path(industry: Industry, settings: Any, grid: bool) -> Solution:
    """The capital (firms, years) of `solve`, which unlike its values is small enough to remember."""
    game = primitives(industry)
    return _refined(Keyed(game.key, industry), settings) if grid else _along(search(game, settings.firms_may_quit))


@lru_cache(REMEMBERED)
def _refined(keyed: Keyed, settings: Any) -> Solution:
    solution = solve(keyed.value, settings, grid=True)
    return jax.tree.map(np.array, solution._replace(value=solution.value.capital))


def _along(found: Outcome) -> Solution:
    residual: Any = np.float64(found.residual)
    converged: Any = np.bool_(not found.cause)
    return Solution(np.exp(found.path.T), residual, converged)
