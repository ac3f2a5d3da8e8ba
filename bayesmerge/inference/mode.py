"""The posterior mode and its curvature, which anchor the solves and whiten the sampler."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesmerge.errors import SolveError
from bayesmerge.inference.optimize import curvature, minimize, rescale
from bayesmerge.inference.posterior import Posterior

_ROUNDS = 5
_OTHER_STARTS = 20


class Mode(NamedTuple):
    """The Laplace approximation in the unbounded space of `Priors`: a normal with covariance `scale @ scale.T`.

    `theta` is `point` in the parameters' own units, and `theta_scale` is `scale` in those units.
    """

    point: np.ndarray
    scale: np.ndarray
    theta: np.ndarray
    theta_scale: np.ndarray


def anchored_at(posterior: Posterior, theta: np.ndarray) -> Posterior:
    """The posterior whose solves start from the equilibrium at `theta`."""
    return replace(posterior, likelihood=posterior.likelihood.anchored(theta))


def find_mode(posterior: Posterior, start: np.ndarray) -> Mode:
    """Climb from `start` (parameter values), moving the anchor along until the mode stays put."""
    priors = posterior.priors
    draws = np.asarray(priors.unconstrain(priors.sample(0, 400)))
    low, median, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    first = np.asarray(priors.unconstrain(start))
    candidates = [np.where(np.isfinite(first), first, median), median, *draws[:_OTHER_STARTS]]
    for point in candidates:
        posterior = anchored_at(posterior, np.asarray(priors.constrain(point)))
        if np.isfinite(posterior.potential_and_gradient(point)[0]):
            break
    else:
        raise SolveError(
            f"no equilibrium with a finite likelihood was found at the point values, at the prior medians or at "
            f"{_OTHER_STARTS} prior draws. Move the point values until `bayesmerge solve` converges, and check that "
            "the data's units match the priors'."
        )

    scale = np.diag((high - low) / 2)
    scale = rescale(scale, curvature(posterior.potential_and_gradient, point, scale).hessian, widest=1.0)
    for _ in range(_ROUNDS):
        previous, point = point, minimize(posterior.potential_and_gradient, point, scale)
        moved = anchored_at(posterior, np.asarray(priors.constrain(point)))
        if not np.isfinite(moved.potential_and_gradient(point)[0]):
            raise SolveError(
                "the equilibrium at the posterior mode cannot be found from the game's own start, so it cannot anchor "
                "the fit. Tighten the priors around values at which `bayesmerge solve` converges."
            )
        posterior = moved
        if np.linalg.norm(np.linalg.solve(scale, point - previous)) < 0.1:
            break
        scale = rescale(scale, curvature(posterior.potential_and_gradient, point, scale).hessian, widest=30.0)
    slope = (np.asarray(priors.constrain(point + 1e-6)) - np.asarray(priors.constrain(point - 1e-6))) / 2e-6
    return Mode(point, scale, np.asarray(priors.constrain(point)), slope[:, None] * scale)
