"""The importance weights that carry a surrogate's draws to the exact posterior, and whether to trust them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from bayesmerge.inference.arviz_compat import pareto_smooth
from bayesmerge.inference.sampling.options import Draws
from bayesmerge.inference.unbounded import Priors
from bayesmerge.tasks.runner import Arrays

MAX_PARETO_K = 0.7
MIN_EFFICIENCY = 0.5  # The weights' effective sample size, as a share of the draws.


class Sample(NamedTuple):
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


def judge(log_weight: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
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


def resample(priors: Priors, sample: Sample, weights: np.ndarray, rng: np.random.Generator) -> Draws:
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


def worst_and_typical(sample: Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    """Where to solve next: where the surrogate put far too little or too much mass, and at random."""
    points, first = np.unique(np.concatenate(sample.proposed), axis=0, return_index=True)
    order, quarter = np.argsort(sample.log_weight.ravel()[first]), count // 4
    ranked = np.concatenate([order[::-1][:quarter], order[:quarter], rng.permutation(order[quarter:-quarter])])
    return points[ranked[:count]]
