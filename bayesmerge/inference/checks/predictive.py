"""Predictive checks: could the fitted model have produced the data?"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesmerge.errors import BayesmergeError
from bayesmerge.inference.arviz_compat import pareto_smooth
from bayesmerge.inference.posterior import Likelihood
from bayesmerge.numerics.intervals import quantiles
from bayesmerge.tasks.runner import Arrays, Runner

SMALLEST_P_VALUE = 0.01
MAX_PARETO_K = 0.7


def predictive_check(
    likelihood: Likelihood, table: pd.DataFrame, posterior: np.ndarray, prior: np.ndarray, runner: Runner
) -> dict[str, Any]:
    """Simulate a table at each draw, and compare the game's summaries of it with those of the data.

    A series' p-value is the share of simulated tables that lie at least as far from the mean as the data do.
    """
    observed = likelihood.game.summaries(table)
    if not observed:
        return {"alarm": False, "sentence": "The game defines no series to compare.", "series": {}}
    simulated = {
        "posterior": _simulated_series(likelihood, observed, posterior, "posterior", runner),
        "prior": _simulated_series(replace(likelihood, anchor=None), observed, prior, "prior", runner),
    }
    series = {
        name: _bands(values, {source: tables[name] for source, tables in simulated.items()})
        | {
            "p_value": _p_value(values.to_numpy(float), simulated["posterior"][name]),
            "prior_p_value": _p_value(values.to_numpy(float), simulated["prior"][name]),
        }
        for name, values in observed.items()
    }
    failed = {source: int(tables["(failed)"].sum()) for source, tables in simulated.items()}
    missed = [name for name, entry in series.items() if not entry["p_value"] > SMALLEST_P_VALUE]
    sentence = f"Data simulated from the posterior look like the table in {', '.join(series)}."
    if missed:
        sentence = (
            f"Data simulated from the posterior almost never stray as far as the table does in {', '.join(missed)}. "
            "The model misses something there, and the intervals do not allow for it."
        )
    if any(failed.values()):
        sentence += (
            f" No table could be simulated at {failed['posterior']} posterior and {failed['prior']} prior draws."
        )
    return {"alarm": bool(missed), "sentence": sentence, "series": series, "failed": failed}


def predictive_bands(
    likelihood: Likelihood, table: pd.DataFrame, posterior: np.ndarray, runner: Runner
) -> dict[str, dict[str, Any]]:
    """The `series` of `predictive_check` with the posterior's band alone, for a picture of the data."""
    observed = likelihood.game.summaries(table)
    simulated = _simulated_series(likelihood, observed, posterior, "posterior", runner) if observed else {}
    return {name: _bands(values, {"posterior": simulated[name]}) for name, values in observed.items()}


def plain_misfits(series: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """A caution if most of a series of `predictive_bands` lies outside its band, which chance seldom does."""
    missed = []
    for name, found in series.items():
        observed, (lower, _, upper) = np.array(found["observed"], float), np.array(found["posterior"], float)
        known = np.isfinite(observed + lower)
        outside = np.sum(known & ~np.isclose(np.clip(observed, lower, upper), observed))
        if outside > max(known.sum() / 2, 2):
            missed.append(f"{name.replace('_', ' ')} in {outside} of {known.sum()} periods")
    caution = (
        f"The fitted model misses the data, which lie outside its 95% band for {', '.join(missed)}. The intervals do "
        "not allow for that. See the report's first figure, and check the settings and the fixed parameters."
    )
    return [caution] if missed else []


class Scores(NamedTuple):
    """By distinct observation: its leave-one-out score, its fitted one, its Pareto k, and how often it occurs."""

    elpd: np.ndarray
    fitted: np.ndarray
    pareto_k: np.ndarray
    counts: np.ndarray

    @property
    def influential(self) -> int:
        return int(self.counts[self.pareto_k > MAX_PARETO_K].sum())

    @property
    def valid(self) -> bool:
        return bool(self.counts.sum() > 1 and self.influential <= 0.01 * self.counts.sum())

    def total(self, values: np.ndarray) -> tuple[float, float]:
        """The sum of a value over all observations, and its standard error."""
        total = values @ self.counts
        return float(total), float(np.sqrt((values - total / self.counts.sum()) ** 2 @ self.counts))


def pointwise_leave_one_out(log_likelihood: Mapping[str, np.ndarray], weights: Mapping[str, np.ndarray]) -> Scores:
    """PSIS leave-one-out over the likelihood's terms (draws, ...), each of which stands for `weights` observations.

    A term is a move given the state before it, so this scores one-step prediction, not forecasts of a whole history.
    """
    rows = []
    for site, terms in sorted(log_likelihood.items()):
        for column, count in zip(terms.reshape(len(terms), -1).T, weights[site].ravel(), strict=True):
            if count:
                single = column.astype(float) / count
                smoothed, shape = pareto_smooth(-single)
                rows.append((logsumexp(single, b=smoothed), logsumexp(single) - np.log(len(single)), shape, count))
    return Scores(*np.array(rows, float).T)


def leave_one_out(log_likelihood: Mapping[str, np.ndarray], weights: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The summary of `pointwise_leave_one_out`."""
    scores = pointwise_leave_one_out(log_likelihood, weights)
    elpd, error = scores.total(scores.elpd)
    return {
        "valid": scores.valid,
        "elpd": elpd,
        "standard_error": error,
        "effective_parameters": scores.total(scores.fitted - scores.elpd)[0],
        "observations": int(scores.counts.sum()),
        "influential_observations": scores.influential,
    }


def _simulated_series(
    likelihood: Likelihood, observed: dict[str, pd.Series], draws: np.ndarray, source: str, runner: Runner
) -> Arrays:
    seeded = np.column_stack([np.arange(len(draws)), draws])
    return runner.rows(f"Simulating from the {source}", _simulate, (likelihood, observed), seeded, 5)


def _bands(observed: pd.Series, simulated: Arrays) -> dict[str, Any]:
    bands = {source: quantiles(tables, [0.025, 0.5, 0.975]).tolist() for source, tables in simulated.items()}
    return {"period": observed.index.to_numpy(float).tolist(), "observed": observed.to_numpy(float).tolist(), **bands}


def _simulate(job: tuple[Likelihood, dict[str, pd.Series]], row: np.ndarray) -> Arrays:
    likelihood, observed = job
    game, rng = likelihood.game, np.random.default_rng(int(row[0]))
    try:
        summaries = game.summaries(
            game.simulate_near(
                likelihood.parameters(row[1:]), likelihood.data, likelihood.policy, rng, likelihood.anchor
            )
        )
    except BayesmergeError:
        summaries = {}
    series = {
        name: summaries.get(name, pd.Series(dtype=float)).reindex(values.index).to_numpy(float)
        for name, values in observed.items()
    }
    return series | {"(failed)": np.array(not summaries)}


def _p_value(observed: np.ndarray, simulated: np.ndarray) -> float:
    # The data join the pool that sets the mean and the spread, so that all rows are treated alike.
    pool = pd.DataFrame(np.vstack([observed, simulated]))
    distance = (((pool - pool.mean()) / pool.std().where(lambda spread: spread > 0)) ** 2).fillna(0).sum(axis=1)
    usable = pool.notna().any(axis=1)
    return float((distance[usable] >= distance[0]).mean()) if usable[1:].any() else np.nan
