"""NUTS on a cheap stand-in for a slow likelihood, corrected with one exact solve a draw.

The stand-in only proposes. Pareto-smoothed importance weights carry its draws to the exact posterior and say when
they cannot; it is then refitted where it was wrong, and in the end NUTS runs on the solver itself.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.stats import norm, qmc

from bayesmerge.inference.arviz_compat import pareto_smooth
from bayesmerge.inference.mode import Mode
from bayesmerge.inference.posterior import Posterior, Priors, pointwise_log_likelihood
from bayesmerge.inference.sampling.gaussian_process import Surrogate, fit_surrogate
from bayesmerge.inference.sampling.health import MIN_ESS, mixing, well_mixed
from bayesmerge.inference.sampling.nuts import Draws, SamplerOptions, sample_nuts
from bayesmerge.tasks.runner import Arrays, Runner, concatenate

MAX_PARETO_K = 0.7
MIN_EFFICIENCY = 0.5  # The weights' effective sample size, as a share of the draws.
_ATTEMPTS = 3
_THINNING = 5  # Transitions are nearly free and solves are not, so only nearly independent draws are solved.
_SPREAD = 1.3  # The design is this much wider than the posterior, so that its tails are interpolated.
_RAY_STRIDES, _WIDEST_BEND = (4.0, 2.0, 2.5, 3.0, 4.0, 5.0), 5.0  # In standard deviations of the Laplace approximation.
_TAIL_HEIGHT = 6.0  # A ray ends where the log density has fallen by this much. A normal one does so at 3.5.


class _Sample(NamedTuple):
    """Draws from a surrogate with their exact solves; every array starts with (chains, draws)."""

    point: np.ndarray
    log_weight: np.ndarray
    stats: Arrays
    pointwise: Arrays


def sample_surrogate(posterior: Posterior, mode: Mode, options: SamplerOptions, seed: int, runner: Runner) -> Draws:
    """Equally weighted draws from the exact posterior, with a record of every attempt."""
    size, rng = len(mode.point), np.random.default_rng([seed, 1])
    batch = int(np.clip(8 * size, 16, max(1500 // (size + 1), 16)))  # The fit's cost grows with the cube of this.
    capacity = 1 + 2 * size * len(_RAY_STRIDES) + batch * (_ATTEMPTS + 2)
    # The surrogate's chain is cheap, so it can afford to be careful.
    cheap = options.model_copy(
        update={"warmup": max(options.warmup, 100), "target_accept": max(options.target_accept, 0.95), "extend": 0}
    )

    def solved(stage: str, points: np.ndarray) -> Arrays:
        return runner.rows(stage, _potential_and_gradient, posterior, points, batch=4)

    normal = norm.ppf(qmc.Halton(size, seed=rng).random(batch))
    design = solved("Surrogate design", np.vstack([mode.point, mode.point + _SPREAD * normal @ mode.scale.T]))
    rays = _probe_tails(solved, mode, design["potential"][0])
    design = concatenate([design, *rays])

    def explored(stage: str) -> np.ndarray:
        """Where the posterior bends away from the Laplace approximation, the next part of the design follows it."""
        heated = replace(fit_surrogate(posterior.priors, mode, design, capacity), temperature=_SPREAD**2)
        pilot = cheap.model_copy(update={"draws": _THINNING * batch})
        theta = sample_nuts(Posterior(heated, posterior.priors), mode, pilot, seed, runner, stage).theta
        return rng.choice(np.asarray(posterior.priors.unconstrain(theta)).reshape(-1, size), batch, replace=False)

    if len(rays) > 1:
        design = concatenate([design, solved("Surrogate design, long tails", explored("Surrogate pilot, long tails"))])
    wanted = explored("Surrogate pilot")

    attempts: list[dict[str, Any]] = []
    exact_solves = 0
    for attempt in range(1, _ATTEMPTS + 1):
        design = concatenate([design, solved(f"Surrogate design, round {attempt}", wanted)])
        # A slightly flatter proposal covers tails that the fit makes too thin, at about 4% of the effective draws.
        surrogate = replace(fit_surrogate(posterior.priors, mode, design, capacity), temperature=1 + 0.3 / size**0.5)
        parts: list[_Sample] = []
        for extension in range(options.extend + 1):
            more = cheap.model_copy(update={"draws": options.draws // 2 if extension else options.draws})
            label = f"round {attempt}" + (f", extension {extension}" if extension else "")
            parts.append(_draw(posterior, surrogate, mode, more, int(rng.integers(2**32)), runner, label))
            sample = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)
            weights, verdict = _judge(sample.log_weight)
            if not verdict["reliable"]:
                break
            draws = _resample(posterior.priors, sample, weights, rng)
            if options.chains * options.draws < MIN_ESS or well_mixed(*mixing(draws.theta)):
                break
        attempts.append({"design_solves": len(design["point"]), **verdict})
        exact_solves += sample.log_weight.size
        record = {"surrogate": attempts, "exact_solves": exact_solves, "gradients": len(design["point"])}
        if verdict["reliable"]:
            return draws._replace(record={"sampler": "surrogate", **record, "extensions": extension})
        wanted = _worst_and_typical(sample, batch, rng)

    draws = sample_nuts(posterior, mode, options, seed, runner)
    gradients = len(design["point"]) + draws.record["gradients"]
    return draws._replace(record=record | draws.record | {"gradients": gradients, "surrogate_abandoned": True})


def _probe_tails(solved: Callable[[str, np.ndarray], Arrays], mode: Mode, lowest: float) -> list[Arrays]:
    """Walk out from the mode, up and down each parameter, until the density is negligible. An entry for each step.

    Weights cannot show a tail that the surrogate never visits, so the design has to find it.
    """
    # In whitened coordinates, along which the other parameters follow their regressions on the one that leads.
    axes = mode.scale / np.linalg.norm(mode.scale, axis=1, keepdims=True)
    axes = np.vstack([axes, -axes])
    ridge, headings, steps = np.zeros_like(axes), axes, []
    for stride in _RAY_STRIDES:
        tried = ridge + stride * headings
        steps.append(solved("Probing the tails", mode.point + tried @ mode.scale.T))
        # A tail can bend, so a Newton step across the ray returns to its ridge, and says how high that is.
        slope = steps[-1]["gradient"] @ mode.scale
        across = slope - axes * np.sum(slope * axes, axis=1, keepdims=True)
        distance = np.linalg.norm(across, axis=1)
        height = steps[-1]["potential"] - lowest - distance**2 / 2
        going = (height < _TAIL_HEIGHT) & (distance < _WIDEST_BEND)
        if not going.any():
            break
        axes, ridge, headings = axes[going], (tried - across)[going], (tried - across - ridge)[going] / stride
    return steps


def _potential_and_gradient(posterior: Posterior, point: np.ndarray) -> Arrays:
    potential, gradient = posterior.potential_and_gradient(point)
    return {"point": point, "potential": np.asarray(potential), "gradient": gradient}


def _draw(
    posterior: Posterior,
    surrogate: Surrogate,
    mode: Mode,
    options: SamplerOptions,
    seed: int,
    runner: Runner,
    label: str,
) -> _Sample:
    """Sample the surrogate and solve the game at each draw."""
    priors, shape = posterior.priors, (options.chains, options.draws)
    longer = options.model_copy(update={"draws": _THINNING * options.draws})
    cheap = sample_nuts(Posterior(surrogate, priors), mode, longer, seed, runner, f"Sampling the surrogate, {label}")
    theta, stats = cheap.theta[:, ::_THINNING], {name: values[:, ::_THINNING] for name, values in cheap.stats.items()}
    rows = runner.rows(f"Exact solves, {label}", pointwise_log_likelihood, posterior.likelihood, np.concatenate(theta))
    pointwise = {site: terms.reshape(*shape, *terms.shape[1:]) for site, terms in rows.items()}
    point = np.asarray(priors.unconstrain(theta))
    exact = np.array(_log_priors(priors, point)) + sum(
        terms.reshape(*shape, -1).sum(-1) for terms in pointwise.values()
    )
    diverging = cheap.stats["diverging"].reshape(*shape, _THINNING).any(-1)
    log_weight = np.where(np.isnan(exact), -np.inf, exact - stats["lp"])
    return _Sample(
        point, log_weight, stats | {"lp": exact, "diverging": diverging, "failed_solve": np.isnan(exact)}, pointwise
    )


@jax.jit
def _log_priors(priors: Priors, points: Array) -> Array:
    return jax.vmap(jax.vmap(priors.unbounded_log_density))(points)


def _judge(log_weight: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """The smoothed weights (chains, draws), zero where a solve failed, and whether to trust them."""
    finite, weights = np.isfinite(log_weight), np.zeros(log_weight.shape)
    if finite.mean(1).min() < MIN_EFFICIENCY:
        return weights, {"reliable": False, "failed_share": float(1 - finite.mean())}
    weights[finite], shape = pareto_smooth(log_weight[finite])
    errors = np.abs(log_weight[finite] - np.median(log_weight[finite]))
    efficiency = float(1 / np.sum(weights**2) / weights.size)
    # The tail's shape ignores its size: weights that all but agree can show any k, and are safe whatever it is.
    tame = shape <= MAX_PARETO_K or errors.max() < np.log(2)
    return weights, {
        "reliable": bool(tame and efficiency >= MIN_EFFICIENCY),
        "pareto_k": shape if np.isfinite(shape) else None,
        "efficiency": efficiency,
        "median_error": float(np.median(errors)),
        "largest_error": float(errors.max()),
    }


def _resample(priors: Priors, sample: _Sample, weights: np.ndarray, rng: np.random.Generator) -> Draws:
    """Resample each chain systematically and in order, so that R-hat and the effective size see what it cost."""
    chains, draws = weights.shape
    totals, marks = np.cumsum(weights, axis=1), (np.arange(draws) + rng.random((chains, 1))) / draws
    kept = (
        np.arange(chains)[:, None],
        np.array([np.searchsorted(t / t[-1], m, "right") for t, m in zip(totals, marks, strict=True)]),
    )
    events = {name: sample.stats[name] for name in ("diverging", "failed_solve")}  # These count whether kept or not.
    point, stats, pointwise = jax.tree.map(lambda array: array[kept], (sample.point, sample.stats, sample.pointwise))
    return Draws(np.asarray(priors.constrain(point)), stats | events, {}, pointwise)


def _worst_and_typical(sample: _Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    """Where to solve next: where the surrogate put far too little or too much mass, and at random."""
    points, first = np.unique(np.concatenate(sample.point), axis=0, return_index=True)
    order, quarter = np.argsort(sample.log_weight.ravel()[first]), count // 4
    ranked = np.concatenate([order[::-1][:quarter], order[:quarter], rng.permutation(order[quarter:-quarter])])
    return points[ranked[:count]]
