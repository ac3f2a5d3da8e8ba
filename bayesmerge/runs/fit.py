"""The steps of a fit: the mode, the classical estimate, the draws, and the record of what was done."""

import json
import platform
import tempfile
import time
import warnings
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from bayesmerge import __version__
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.classical.gmm import estimate_gmm
from bayesmerge.inference.classical.mle import maximum_likelihood
from bayesmerge.inference.mode import Mode, anchored_at, find_mode
from bayesmerge.inference.posterior import Posterior, observations, pointwise_log_likelihood
from bayesmerge.inference.sampling.health import sampling_warnings
from bayesmerge.inference.sampling.nuts import Draws, SamplerOptions, sample_nuts
from bayesmerge.runs.netcdf import SavedFit, write_netcdf
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.tasks.runner import Arrays, Runner

_PRIOR_DRAWS = 1000


def versions() -> dict[str, str]:
    """The software that determines a fit's numbers."""
    libraries = {name: version(name) for name in ("jax", "numpyro", "arviz", "numpy", "scipy", "numba")}
    return {"bayesmerge": __version__, "python": platform.python_version(), **libraries}


def anchored_mode(study: ResolvedStudy, runner: Runner) -> tuple[Posterior, Mode]:
    """The mode, and the posterior whose solves all start from it."""
    posterior = study.posterior()
    with runner.stage("Compiling and finding the mode", None):
        mode = Mode(**runner.saved("mode", lambda: find_mode(posterior, study.start)._asdict()))
        return anchored_at(posterior, mode.theta), mode


def classical_estimate(
    study: ResolvedStudy,
    method: str,
    runner: Runner,
    level: float,
    likelihood_ratio: bool,
    found: tuple[Posterior, Mode] | None = None,
) -> Estimate:
    """MLE or GMM. `found` is the result of `anchored_mode`, if the caller has it."""
    if method == "gmm":
        with runner.stage("GMM", None):
            start = found[1].theta if found else study.start
            return estimate_gmm(study.likelihood(moments=True).anchored(start), start, level)
    posterior, mode = found or anchored_mode(study, runner)
    with runner.stage("Maximum likelihood", None):
        return maximum_likelihood(posterior.likelihood, mode, runner, level=level, likelihood_ratio=likelihood_ratio)


def sample(posterior: Posterior, mode: Mode, options: SamplerOptions, seed: int, runner: Runner) -> Draws:
    """Draws by the method that the options name."""
    if options.method == "surrogate":
        from bayesmerge.inference.sampling.surrogate import sample_surrogate

        return sample_surrogate(posterior, mode, options, seed, runner)
    return sample_nuts(posterior, mode, options, seed, runner)


def run_fit(study: ResolvedStudy, name: str, seed: int, level: float, runner: Runner) -> SavedFit:
    """Everything but welfare."""
    started, options = time.perf_counter(), study.spec.sampler
    fit = _before_sampling(study, name, seed, level)
    if 1 < options.chains > runner.workers:
        warnings.warn(
            f"{options.chains} chains share {runner.workers} core(s), so some wait for others to finish.", stacklevel=3
        )
    posterior, mode = found = anchored_mode(study, runner)
    likelihood = posterior.likelihood

    def estimate() -> Arrays:
        result = classical_estimate(study, study.spec.classical, runner, level, options.likelihood_ratio, found)
        return {"json": np.array(json.dumps(result.to_record()))}

    classical = json.loads(str(runner.saved("classical", estimate)["json"]))
    seconds_per_gradient = _seconds_per_gradient(posterior, mode)
    draws = sample(posterior, mode, options, seed, runner)
    shape, flat = draws.theta.shape[:2], draws.theta.reshape(-1, len(study.free))
    pointwise = draws.pointwise or {
        site: terms.reshape(*shape, *terms.shape[1:])
        for site, terms in runner.rows("Log-likelihood", pointwise_log_likelihood, likelihood, flat, 100).items()
    }
    divergences, failed = (int(draws.stats[key].sum()) for key in ("diverging", "failed_solve"))
    with runner.stage("Recording the fit", None):
        values, weights = observations(likelihood, mode.theta)
        errors = study.game.approximation_errors(
            likelihood.parameters(_far_draw(flat, mode)), study.data, likelihood.policy, likelihood.anchor
        )
    fit.groups.update(
        posterior=_by_draw(dict(zip(study.free, np.moveaxis(draws.theta, -1, 0), strict=True))),
        sample_stats=_by_draw(draws.stats),
        log_likelihood=_by_draw(pointwise),
        observed_data=_by_site(values),
        constant_data=_by_site(weights).rename({name: f"{name}_weight" for name in weights}),
    )
    fit.record.update(
        mode=mode.theta.tolist(),
        classical=classical,
        warnings=[*sampling_warnings(study.free, draws.theta, divergences, failed), *draws.warnings],
    )
    fit.record["run"] |= {
        "seconds": time.perf_counter() - started,
        "seconds_per_gradient": seconds_per_gradient,
        "draws": len(flat),
        "chains": options.chains,
        "parallel_chains": min(options.chains, runner.workers),
        "divergences": divergences,
        "failed_solves": failed,
        "approximation_errors": {key: float(error) for key, error in errors.items()},
        **json.loads(json.dumps(draws.record, default=lambda value: np.asarray(value).tolist())),
    }
    return fit


def _before_sampling(study: ResolvedStudy, name: str, seed: int, level: float) -> SavedFit:
    """What is known before sampling. It is written once now, so that saving cannot fail on it hours later."""
    descriptions = {parameter.name: parameter.description for parameter in study.game.parameters(study.data)}
    record = {
        "name": name,
        "study": study.spec.model_dump() | {"settings": study.game.settings.model_dump(mode="json")},
        "fingerprint": study.fingerprint(),
        "level": level,
        "exhibits": {},
        "diagnostics": {},
        "parameters": {key: descriptions[key] for key in study.spec.parameters},
        "measures": dict(study.game.measures),
        "run": {"data_kind": study.spec.data_kind, "seed": seed, "versions": versions()},
    }
    prior = study.posterior().priors.sample(seed, _PRIOR_DRAWS)
    fit = SavedFit({"prior": _by_draw(dict(zip(study.free, prior.T[:, None], strict=True)))}, record, study.tables)
    with tempfile.TemporaryDirectory() as folder:
        write_netcdf(fit, Path(folder) / "trial.nc", {})
    return fit._replace(record=json.loads(json.dumps(record)))


def _seconds_per_gradient(posterior: Posterior, mode: Mode) -> float:
    """The median over points one standard deviation out: at the anchor itself a solve has nothing to do."""
    posterior = replace(posterior, likelihood=jax.device_put(posterior.likelihood))
    seconds = []
    for offset in np.random.default_rng(0).standard_normal((5, len(mode.point))):
        started = time.perf_counter()
        posterior.potential_and_gradient(mode.point + mode.scale @ offset)
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds))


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
