"""A panel drawn from the equilibrium."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
from jax import Array

from bayesmerge.errors import SolveError
from bayesmerge.games import Game, Parameters
from bayesmerge.games.counts.data import CountsData
from bayesmerge.games.counts.model import history_site
from bayesmerge.games.counts.policies import CountsPolicy


def simulate(
    game: Game, parameters: Parameters, data: CountsData, policy: CountsPolicy, rng: np.random.Generator
) -> pd.DataFrame:
    """The same markets and years, with new sizes and firms. A row that follows no other keeps its size."""
    steps = rng.normal(parameters["growth"], parameters["volatility"], data.follows.shape) / 100 / data.size_step
    log_size = data.log_size.copy()
    for row in range(1, log_size.shape[1]):
        moved = log_size[:, row - 1] + data.size_step * steps[:, row].round()
        log_size[:, row] = np.where(data.follows[:, row], moved, log_size[:, row])
    firms, converged = _firms(game, parameters, replace(data, log_size=log_size), policy, rng.integers(2**32))
    if not converged:
        raise SolveError("no equilibrium was found. Raise grid_points, or move the values towards the study's own.")

    market = np.nonzero(data.present)[0]
    columns = {
        "market": market + 1,
        "year": data.year[data.present],
        "firms": np.asarray(firms)[data.present],
        "population": game.settings.population_unit * np.exp(log_size[data.present]),
    }
    for (name, levels), values in zip(data.covariates, data.covariate_values[market].T, strict=True):
        columns[name] = np.array(levels)[values.astype(int)] if levels else values
    return pd.DataFrame(columns)


@partial(jax.jit, static_argnums=0)
def _firms(
    game: Game, parameters: Parameters, data: CountsData, policy: CountsPolicy, seed: int
) -> tuple[Array, Array]:
    evidence = game.observe(parameters, data, policy)
    return evidence.sites[history_site(game.settings)].distribution.sample(jax.random.key(seed)), evidence.converged
