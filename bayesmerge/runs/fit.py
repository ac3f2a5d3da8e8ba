"""The step from a study to its posterior: the modes, the classical estimate, the draws, and the record of them."""

import json
import platform
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayesmerge import __version__
from bayesmerge.errors import InputError
from bayesmerge.inference.checks.sensitivity import prior_conflicts
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.mode import Mode
from bayesmerge.inference.posterior import Likelihood, Posterior
from bayesmerge.inference.sampling import trajectory
from bayesmerge.inference.sampling.health import sampling_warnings
from bayesmerge.inference.sampling.method import sample
from bayesmerge.runs.estimate import classical_estimate, locate_posterior
from bayesmerge.runs.netcdf import write_netcdf
from bayesmerge.runs.record import EstimateRecord, FitRecord, RunRecord
from bayesmerge.runs.saved import SavedFit
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.tasks.runner import Arrays, Runner

MAX_POINTWISE_BYTES = 8e9
_PRIOR_DRAWS = 1000
_TOLERATED_ERROR = 0.2  # In the log-likelihood. More could move the posterior by a good part of its spread.


def versions() -> dict[str, str]:
    """The software that determines a fit's numbers."""
    libraries = {name: version(name) for name in ("jax", "numpyro", "arviz", "numpy", "scipy", "numba")}
    return {"bayesmerge": __version__, "python": platform.python_version(), **libraries}


def run_fit(
    study: ResolvedStudy, name: str, seed: int, level: float, runner: Runner, chores: Sequence[Callable[[], Any]] = ()
) -> SavedFit:
    """Everything but welfare. The `chores` of later steps are done on a spare core while the likelihood compiles."""
    started, options = time.perf_counter(), study.spec.sampler
    fit = _before_sampling(study, name, seed, level)
    if 1 < options.chains > runner.workers:
        warnings.warn(
            f"{options.chains} chains share {runner.workers} core(s), so some wait for others to finish.", stacklevel=3
        )
    own_chore: Callable[[], Any] = partial(trajectory.compile_for, len(study.free), options.max_tree_depth)
    with runner.meanwhile([own_chore, *chores]):
        posterior, mode, peaks = located = locate_posterior(study, runner)
        values, weights = posterior.likelihood.observations(mode.theta)
        _require_room_for_terms(options.chains * options.draws, sum(site.size for site in weights.values()))

        def estimate() -> Arrays:
            result = classical_estimate(study, study.spec.classical, runner, level, options.likelihood_ratio, located)
            return {"json": np.array(json.dumps(result.to_record()))}

        classical = EstimateRecord(**json.loads(str(runner.saved("classical", estimate)["json"])))
        seconds_per_gradient = _seconds_per_gradient(posterior, mode)
        draws = sample(posterior, peaks, options, seed, runner)

    likelihood, flat = posterior.likelihood, np.concatenate(draws.theta)
    divergences, failed = (int(draws.stats[key].sum()) for key in ("diverging", "failed_solve"))
    with runner.stage("Measuring the approximations", None):
        far = likelihood.parameters(_far_draw(flat, mode))
        errors = study.game.approximation_errors(far, study.data, likelihood.policy, likelihood.anchor)
    groups = {
        "posterior": _by_parameter(study.free, draws.theta),
        "sample_stats": _by_draw(draws.stats),
        "log_likelihood": _by_draw(draws.pointwise),
        "observed_data": _by_site(values),
        "constant_data": _by_site(weights).rename({name: f"{name}_weight" for name in weights}),
    }
    if draws.outside.size:
        groups["outside"] = _by_parameter(study.outside, draws.outside)
    run = fit.record.run.changed(
        seconds=time.perf_counter() - started,
        seconds_per_gradient=seconds_per_gradient,
        draws=len(flat),
        chains=options.chains,
        parallel_chains=min(options.chains, runner.workers),
        divergences=divergences,
        failed_solves=failed,
        approximation_errors={key: float(error) for key, error in errors.items()},
        **json.loads(json.dumps(draws.record, default=lambda value: np.asarray(value).tolist())),
    )
    return fit.changed(
        groups,
        run=run,
        mode=mode.theta.tolist(),
        classical=classical,
        warnings=(
            *draws.warnings,
            *sampling_warnings(study.free, draws.theta, divergences, failed),
            *_approximation_warnings(study, errors),
        ),
        cautions=_cautions(study, likelihood, flat),
    )


def _approximation_warnings(study: ResolvedStudy, errors: Mapping[str, float]) -> list[str]:
    if (error := errors.get("log_likelihood", 0.0)) <= _TOLERATED_ERROR:
        return []
    found = f"move the log-likelihood by {error:.2g}" if np.isfinite(error) else "could not be checked"
    return [f"The solver's shortcuts {found} at one draw, so the posterior may be wrong. {study.game.refinement}"]


def _cautions(study: ResolvedStudy, likelihood: Likelihood, draws: np.ndarray) -> list[str]:
    found = prior_conflicts({name: study.priors[name] for name in study.free}, draws, likelihood.bounds())
    if not study.spec.sampler.starts and study.spec.data_kind == "user":
        found.append("No search was made for other modes of the posterior. To make one, set sampler.mode_starts = 6.")
    return [*found, *study.game.cautions(study.values_at(np.median(draws, axis=0)), study.data)]


def _before_sampling(study: ResolvedStudy, name: str, seed: int, level: float) -> SavedFit:
    """The fit with the point values in place of results. It is written once now, so saving cannot fail hours later."""
    descriptions = {parameter.name: parameter.description for parameter in study.game.parameters(study.data)}
    start = dict(zip(study.free, study.start.tolist(), strict=True))
    record = FitRecord(
        name=name,
        study=study.spec.model_copy(update={"settings": study.game.settings.model_dump(mode="json")}),
        fingerprint=study.fingerprint(),
        level=level,
        parameters={key: descriptions[key] for key in study.spec.parameters},
        measures=dict(study.game.measures),
        run=RunRecord(data_kind=study.spec.data_kind, seed=seed, versions=versions()),
        mode=list(start.values()),
        classical=EstimateRecord(**Estimate(study.spec.classical, False, None, start, np.zeros((0, 0))).to_record()),
    )
    prior = study.posterior().priors.sample(seed, _PRIOR_DRAWS)
    fit = SavedFit({"prior": _by_parameter(study.free, prior[None])}, record, study.tables)
    with tempfile.TemporaryDirectory() as folder:
        write_netcdf(fit, Path(folder) / "trial.nc", {})
    return fit


def _require_room_for_terms(draws: int, terms: int) -> None:
    if 8 * draws * terms > MAX_POINTWISE_BYTES:
        raise InputError(
            f"{draws:,} draws of {terms:,} log-likelihood terms would need {8 * draws * terms / 1e9:.1f} GB of memory, "
            f"above the limit of {MAX_POINTWISE_BYTES / 1e9:g} GB. Lower sampler.draws or sampler.chains."
        )


def _seconds_per_gradient(posterior: Posterior, mode: Mode) -> float:
    """The median over points one standard deviation out: at the anchor itself a solve has nothing to do."""
    seconds = []
    for offset in np.random.default_rng(0).standard_normal((5, len(mode.point))):
        started = time.perf_counter()
        posterior.potential(mode.point + mode.scale @ offset)
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


def _by_parameter(names: Sequence[str], values: np.ndarray) -> xr.Dataset:
    return _by_draw(dict(zip(names, np.moveaxis(values, -1, 0), strict=True)))


def _far_draw(draws: np.ndarray, mode: Mode) -> np.ndarray:
    """A draw further from the mode than nine in ten, where approximations made at the mode are at their worst."""
    distance = np.linalg.norm(np.linalg.solve(mode.theta_scale, (draws - mode.theta).T), axis=0)
    return draws[np.argsort(distance)[int(0.9 * len(draws))]]


def _by_draw(arrays: Arrays) -> xr.Dataset:
    chains, draws = next(iter(arrays.values())).shape[:2]
    variables = {name: (("chain", "draw", *_dims(name, v.ndim - 2)), v) for name, v in arrays.items()}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws)})


def _by_site(arrays: Arrays) -> xr.Dataset:
    return xr.Dataset({n: (_dims(n, np.ndim(v)), np.asarray(v)) for n, v in arrays.items()})


def _dims(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_dim_{axis}" for axis in range(count))
