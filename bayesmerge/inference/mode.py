"""The posterior mode and its curvature, which anchor the solves and whiten the sampler."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmerge.errors import SolveError
from bayesmerge.inference.optimize import curvature, minimize, rescale
from bayesmerge.inference.posterior import Likelihood, Posterior, pointwise_log_likelihood
from bayesmerge.inference.unbounded import Priors

_ROUNDS = 6
_SHARP = 10.0
_OTHER_STARTS = 20
_NO_CHANCE = -1e300  # NumPyro gives the log of zero as the lowest finite number in some distributions.
_WIDEST_IN_LOGS = 3.0  # Gamma(0.01, 0.01) spans over a hundred, and a difference across that measures nothing.


class Mode(NamedTuple):
    """The Laplace approximation in the unbounded space of `Priors`: a normal with covariance `scale @ scale.T`.

    `theta` is `point` in the parameters' own units, and `theta_scale` is `scale` in those units.
    """

    point: np.ndarray
    scale: np.ndarray
    theta: np.ndarray
    theta_scale: np.ndarray

    @classmethod
    def at(cls, priors: Priors, point: np.ndarray, scale: np.ndarray) -> "Mode":
        return cls(point, scale, priors.constrain(point), priors.terms(point).slope[:, None] * scale)


def anchored_at(posterior: Posterior, theta: np.ndarray) -> Posterior:
    """The posterior whose solves start from the equilibrium at `theta`."""
    return replace(posterior, likelihood=posterior.likelihood.anchored(theta))


def find_mode(posterior: Posterior, start: np.ndarray) -> Mode:
    """Climb from `start` (parameter values), moving the anchor along until the mode stays put."""
    priors = posterior.priors
    low, median, high = priors.unconstrain(priors.at_scores(np.outer([-1.0, 0, 1], np.ones(len(start)))))
    first = priors.unconstrain(start)
    others = priors.unconstrain(priors.sample(0, _OTHER_STARTS))
    for point in (np.where(np.isfinite(first), first, median), median, *others):
        posterior = anchored_at(posterior, priors.constrain(point))
        if np.isfinite(posterior.potential_and_gradient(point)[0]):
            break
    else:
        raise SolveError(
            f"no equilibrium with a finite likelihood was found at the point values, at the prior medians or at "
            f"{_OTHER_STARTS} prior draws. {_why_no_start(posterior.likelihood.anchored(start), start)}"
        )

    with np.errstate(invalid="ignore"):
        widths = np.abs(high - low) / 2
    scale = np.diag(np.where(priors.bounded, np.fmin(widths, _WIDEST_IN_LOGS), widths))
    hessian = curvature(posterior.potential_and_gradient, point, scale).hessian
    scale = rescale(scale, hessian, widest=1.0)
    for _ in range(_ROUNDS):
        previous, point = point, minimize(posterior.potential_and_gradient, point, scale, tolerance=1e-5)
        moved = anchored_at(posterior, priors.constrain(point))
        if not np.isfinite(moved.potential_and_gradient(point)[0]):
            raise SolveError(
                "the equilibrium at the posterior mode cannot be found from the game's own start, so it cannot anchor "
                "the fit. Tighten the priors around values at which `bayesmerge solve` converges."
            )
        posterior = moved
        # Under a vague prior the last differences may have stepped over the whole posterior, and then say little.
        if np.linalg.norm(np.linalg.solve(scale, point - previous)) < 0.1 and not np.abs(hessian).max() > _SHARP:
            break
        hessian = curvature(posterior.potential_and_gradient, point, scale).hessian
        scale = rescale(scale, hessian, widest=30.0)
    return Mode.at(priors, point, scale)


def _why_no_start(likelihood: Likelihood, start: np.ndarray) -> str:
    """A failed solve makes every term NaN, so terms without probability show that the data are at fault."""
    counts = {site: np.sum(terms < _NO_CHANCE) for site, terms in pointwise_log_likelihood(likelihood, start).items()}
    if impossible := [f"{count} of the data's {site!r} terms" for site, count in counts.items() if count]:
        return (
            f"The game solves, but gives no probability to {' and '.join(impossible)}. "
            "Look for a rate or a probability that is fixed at 0 or 1, and give it a prior."
        )
    return (
        "Move the point values until `bayesmerge solve` converges, and check that the data's units match the priors'."
    )
