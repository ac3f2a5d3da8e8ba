"""Checks of any game against itself, for its author's own tests: `check_game(bayesmerge.load("my_study"))`.

Each works at the study's point values, returns the numbers that it compared, and raises `AssertionError` with the
likely cause if they disagree.
"""

import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import stats

from bayesmerge.errors import InputError, InputWarning
from bayesmerge.games.protocol import Game, Parameters
from bayesmerge.study import Study
from bayesmerge.tables.reading import read_table

__all__ = ["check_deviation", "check_game", "check_gradient", "check_simulation"]

_FALSE_ALARM = 1e-4  # About the chance that a sound game fails one test of its simulations.
_CURVATURE_TABLES = 10


def check_game(study: Study, *, replications: int = 40, seed: int = 0) -> dict[str, pd.DataFrame]:
    """Run all three checks."""
    return {
        "deviation": check_deviation(study),
        "gradient": check_gradient(study),
        "simulation": check_simulation(study, replications=replications, seed=seed),
    }


def check_deviation(study: Study, *, tolerance: float = 1e-6) -> pd.DataFrame:
    """Under every policy, `solve` converges, and `deviation_gain` is within `tolerance` of zero."""
    solved = {name: study.solve(name) for name in study.policies}
    rows = {name: (one.residual, one.deviation_gain() if one.converged else np.nan) for name, one in solved.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["residual", "gain"]).rename_axis("policy")
    _require(table["gain"].notna(), table, "`solve` did not converge, or `deviation_gain` gave NaN, under")
    _require(table["gain"].abs() <= tolerance, table, "`solve` and `deviation_gain` describe different games under")
    return table


def check_gradient(study: Study, *, tolerance: float = 1e-3) -> pd.DataFrame:
    """The log-likelihood's gradient is within a relative `tolerance` of its central differences."""
    density, rows = _Density(study, study.data), {}
    height, gradient = density.at({})
    for name in density.free:
        step = density.step(name)
        ahead, behind = (density.at({name: side * step})[0] for side in (1, -1))
        # A slope near zero is judged against the curvature, since the solver's tolerance is in both heights.
        scale = max(abs(gradient[name]), abs(ahead + behind - 2 * height) ** 0.5 / abs(step), 1e-3)
        difference = (ahead - behind) / (2 * step)
        rows[name] = (gradient[name], difference, abs(gradient[name] - difference) / scale)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["gradient", "difference", "relative_gap"])
    advice = "Look for stop_gradient, a NaN in the unused branch of a `where`, or a solver that stops early."
    _require(table["relative_gap"] <= tolerance, table, "The gradient differs from finite differences for", advice)
    return table.rename_axis("parameter")


def check_simulation(study: Study, *, replications: int = 40, seed: int = 0) -> pd.DataFrame:
    """`simulate` draws from the distribution that `observe` gives.

    If it does, the log-likelihood's slope at the true values has mean zero over simulated tables, and a variance equal
    to its curvature. More replications, or a larger table, find smaller faults.
    """
    if replications < _CURVATURE_TABLES:
        raise InputError(f"replications is {replications}. Give at least {_CURVATURE_TABLES}.")
    game, slopes, curvatures = study.game, [], []
    for number, own_seed in enumerate(np.random.SeedSequence(seed).generate_state(replications)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            simulated = read_table(study.simulate(int(own_seed)), game.tables["main"])
            density = _Density(study, game.prepare({**study._resolved.tables, "main": simulated}))
        slopes.append(slope := density.at({})[1])
        if number < _CURVATURE_TABLES:
            steps = {name: density.step(name) for name in density.free}
            curvatures.append({n: (slope[n] - density.at({n: step})[1][n]) / step for n, step in steps.items()})
    score, curvature = pd.DataFrame(slopes), pd.DataFrame(curvatures)
    z = score.mean(skipna=False) / score.sem()
    table = pd.DataFrame({"mean_slope_z": z, "variance_over_curvature": score.var() / curvature.mean()})
    table = table[(score != 0).any()].rename_axis("parameter")  # The data may say nothing of a parameter.

    tail, freedom = _FALSE_ALARM / 2 / max(len(table), 1), replications - 1
    advice = "Compare the timing, the first state and the shocks of the two methods."
    centred = table["mean_slope_z"].abs() <= stats.t.isf(tail, freedom)
    _require(centred, table, "Tables from `simulate` do not centre the likelihood of `observe` on", advice)
    # Slopes have heavier tails than a normal's, and the curvature has noise of its own.
    slack = 1.25 * (1 + 3 * curvature.sem() / curvature.mean().abs())[table.index]
    low, high = stats.chi2.ppf([tail, 1 - tail], freedom) / freedom
    spread = table["variance_over_curvature"].between(low / slack, high * slack)
    _require(spread, table, "Tables from `simulate` vary more, or less, than `observe` implies for", advice)
    return table


class _Density:
    """The log-likelihood of one table, with every solve anchored at the point values."""

    def __init__(self, study: Study, data: Any) -> None:
        resolved = study._resolved
        self.game, self.data, self.values, self.policy = study.game, data, resolved.values, resolved.observed.policy
        self.free = resolved.free or tuple(self.values)
        self.anchor = self.game.likelihood_anchor(self.values, data, self.policy)

    def step(self, name: str) -> float:
        return 1e-4 * max(abs(self.values[name]), 0.1)

    def at(self, moves: dict[str, float]) -> tuple[float, dict[str, float]]:
        free = {name: self.values[name] + moves.get(name, 0.0) for name in self.free}
        value, gradient = _log_likelihood(self.game, free, self.values, self.data, self.policy, self.anchor)
        if not np.isfinite(value):
            raise AssertionError(
                f"The log-likelihood is {value} at or beside the point values. Either `observe` did not converge, a "
                "value is on its bound, or the table, which may be one from `simulate`, is impossible under `observe`."
            )
        return float(value), {name: float(gradient[name]) for name in self.free}


@partial(jax.jit, static_argnums=0)
@partial(jax.value_and_grad, argnums=1)
def _log_likelihood(game: Game, free: Parameters, values: Parameters, data: Any, policy: Any, anchor: Any) -> Array:
    evidence = game.observe({**values, **free}, data, policy, anchor)
    return jnp.where(evidence.converged, sum(terms.sum() for terms in evidence.pointwise().values()), jnp.nan)


def _require(holds: pd.Series, table: pd.DataFrame, cause: str, advice: str = "") -> None:
    if not holds.all():
        raise AssertionError(f"{cause} {', '.join(holds.index[~holds])}. {advice}\n{table.to_string()}")
