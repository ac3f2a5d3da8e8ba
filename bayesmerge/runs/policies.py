"""The steps from a study's posterior to its welfare draws and its game's own tables."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.errors import BayesmergeError
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.posterior import Priors
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.tables.writing import json_text
from bayesmerge.tasks.runner import Runner
from bayesmerge.welfare.evaluate import Classical, evaluate_policies


def evenly_spaced(draws: pd.DataFrame, count: int | None) -> pd.DataFrame:
    """At most `count` rows, spread over all the chains."""
    return draws.iloc[np.linspace(0, len(draws) - 1, min(count or len(draws), len(draws))).round().astype(int)]


def welfare_draws(study: ResolvedStudy, posterior: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Every parameter at the draws that go into welfare. Those that the data do not update come from their priors."""
    draws = evenly_spaced(posterior.reset_index(drop=True), study.spec.sampler.welfare_draws)
    outside = {name: prior for name, prior in study.priors.items() if name not in study.free}
    # A stream of its own, apart from the one that draws the free parameters' priors.
    own_seed = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0])
    drawn = dict(zip(outside, Priors(tuple(outside.values())).sample(own_seed, len(draws)).T, strict=True))
    return pd.DataFrame(study.values | dict(draws.items()) | drawn, draws.index)


def solve_policies(
    study: ResolvedStudy,
    names: Sequence[str],
    draws: pd.DataFrame,
    mode: np.ndarray,
    estimate: Estimate,
    runner: Runner,
) -> xr.Dataset:
    """The named policies at each draw, and at and around the classical estimate."""
    scenarios = {name: study.scenarios[name] for name in names}
    classical = _classical(study, estimate) if estimate.converged else None
    return evaluate_policies(study.game, study.data, scenarios, draws, study.values_at(mode), classical, runner)


def exhibits(study: ResolvedStudy, draws: pd.DataFrame, mode: np.ndarray, runner: Runner) -> dict[str, Any]:
    """The game's own tables as plain values. If they fail, the fit is kept and a table says why."""
    columns = {str(name): values.to_numpy() for name, values in draws.items()}
    try:
        with runner.stage("The game's own tables", None):
            tables = study.game.exhibits(study.values_at(mode), study.data, columns, study.scenarios)
    except BayesmergeError as error:
        tables = {"Not computed": pd.DataFrame({"cause": [str(error)]})}
    return json.loads(json_text({title: table.to_dict("tight") for title, table in tables.items()}))


def _classical(study: ResolvedStudy, estimate: Estimate) -> Classical:
    """A parameter without a standard error is held at its estimate, so the delta method leaves it out."""
    names = list(study.values)
    known = [name for name, error in estimate.standard_errors.items() if np.isfinite(error)]
    variances, axes = np.linalg.eigh(pd.DataFrame(estimate.covariance, study.free, study.free).loc[known, known])
    root = pd.DataFrame(axes * np.sqrt(variances.clip(0)), known).reindex(names, fill_value=0.0)
    bounds = {parameter.name: (parameter.lower, parameter.upper) for parameter in study.game.parameters(study.data)}
    values = np.array(list((study.values | estimate.estimates).values()))
    return Classical(values, root.to_numpy(), *np.array([bounds[name] for name in names], float).T)
