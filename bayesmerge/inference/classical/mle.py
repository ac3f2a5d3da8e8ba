"""Maximum likelihood with the equilibrium solved at every step, and its Hessian and likelihood-ratio intervals."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.stats import chi2

from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.classical.profile import profile_end
from bayesmerge.inference.mode import Mode
from bayesmerge.inference.optimize import Objective, curvature, minimize, remembering, rescale
from bayesmerge.inference.posterior import Likelihood, log_likelihood_and_gradient
from bayesmerge.tasks.runner import Runner, side_by_side

_ROUNDS = 4
_REACH = 200.0  # Posterior standard deviations. A likelihood still rising this far out has no maximum to report.
_FLAT = 1e-6  # Curvature, relative to the posterior's, below which a direction counts as not identified.


def maximum_likelihood(
    likelihood: Likelihood, mode: Mode, runner: Runner, *, level: float = 0.95, likelihood_ratio: bool = True
) -> Estimate:
    """Maximise over the game's own parameter range. The mode gives a start and a scale; the priors play no part."""
    deviations = np.linalg.norm(mode.theta_scale, axis=1)
    lower, upper = likelihood.bounds()
    box = (
        np.maximum(lower + 1e-6 * deviations, mode.theta - _REACH * deviations),
        np.minimum(upper - 1e-6 * deviations, mode.theta + _REACH * deviations),
    )
    theta, scale, anchor, objective = mode.theta, mode.theta_scale, mode.theta, _objective(likelihood)
    with runner.stage("Maximum likelihood", None):
        for _ in range(_ROUNDS):
            theta = minimize(objective, theta, scale, box)
            if np.linalg.norm(np.linalg.solve(mode.theta_scale, theta - anchor)) > 4:
                moved = likelihood.anchored(theta)
                if np.isfinite(moved.evaluate(theta).value):
                    likelihood, objective, anchor = moved, _objective(moved), theta
            interior = np.minimum(theta - box[0], box[1] - theta) > 1e-4 * deviations
            covariance, gain, kinked = _covariance(objective, theta, mode.theta_scale, interior)
            if gain < 1e-4:
                break
            scale = rescale(mode.theta_scale, curvature(objective, theta, mode.theta_scale).hessian, widest=10.0)

    names = np.array(likelihood.free)
    runaway = np.abs(theta - mode.theta) > 0.999 * _REACH * deviations
    converged = bool(gain < 1e-2) and not runaway.any()
    notes = [
        f"{text}: {', '.join(names[which])}."
        for which, text in [
            (runaway, "The likelihood keeps rising far from the posterior, so there is no finite estimate of"),
            (~interior & ~runaway, "At a bound, so without a standard error, and held there for the others"),
            (interior & np.isnan(np.diag(covariance)), "Not identified by the likelihood alone"),
        ]
        if which.any()
    ]
    if kinked:
        notes.append("The maximum lies on a kink of the likelihood, so standard errors use the curvature around it.")
    estimates = dict(zip(likelihood.free, theta.tolist(), strict=True))
    estimate = Estimate("mle", converged, -objective(theta)[0], estimates, covariance, level, notes=tuple(notes))
    if not (likelihood_ratio and converged):
        return estimate

    if np.isfinite(covariance).all():
        scale = np.linalg.cholesky(covariance)
    ends = list(product(range(len(theta)), (-1, 1)))
    drop, objectives = chi2.ppf(level, 1) / 2, (_objective(likelihood.hasty()), objective)
    with runner.stage("Likelihood-ratio intervals", len(ends)) as advance:

        def limit(end: tuple[int, int]) -> float:
            found = profile_end(objectives, theta, scale, box, (lower, upper), drop, *end)
            advance(1)
            return found

        limits = np.reshape(side_by_side(limit, ends), (-1, 2))
    found = ~np.isnan(limits).any(axis=1)
    if not found.all():
        notes.append(f"No likelihood-ratio interval was found, so Wald's is shown, for: {', '.join(names[~found])}.")
    intervals = {str(name): (low, high) for name, (low, high) in zip(names[found], limits[found].tolist(), strict=True)}
    return replace(estimate, likelihood_ratio=intervals, notes=tuple(notes))


def _objective(likelihood: Likelihood) -> Objective:
    lower, upper = likelihood.bounds()

    def negative(theta: np.ndarray) -> tuple[float, np.ndarray]:
        if np.any(theta < lower) or np.any(theta > upper):
            return np.nan, np.full_like(theta, np.nan)
        value, gradient = log_likelihood_and_gradient(likelihood, theta)
        return -value, -gradient

    return remembering(negative)


def _covariance(
    objective: Objective, theta: np.ndarray, scale: np.ndarray, interior: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """The inverse Hessian of the interior parameters, the log-likelihood still to gain, and whether this is a kink."""
    covariance = np.full((len(theta), len(theta)), np.nan)
    if not interior.any():
        return covariance, 0.0, False
    precision = np.linalg.inv(scale @ scale.T)[np.ix_(interior, interior)]
    directions = np.zeros((len(theta), interior.sum()))
    directions[interior] = np.linalg.cholesky(np.linalg.inv(precision))
    hessian, kinked = curvature(objective, theta, directions)
    if not np.isfinite(hessian).all():
        return covariance, np.inf, kinked
    values, vectors = np.linalg.eigh(hessian)
    axes, curved = directions @ vectors, values > _FLAT
    height, gradient = objective(theta)
    slopes = axes.T @ gradient
    known = interior & (np.linalg.norm(axes[:, ~curved], axis=1) < 0.01 * np.linalg.norm(axes, axis=1))
    root = axes[known][:, curved] / np.sqrt(values[curved])
    covariance[np.ix_(known, known)] = root @ root.T
    newton = -slopes / np.where(curved, values, 1.0)
    if values.min() < -0.05:  # A saddle.
        return covariance, np.inf, False
    if kinked:  # The gradient need not vanish there, so the steps are tried.
        moves = 0.1 * np.vstack([axes.T, -axes.T, axes @ newton])
        return covariance, float(np.nanmax([0, *(height - objective(theta + move)[0] for move in moves)])), kinked
    return covariance, float(-slopes @ newton / 2), kinked
