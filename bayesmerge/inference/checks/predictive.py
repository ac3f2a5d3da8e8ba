"""Predictive checks: could the fitted model have produced the data?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from bayesmerge.errors import BayesmergeError
from bayesmerge.inference.arviz_compat import pareto_smooth
from bayesmerge.inference.posterior import Likelihood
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
        name: runner.rows(f"Simulating from the {name}", _simulate, (likelihood, observed), _seeded(draws), 5)
        for name, draws in (("posterior", posterior), ("prior", prior))
    }
    series = {}
    for name, values in observed.items():
        bands = {
            source: pd.DataFrame(tables[name]).quantile([0.025, 0.5, 0.975]) for source, tables in simulated.items()
        }
        series[name] = {
            "period": values.index.to_numpy(float).tolist(),
            "observed": values.to_numpy(float).tolist(),
            **{source: band.to_numpy().tolist() for source, band in bands.items()},
            "p_value": _p_value(values.to_numpy(float), simulated["posterior"][name]),
            "prior_p_value": _p_value(values.to_numpy(float), simulated["prior"][name]),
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


def leave_one_out(log_likelihood: Mapping[str, np.ndarray], weights: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """PSIS leave-one-out over the likelihood's terms (draws, ...), each of which stands for `weights` observations.

    A term is a move given the state before it, so this scores one-step prediction, not forecasts of a whole history.
    """
    scores, fitted, shapes, counts = [], [], [], []
    for site, terms in log_likelihood.items():
        for column, count in zip(terms.reshape(len(terms), -1).T, weights[site].ravel(), strict=True):
            if count:
                single = column.astype(float) / count
                smoothed, shape = pareto_smooth(-single)
                scores.append(logsumexp(single, b=smoothed))
                fitted.append(logsumexp(single) - np.log(len(single)))
                shapes.append(shape)
                counts.append(count)
    score, total = np.array(scores), np.sum(counts)
    influential = int(np.sum(np.array(counts)[np.array(shapes) > MAX_PARETO_K]))
    return {
        "valid": bool(total > 1 and influential <= 0.01 * total),
        "elpd": float(score @ counts),
        "standard_error": float(np.sqrt((score - score @ counts / total) ** 2 @ counts)),
        "effective_parameters": float((np.array(fitted) - score) @ counts),
        "observations": int(total),
        "influential_observations": influential,
    }


def _seeded(draws: np.ndarray) -> np.ndarray:
    return np.column_stack([np.arange(len(draws)), draws])


def _simulate(job: tuple[Likelihood, dict[str, pd.Series]], row: np.ndarray) -> Arrays:
    likelihood, observed = job
    game, rng = likelihood.game, np.random.default_rng(int(row[0]))
    try:
        summaries = game.summaries(
            game.simulate(likelihood.parameters(row[1:]), likelihood.data, likelihood.policy, rng)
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
