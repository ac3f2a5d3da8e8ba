"""The authors' tables of estimates and of their ratios, from a maximum of the likelihood found afresh."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize

from bayesmerge.games import Game, Parameters
from bayesmerge.games.counts.data import CountsData
from bayesmerge.games.counts.policies import CountsPolicy


def cells(game: Game, data: CountsData) -> dict[tuple[str, str], float]:
    """The search starts from round numbers, so that the study's values, which are the published ones, play no part."""
    positive = {parameter.name: parameter.lower == 0 for parameter in game.parameters(data) if parameter.used}
    logged = np.array(list(positive.values()))

    def values(point: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(positive, np.where(logged, np.exp(point), point), strict=True))

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = jax.device_get(_log_likelihood(game, values(point), data))
        gradient = np.array([slopes[name] for name in positive]) * np.where(logged, np.exp(point), 1)
        return (-value, -gradient) if np.isfinite(gradient).all() else (np.inf, np.zeros_like(point))

    result = minimize(objective, np.zeros(len(positive)), jac=True, method="BFGS", options={"gtol": 1e-3})
    if not np.abs(result.jac).max() < 0.1 or not np.isfinite(result.fun):
        return {}
    found = {name: float(value) for name, value in values(result.x).items()}
    ratios = {
        f"profit_{n + 1} / profit_{n}": found[f"profit_{n + 1}"] / found[f"profit_{n}"]
        for n in (1, 2, 3)
        if f"profit_{n + 1}" in found
    }
    ratios["thousands of people to cover a monopolist's fixed cost"] = (
        game.settings.population_unit / 1000 / found["profit_1"]
    )
    estimates = found | {"log-likelihood": -float(result.fun)}
    tables = {"estimates": estimates, "ratios": ratios}
    return {(table, cell): value for table, column in tables.items() for cell, value in column.items()}


@partial(jax.jit, static_argnums=0)
@partial(jax.value_and_grad, argnums=1)
def _log_likelihood(game: Game, parameters: Parameters, data: CountsData) -> Array:
    terms = game.observe(parameters, data, CountsPolicy()).pointwise()
    return jnp.concatenate(list(terms.values())).sum()
