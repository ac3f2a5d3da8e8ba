"""The step from a study's posterior to its welfare draws and its game's own exhibits."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.errors import BayesmergeError, InputError
from bayesmerge.games.charts import Chart
from bayesmerge.games.protocol import Scenario
from bayesmerge.inference.checks.predictive import plain_misfits, predictive_bands
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.unbounded import Priors
from bayesmerge.numerics.intervals import MAX_END_ERROR
from bayesmerge.runs.record import TableRecord
from bayesmerge.runs.saved import SavedFit
from bayesmerge.runs.solve import solve
from bayesmerge.studies.resolved import ResolvedStudy, resolve
from bayesmerge.studies.study_file import PolicyEntry
from bayesmerge.tasks.runner import Runner
from bayesmerge.welfare.anchors import policy_anchors
from bayesmerge.welfare.dataset import DeltaPoints, welfare_dataset
from bayesmerge.welfare.evaluate import evaluate_policies

_AFFORDABLE = 3  # Times the first number of welfare draws.
_BAND_TABLES = 39  # The fewest whose range holds a further one 95% of the time.

Extension = Callable[[xr.Dataset], pd.DataFrame | None]
"""Given the welfare draws so far, the further draws to solve at, if any."""


def evenly_spaced(draws: pd.DataFrame, count: int | None) -> pd.DataFrame:
    """At most `count` rows, spread over all the chains."""
    return draws.iloc[np.linspace(0, len(draws) - 1, min(count or len(draws), len(draws))).round().astype(int)]


def with_every_parameter(study: ResolvedStudy, draws: pd.DataFrame, seed: int) -> pd.DataFrame:
    """An outside parameter that the draws lack plays no part in the likelihood, so it is drawn from its prior here."""
    absent = [name for name in study.outside if name not in draws]
    drawn = Priors([study.priors[name] for name in absent]).sample([seed, 2], len(draws))
    return pd.DataFrame(study.values | dict(draws.items()) | dict(zip(absent, drawn.T, strict=True)), draws.index)


def add_policies(
    fit: SavedFit, study: ResolvedStudy, policies: Mapping[str, PolicyEntry]
) -> tuple[SavedFit, ResolvedStudy]:
    """The fit and its study with more policies, which are not yet solved."""
    spec = fit.record.study
    for name, entry in policies.items():
        if spec.policies.get(name, entry).model_dump(exclude={"description"}) != entry.model_dump(
            exclude={"description"}
        ):
            raise InputError(f"the fit already has a different policy named {name!r}. Give the new one a new name.")
    spec = spec.model_copy(update={"policies": {**spec.policies, **policies}})
    return fit.changed(study=spec), resolve(spec, type(study.game), study.tables, "the fit")


def complete_welfare(fit: SavedFit, study: ResolvedStudy, runner: Runner) -> SavedFit:
    """Solve the policies that the fit lacks: at the draws of the others, or at as many as steady intervals need."""
    if not (names := fit.unsolved_policies):
        return fit
    started, record, options = time.perf_counter(), fit.record, fit.record.study.sampler
    mode = np.array(record.mode)
    if fit.welfare:
        draws = fit.welfare.draws["parameter_value"].to_pandas()
        new = solve_policies(study, names, draws, mode, fit.estimate, runner).sel(policy=names)
        joining: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override", "join": "outer"}
        solved = xr.concat([fit.welfare.draws, new], "policy", **joining)
    else:
        pool = with_every_parameter(study, fit.full_draws, record.run.seed)
        draws = evenly_spaced(pool, options.welfare_draws)
        solved = solve_policies(study, names, draws, mode, fit.estimate, runner, partial(_more_draws, fit, pool))
        fit = _with_predictive_bands(fit, study, runner)
    exhibits = _exhibits(study, evenly_spaced(draws, options.welfare_draws), mode, runner)
    run = record.run.changed(seconds=record.run.seconds + time.perf_counter() - started)
    cautions = (*fit.record.cautions, *_why_a_solve_failed(study, solved.sel(policy=names)))
    return fit.changed({"welfare": solved}, run=run, cautions=cautions, diagnostics={}, **exhibits)


def solve_policies(
    study: ResolvedStudy,
    names: Sequence[str],
    draws: pd.DataFrame,
    mode: np.ndarray,
    estimate: Estimate,
    runner: Runner,
    extension: Extension | None = None,
) -> xr.Dataset:
    """The named policies and their references at each draw, and at and around the classical estimate."""
    game, data, needed = study.game, study.data, set(names)
    while not needed >= (references := {study.scenarios[name].against for name in needed}):
        needed |= references
    scenarios = {name: scenario for name, scenario in study.scenarios.items() if name in needed}
    cases = policy_anchors(game, data, scenarios, study.values_at(mode), draws, runner)
    evaluate = partial(evaluate_policies, game, data, cases, list(draws.columns), runner=runner)
    delta = _delta_points(study, estimate, list(draws.columns))
    results = evaluate(np.vstack([delta.points, draws]))
    solved = welfare_dataset(game, data, scenarios, draws, delta, results)
    for _ in range(study.spec.sampler.extend):
        if extension is None or (more := extension(solved)) is None:
            break
        draws = pd.concat([draws, more])
        results = evaluate(np.vstack([delta.points, draws]), earlier=results)
        solved = welfare_dataset(game, data, scenarios, draws, delta, results)
    return solved


def compilations(study: ResolvedStudy) -> list[Callable[[], Any]]:
    """Calls that compile what welfare will need: a solve under one policy of each kind."""

    def compile_for(scenario: Scenario) -> None:
        arguments = (study.values | scenario.overrides, study.data, scenario.policy)
        study.game.evaluate(*arguments, study.game.anchor(*arguments))

    kinds = {jax.tree.structure(scenario.policy): scenario for scenario in reversed(study.scenarios.values())}
    return [partial(compile_for, scenario) for scenario in kinds.values()]


def _more_draws(fit: SavedFit, pool: pd.DataFrame, solved: xr.Dataset) -> pd.DataFrame | None:
    welfare, unused = fit.changed({"welfare": solved}).welfare, pool.drop(solved["sample"].values)
    if welfare is None or unused.empty:
        return None
    # A narrow interval need not be steady by its own width for the fit to be healthy, but is made so if that is cheap.
    own, first = welfare.own_end_noise, fit.record.study.sampler.welfare_draws or len(pool)
    cheap = own[solved.sizes["sample"] * (own / MAX_END_ERROR) ** 2 <= _AFFORDABLE * first]
    if (excess := max([welfare.end_noise.max(), *cheap]) / MAX_END_ERROR) <= 1:
        return None
    # The error falls with the root of the number of draws, but is itself too noisy to trust for a long leap.
    return evenly_spaced(unused, max(round(solved.sizes["sample"] * np.clip(excess**2 - 1, 0.5, 1)), 40))


def _why_a_solve_failed(study: ResolvedStudy, solved: xr.Dataset) -> list[str]:
    """The game's own account of the first failed solve, if it has one."""
    for draw, policy in np.argwhere(~solved["converged"].transpose("sample", "policy").values)[:1]:
        name, values = str(solved["policy"].values[policy]), solved["parameter_value"].to_pandas().iloc[draw]
        with suppress(BayesmergeError):
            result = solve(study, name, values[[*study.free, *study.outside]].to_dict())
            if result.remarks and not result.converged:
                return [f"At one of the draws where {name} was not solved: {' '.join(result.remarks)}"]
    return []


def _with_predictive_bands(fit: SavedFit, study: ResolvedStudy, runner: Runner) -> SavedFit:
    draws = evenly_spaced(fit.full_draws, _BAND_TABLES).to_numpy()
    try:
        likelihood = study.likelihood().anchored(np.array(fit.record.mode))
        bands = predictive_bands(likelihood, study.tables["main"].frame, draws, runner)
        return fit.changed(predictive=bands, cautions=(*plain_misfits(bands), *fit.record.cautions))
    except Exception as error:  # No result needs the simulator, so a fault in a user's own must not cost the fit.
        caution = f"The data are not drawn against the model, since simulating them failed with {error!r}."
        return fit.changed(cautions=(*fit.record.cautions, caution))


def _exhibits(study: ResolvedStudy, draws: pd.DataFrame, mode: np.ndarray, runner: Runner) -> dict[str, Any]:
    """The record's `exhibits`, `charts` and `findings`. If they fail, the fit is kept and a table says why."""
    columns = {str(name): values.to_numpy() for name, values in draws.items()}
    scenarios = {study.spec.observed_policy or study.spec.baseline: study.observed} | study.scenarios
    try:
        with runner.stage("The game's own tables", None):
            made = study.game.exhibits(study.values_at(mode), study.data, columns, scenarios)
    except BayesmergeError as error:
        made = {"Not computed": pd.DataFrame({"cause": [str(error)]})}
    return {
        "exhibits": {title: TableRecord.of(item) for title, item in made.items() if isinstance(item, pd.DataFrame)},
        "charts": {title: item for title, item in made.items() if isinstance(item, Chart)},
        "findings": {title: item for title, item in made.items() if isinstance(item, str)},
    }


def _delta_points(study: ResolvedStudy, estimate: Estimate, names: list[str]) -> DeltaPoints:
    """A parameter without a standard error is held at its estimate, so the delta method leaves it out."""
    if not estimate.converged:
        return DeltaPoints(np.zeros((0, len(names))), np.zeros(0))
    free, known = list(estimate.estimates), [n for n, error in estimate.standard_errors.items() if np.isfinite(error)]
    variances, axes = np.linalg.eigh(pd.DataFrame(estimate.covariance, free, free).loc[known, known])
    root = pd.DataFrame(axes * np.sqrt(variances.clip(0)), known).reindex(names, fill_value=0.0)
    bounds = {parameter.name: (parameter.lower, parameter.upper) for parameter in study.game.parameters(study.data)}
    values = pd.Series(study.values | estimate.estimates)[names].to_numpy()
    return DeltaPoints.around(values, root.to_numpy(), *np.array([bounds[name] for name in names], float).T)
