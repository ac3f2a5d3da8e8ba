"""NUTS on a cheap stand-in for a slow likelihood, corrected with one exact solve a draw.

The stand-in only proposes. Pareto-smoothed importance weights carry its draws to the exact posterior and say when
they cannot; it is then refitted where it was wrong, and in the end NUTS runs on the solver itself.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.stats import norm, qmc

from bayesmerge.inference.arviz_compat import pareto_smooth
from bayesmerge.inference.mode import Mode
from bayesmerge.inference.peaks import Peaks
from bayesmerge.inference.posterior import Posterior
from bayesmerge.inference.sampling.cut import Transport, without_trend
from bayesmerge.inference.sampling.frames import Frame, Jumps
from bayesmerge.inference.sampling.gaussian_process import Surrogate, fit_surrogate
from bayesmerge.inference.sampling.health import MIN_ESS, mixing
from bayesmerge.inference.sampling.nuts import sample_nuts
from bayesmerge.inference.sampling.options import Draws, SamplerOptions
from bayesmerge.inference.sampling.tails import lost_tails, walk_rays
from bayesmerge.inference.unbounded import Priors
from bayesmerge.tasks.runner import Arrays, Runner, concatenate

MAX_PARETO_K = 0.7
MIN_EFFICIENCY = 0.5  # The weights' effective sample size, as a share of the draws.
_ATTEMPTS = 3
_WIDENINGS = 4  # Further rounds, since one that ends at the check of the tails costs few solves.
_PILOT_DRAWS = 200
_THINNING = 5  # Transitions are nearly free and solves are not, so only nearly independent draws are solved.
_SPREAD = 1.3  # The design is this much wider than the posterior, so that its tails are interpolated.
_POTENTIAL = "(potential)"  # A key beside the names of a game's sites.


class _Sample(NamedTuple):
    """Draws from a surrogate with their exact solves; every array starts with (chains, draws).

    With outside parameters, a `proposed` point was carried to `point`, where they have normal `scores`.
    """

    proposed: np.ndarray
    point: np.ndarray
    scores: np.ndarray
    outside: np.ndarray
    log_weight: np.ndarray
    stats: Arrays
    pointwise: Arrays


@dataclass(frozen=True)
class _Work:
    """The steps that the rounds share. The surrogate stands for the posterior in the `middle` frame."""

    posterior: Posterior
    mode: Mode
    middle: Frame
    transport: Transport | None
    options: SamplerOptions
    runner: Runner
    rng: np.random.Generator

    def solved(self, stage: str, points: np.ndarray, gradient: bool = True) -> Arrays:
        rows = np.column_stack([points, np.tile(self.middle.outside, (len(points), 1))])
        return self.runner.rows(stage, _with_gradient if gradient else _with_terms, self.posterior, rows, batch=4)

    def proposals(self, surrogate: Surrogate, draws: int, stage: str) -> Draws:
        """Unthinned, unbounded points. The surrogate's chain is cheap, so it can afford to be careful."""
        care = {"warmup": max(self.options.warmup, 100), "target_accept": max(self.options.target_accept, 0.95)}
        options = self.options.model_copy(update=care | {"draws": _THINNING * draws, "extend": 0})
        frames, seed = Jumps(Peaks.only(self.mode)), int(self.rng.integers(2**32))
        # On one thread, since this is nearly all Python.
        return sample_nuts(surrogate, frames, options, seed, replace(self.runner, cores=1), stage=stage, segment=500)

    def explored(self, design: Arrays, count: int, stage: str) -> np.ndarray:
        """Where the posterior bends away from the Laplace approximation, the next part of the design follows it."""
        heated = replace(fit_surrogate(self.mode, design), temperature=_SPREAD**2)
        return self.rng.choice(np.concatenate(self.proposals(heated, count, stage).theta), count, replace=False)

    def corrected(self, cheap: Draws, label: str) -> _Sample:
        """Thin the surrogate's draws, give each its own outside values, and solve the game there."""
        proposed, stats = cheap.theta[:, ::_THINNING], {name: v[:, ::_THINNING] for name, v in cheap.stats.items()}
        shape, size = proposed.shape[:2], proposed.shape[2]
        rows, scores = np.concatenate(proposed), self.rng.standard_normal((*shape, len(self.middle.outside)))
        if self.transport:
            frames = (self.transport.checked_frame(self.posterior, each) for each in np.concatenate(scores))
            pairs = zip(frames, rows, strict=True)
            rows = np.array([[*(f.centre + f.scale @ self.middle.whiten(point)), *f.outside] for f, point in pairs])
        solved = self.runner.rows(f"Exact solves, {label}", _with_terms, self.posterior, rows, batch=10)
        pointwise = {name: values.reshape(*shape, *values.shape[1:]) for name, values in solved.items()}
        exact, rows = -pointwise.pop(_POTENTIAL), rows.reshape(*shape, -1)
        log_weight = np.where(np.isnan(exact), -np.inf, exact - stats["lp"])
        diverging = cheap.stats["diverging"].reshape(*shape, _THINNING).max(axis=-1)
        stats |= {"lp": exact, "diverging": diverging, "failed_solve": np.isnan(exact)}
        return _Sample(proposed, rows[..., :size], scores, rows[..., size:], log_weight, stats, pointwise)


def sample_surrogate(
    posterior: Posterior,
    mode: Mode,
    options: SamplerOptions,
    seed: int,
    runner: Runner,
    transport: Transport | None = None,
) -> Draws:
    """Equally weighted draws from the exact posterior, with a record of every attempt."""
    frames = transport or Jumps(Peaks.only(mode))
    middle, size, rng = frames.first(0), len(mode.point), np.random.default_rng([seed, 1])
    mode = Mode.at(posterior.priors, middle.centre, middle.scale)
    work = _Work(posterior, mode, middle, transport, options, runner, rng)
    batch = int(np.clip(8 * size, 16, max(1500 // (size + 1), 16)))  # The fit's cost grows with the cube of this.

    normal = norm.ppf(qmc.Halton(size, seed=rng).random(batch))
    design = work.solved("Surrogate design", np.vstack([mode.point, mode.point + _SPREAD * normal @ mode.scale.T]))
    lowest = design["potential"][0]
    rays = walk_rays(work.solved, mode, lowest)
    design = concatenate([design, *rays])
    if len(rays) > 1:
        wanted = work.explored(design, batch, "Surrogate pilot, long tails")
        design = concatenate([design, work.solved("Surrogate design, long tails", wanted)])
    wanted = work.explored(design, batch, "Surrogate pilot")

    record: dict[str, Any] = {"surrogate": [], "exact_solves": 0, "tail_solves": 0}

    def heights(points: np.ndarray) -> np.ndarray:
        record["tail_solves"] += len(points)
        return work.solved("Checking the tails", points, gradient=False)[_POTENTIAL] - lowest

    for attempt in range(1, _ATTEMPTS + _WIDENINGS + 1):
        design = concatenate([design, work.solved(f"Surrogate design, round {attempt}", wanted)])
        record["gradients"] = len(design["point"])
        # A slightly flatter proposal covers tails that the fit makes too thin, at about 4% of the effective draws.
        surrogate = replace(fit_surrogate(mode, design), temperature=1 + 0.3 / size**0.5)
        pilot = work.proposals(surrogate, _PILOT_DRAWS // options.chains + 1, f"Surrogate pilot, round {attempt}")
        lost = lost_tails(heights, surrogate, np.concatenate(pilot.theta), -pilot.stats["lp"].ravel(), rng)
        verdict = {"design_solves": len(design["point"]), "lost_mass": lost.mass, "lost_variance": lost.variance}
        record["surrogate"].append(verdict)
        if not lost.negligible:
            verdict["reliable"], wanted = False, lost.points[: max(batch // 2, 16)]
            continue
        cheap = work.proposals(surrogate, options.draws, f"Sampling the surrogate, round {attempt}")
        sample, draws, judged = _weighted_draws(work, surrogate, cheap, f"round {attempt}")
        verdict |= judged
        record["exact_solves"] += sample.log_weight.size
        if draws:
            return draws._replace(record={"sampler": "surrogate", **record, **draws.record})
        if record["exact_solves"] >= _ATTEMPTS * options.chains * options.draws:
            break
        wanted = _worst_and_typical(sample, batch, rng)

    draws = sample_nuts(posterior, frames, options, seed, runner, posterior.priors.constrain)
    gradients = record["gradients"] + draws.record["gradients"]
    return draws._replace(record=record | draws.record | {"gradients": gradients, "surrogate_abandoned": True})


def _weighted_draws(
    work: _Work, surrogate: Surrogate, cheap: Draws, label: str
) -> tuple[_Sample, Draws | None, dict[str, Any]]:
    """Correct the surrogate's draws, adding more until they mix. There are none if the weights are unreliable."""
    options, parts = work.options, [work.corrected(cheap, label)]
    while True:
        sample = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)
        if work.transport and (finite := np.isfinite(sample.log_weight)).any():
            # The cut weighs a draw only against others at its outside values, so the trend in those is taken out.
            scores = sample.scores[finite][:, work.transport.active]
            sample.log_weight[finite] = without_trend(sample.log_weight[finite], scores)
        weights, verdict = _judge(sample.log_weight)
        if not verdict["reliable"]:
            return sample, None, verdict
        draws = _resample(work.posterior.priors, sample, weights, work.rng)
        if len(parts) > options.extend or options.chains * options.draws < MIN_ESS or mixing(draws.theta).sufficient:
            return sample, draws._replace(record={"extensions": len(parts) - 1}), verdict
        more = f"{label}, extension {len(parts)}"
        parts.append(
            work.corrected(work.proposals(surrogate, options.draws // 2, f"Sampling the surrogate, {more}"), more)
        )


def _with_gradient(posterior: Posterior, row: np.ndarray) -> Arrays:
    point, outside = np.split(row, [len(posterior.priors)])
    potential, gradient = posterior.potential_and_gradient(point, outside)
    return {"point": point, "potential": np.asarray(potential), "gradient": gradient}


def _with_terms(posterior: Posterior, row: np.ndarray) -> Arrays:
    point, outside = np.split(row, [len(posterior.priors)])
    potential, _, pointwise = posterior.potential(point, outside, gradient=False)
    return {name: np.asarray(values) for name, values in (pointwise | {_POTENTIAL: potential}).items()}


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
    sample = jax.tree.map(lambda array: array[kept], sample)
    return Draws(priors.constrain(sample.point), sample.outside, sample.stats | events, {}, sample.pointwise)


def _worst_and_typical(sample: _Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    """Where to solve next: where the surrogate put far too little or too much mass, and at random."""
    points, first = np.unique(np.concatenate(sample.proposed), axis=0, return_index=True)
    order, quarter = np.argsort(sample.log_weight.ravel()[first]), count // 4
    ranked = np.concatenate([order[::-1][:quarter], order[:quarter], rng.permutation(order[quarter:-quarter])])
    return points[ranked[:count]]
