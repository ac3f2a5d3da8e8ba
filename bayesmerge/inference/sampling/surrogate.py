"""NUTS on a cheap stand-in for a slow likelihood, corrected with one exact solve a draw.

The stand-in only proposes. Pareto-smoothed importance weights carry its draws to the exact posterior and say when
they cannot; it is then refitted where it was wrong, and in the end NUTS runs on the solver itself.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from scipy.special import softmax
from scipy.stats import norm, qmc

from bayesmerge.inference.mode import Mode
from bayesmerge.inference.peaks import Peaks
from bayesmerge.inference.posterior import Posterior
from bayesmerge.inference.sampling.cut import Transport, without_trend
from bayesmerge.inference.sampling.frames import Frame, Jumps
from bayesmerge.inference.sampling.gaussian_process import Surrogate, fit_surrogate
from bayesmerge.inference.sampling.health import MIN_ESS, mixing
from bayesmerge.inference.sampling.nuts import sample_nuts
from bayesmerge.inference.sampling.options import Draws, SamplerOptions
from bayesmerge.inference.sampling.smoother import Smoothed, fit_smoother
from bayesmerge.inference.sampling.tails import lost_tails, walk_rays
from bayesmerge.inference.sampling.weights import MIN_EFFICIENCY, Sample, judge, resample, worst_and_typical
from bayesmerge.tasks.runner import Arrays, Runner, concatenate

_ATTEMPTS = 3
_WIDENINGS = 4  # Further rounds, since one that ends at the check of the tails costs few solves.
_PILOT_DRAWS = 200
_THINNING = 5  # Transitions are nearly free and solves are not, so only nearly independent draws are solved.
_SPREAD = 1.3  # The design is this much wider than the posterior, so that its tails are interpolated.
_TRIAL_DRAWS, _ROUGH = 250, 0.7  # These are solved first. If they are less efficient, the likelihood may be rough.
_POTENTIAL = "(potential)"  # A key beside the names of a game's sites.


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
    values: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)  # Points and potentials, no gradients.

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

    def corrected(self, cheap: Draws, label: str) -> Sample:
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
        self.values.append((np.concatenate(rows[..., :size]), -exact.ravel()))
        return Sample(proposed, rows[..., :size], scores, rows[..., size:], log_weight, stats, pointwise)

    def smoothed(self, design: Arrays) -> Smoothed:
        """A surrogate from the values of every solve so far."""
        points, potentials = map(np.concatenate, zip((design["point"], design["potential"]), *self.values, strict=True))
        return fit_smoother(self.posterior.priors, points, potentials - potentials[0])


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
    rough, trial = False, max(_TRIAL_DRAWS // options.chains, 1)

    def heights(points: np.ndarray) -> np.ndarray:
        record["tail_solves"] += len(points)
        work.values.append((points, work.solved("Checking the tails", points, gradient=False)[_POTENTIAL]))
        return work.values[-1][1] - lowest

    for attempt in range(1, _ATTEMPTS + _WIDENINGS + 1):
        if not rough:  # The smoother has no use for gradients.
            design = concatenate([design, work.solved(f"Surrogate design, round {attempt}", wanted)])
        record["gradients"] = len(design["point"])
        # A slightly flatter proposal covers tails that the fit makes too thin, at about 4% of the effective draws.
        surrogate = work.smoothed(design).surrogate if rough else fit_surrogate(mode, design)
        surrogate = replace(surrogate, temperature=1 + 0.3 / size**0.5)
        pilot = work.proposals(surrogate, _PILOT_DRAWS // options.chains + 1, f"Surrogate pilot, round {attempt}")
        lost = lost_tails(heights, surrogate, np.concatenate(pilot.theta), -pilot.stats["lp"].ravel(), rng)
        verdict = {"design_solves": len(design["point"]), "lost_mass": lost.mass, "lost_variance": lost.variance}
        record["surrogate"].append(verdict)
        verdict["smoothed"] = rough
        if not lost.negligible:
            verdict["reliable"], wanted = False, lost.points[: max(batch // 2, 16)]
            continue
        cheap = work.proposals(surrogate, options.draws, f"Sampling the surrogate, round {attempt}")
        parts = []
        if not (rough or transport) and options.draws >= 2 * trial:
            first, cheap = _split(cheap, _THINNING * trial)
            parts.append(work.corrected(first, f"start of round {attempt}"))
            if rough := _smoother_is_better(work, design, parts[0].log_weight.ravel()):
                record["exact_solves"] += parts[0].log_weight.size
                verdict["reliable"] = False
                continue
        parts.append(work.corrected(cheap, f"round {attempt}"))
        sample, draws, judged = _weighted_draws(work, surrogate, parts, f"round {attempt}")
        verdict |= judged
        record["exact_solves"] += sample.log_weight.size
        if draws:
            return draws._replace(record={"sampler": "surrogate", **record, **draws.record})
        if record["exact_solves"] >= _ATTEMPTS * options.chains * options.draws:
            break
        if not rough:
            wanted = worst_and_typical(sample, batch, rng)

    draws = sample_nuts(posterior, frames, options, seed, runner, posterior.priors.constrain)
    gradients = record["gradients"] + draws.record["gradients"]
    return draws._replace(record=record | draws.record | {"gradients": gradients, "surrogate_abandoned": True})


def _split(cheap: Draws, count: int) -> tuple[Draws, Draws]:
    """The first `count` draws of each chain, and the rest."""
    first, rest = (
        cheap._replace(theta=cheap.theta[:, part], stats={name: v[:, part] for name, v in cheap.stats.items()})
        for part in (slice(count), slice(count, None))
    )
    return first, rest


def _smoother_is_better(work: _Work, design: Arrays, log_weight: np.ndarray) -> bool:
    """Whether it foretells the latest solves, each from all others, clearly better than their surrogate did."""
    solved = log_weight[np.isfinite(log_weight)]
    if len(solved) < MIN_EFFICIENCY * len(log_weight) or 1 / np.sum(softmax(solved) ** 2) > _ROUGH * len(solved):
        return False
    errors = work.smoothed(design).errors[-len(log_weight) :]
    fitted = np.isfinite(errors)
    return bool(fitted.mean() > 0.5 and errors[fitted].std() < 0.85 * log_weight[fitted].std())


def _weighted_draws(
    work: _Work, surrogate: Surrogate, parts: list[Sample], label: str
) -> tuple[Sample, Draws | None, dict[str, Any]]:
    """Resample the solved `parts`, adding more until they mix. There are no draws if the weights are unreliable."""
    options, added = work.options, 0
    while True:
        sample = jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)
        if work.transport and (finite := np.isfinite(sample.log_weight)).any():
            # The cut weighs a draw only against others at its outside values, so the trend in those is taken out.
            scores = sample.scores[finite][:, work.transport.active]
            sample.log_weight[finite] = without_trend(sample.log_weight[finite], scores)
        weights, verdict = judge(sample.log_weight)
        if not verdict["reliable"]:
            return sample, None, verdict
        draws = resample(work.posterior.priors, sample, weights, work.rng)
        if added == options.extend or options.chains * options.draws < MIN_ESS or mixing(draws.theta).sufficient:
            return sample, draws._replace(record={"extensions": added}), verdict
        added += 1
        more = f"{label}, extension {added}"
        cheap = work.proposals(surrogate, options.draws // 2, f"Sampling the surrogate, {more}")
        parts.append(work.corrected(cheap, more))


def _with_gradient(posterior: Posterior, row: np.ndarray) -> Arrays:
    point, outside = np.split(row, [len(posterior.priors)])
    potential, gradient = posterior.potential_and_gradient(point, outside)
    return {"point": point, "potential": np.asarray(potential), "gradient": gradient}


def _with_terms(posterior: Posterior, row: np.ndarray) -> Arrays:
    point, outside = np.split(row, [len(posterior.priors)])
    potential, _, pointwise = posterior.potential(point, outside, gradient=False)
    return {name: np.asarray(values) for name, values in (pointwise | {_POTENTIAL: potential}).items()}
