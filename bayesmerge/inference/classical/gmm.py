"""Efficient GMM, for any game that has moments.

Weights that are estimated from n clusters add error of their own. With q moments and p parameters, standard errors are
widened and intervals use n - 1 - (q - p) degrees of freedom, which is exact for normal moments that are linear in the
parameters.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import numpy as np
from scipy import linalg, optimize, stats

from bayesmerge.errors import InputError, SolveError
from bayesmerge.games.protocol import MomentSample
from bayesmerge.inference.classical.estimate import Estimate
from bayesmerge.inference.moments import Moments
from bayesmerge.inference.posterior import Likelihood
from bayesmerge.numerics.solution import Solution

__all__ = ["GmmEstimate", "estimate_gmm", "gmm"]

_STEP = 1e-5


@dataclass(frozen=True)
class GmmEstimate:
    """The minimiser of (model - data)' W (model - data), with W the inverse covariance of the data moments.

    Attributes:
        estimates: By parameter; `covariance` is in the same order.
        held: Parameters on which no moment depends. They keep their starting values and are not in `estimates`.
        fitted: The model's moments at the estimates.
        j_statistic: The minimum, Hansen's test of the overidentifying moments.
        clusters: How many the weights were estimated from; None if they are known.
    """

    estimates: dict[str, float]
    covariance: np.ndarray
    held: tuple[str, ...]
    fitted: dict[str, float]
    j_statistic: float
    converged: bool
    clusters: float | None = None

    @property
    def degrees_of_freedom(self) -> float | None:
        """Of the Student t behind the intervals; None for a normal."""
        return None if self.clusters is None else self.clusters - 1 - (len(self.fitted) - len(self.estimates))

    @property
    def standard_errors(self) -> dict[str, float]:
        """By parameter."""
        return dict(zip(self.estimates, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def p_value(self) -> float:
        """Of the J statistic; NaN if there are no more moments than parameters."""
        spare = len(self.fitted) - len(self.estimates)
        if self.clusters is None or not spare:
            return float(stats.chi2.sf(self.j_statistic, spare))
        freedom = self.clusters - spare
        return float(stats.f.sf(self.j_statistic * freedom / (self.clusters * spare), spare, freedom))


def gmm(
    moments: Callable[[dict[str, float]], Solution],
    sample: MomentSample,
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> GmmEstimate:
    """Match `moments(parameters).value` to `sample` by Gauss-Newton steps from `start`, within `bounds`.

    `moments` gets the parameters of `start` and need not be differentiable by JAX; jit it if it is traced code.
    A step to where the solve fails is shortened.
    """
    root = _covariance_root(sample)

    def gaps(parameters: Mapping[str, float]) -> np.ndarray:
        solution = moments({name: float(value) for name, value in {**start, **parameters}.items()})
        values = np.asarray(solution.value) if solution.converged else np.full(len(root), np.nan)
        return linalg.solve_triangular(root, values - sample.values, lower=True, check_finite=False)

    at_start = gaps({})
    if not np.isfinite(at_start).all():
        raise SolveError("GMM: the equilibrium fails at the starting values. Set point values nearer to the data.")
    nudged = {name: value + _STEP * (1 + abs(value)) for name, value in start.items()}
    held = tuple(name for name in start if np.array_equal(gaps({name: nudged[name]}), at_start))
    names = [name for name in start if name not in held]
    if not 0 < len(names) <= len(root):
        raise InputError(
            f"GMM: {len(root)} moments ({', '.join(sample.names)}) depend on {len(names)} free parameters "
            f"({', '.join(names)}). Free at least one parameter, and no more than there are moments."
        )

    def residuals(point: np.ndarray) -> np.ndarray:
        return gaps(dict(zip(names, point, strict=True)))

    lower, upper = np.array([(bounds or {}).get(name, (-np.inf, np.inf)) for name in names], float).T
    found = optimize.least_squares(
        residuals,
        [start[name] for name in names],
        lambda point: _jacobian(residuals, point),
        bounds=(lower, upper),
        x_scale="jac",
    )
    scaled = found.jac / np.linalg.norm(found.jac, axis=0).clip(min=np.finfo(float).tiny)
    identified = np.linalg.matrix_rank(scaled, tol=1e-7) == len(names)
    clusters, j_statistic = Moments.of(sample).clusters, float(found.fun @ found.fun)
    widening = 1.0 if clusters is None else (clusters + j_statistic) / (clusters - 1 - (len(root) - len(names)))
    covariance = np.linalg.inv(found.jac.T @ found.jac) if identified else np.full((len(names),) * 2, np.nan)
    return GmmEstimate(
        estimates=dict(zip(names, found.x.tolist(), strict=True)),
        covariance=widening * covariance,
        held=held,
        fitted=dict(zip(sample.names, (sample.values + root @ found.fun).tolist(), strict=True)),
        j_statistic=j_statistic,
        converged=bool(found.success and identified),
        clusters=clusters,
    )


def estimate_gmm(likelihood: Likelihood, start: np.ndarray, level: float = 0.95) -> Estimate:
    """`gmm` on the moments of a game's `likelihood`, over its free parameters. The priors play no part."""
    if likelihood.moments is None:
        raise InputError('GMM: this game has no moments. Set classical = "mle".')
    values, covariance, clusters = likelihood.moments
    names, lower, upper = likelihood.free, *likelihood.bounds()
    found = gmm(
        lambda parameters: _model_moments(likelihood, np.array([parameters[name] for name in names])),
        MomentSample(tuple(f"moment {number + 1}" for number in range(len(values))), values, covariance, clusters),
        dict(zip(names, start, strict=True)),
        dict(zip(names, zip(lower, upper, strict=True), strict=True)),
    )
    estimated = [names.index(name) for name in found.estimates]
    full = np.full((len(names), len(names)), np.nan)
    full[np.ix_(estimated, estimated)] = found.covariance
    notes, point = [], np.array([found.estimates.get(name, np.nan) for name in names])
    # Holding such a parameter fixed would narrow the others' intervals, which then cover less often.
    if at_bound := ", ".join(np.array(names)[np.minimum(point - lower, upper - point) < 1e-4 * np.sqrt(np.diag(full))]):
        notes.append(f"At a bound, which the standard errors and intervals ignore: {at_bound}.")
    if found.held:
        notes.append(f"No moment depends on these, so GMM leaves them where it started: {', '.join(found.held)}.")
    if found.p_value < 1 - level:
        notes.append(f"The model misses the moments: J is {found.j_statistic:.1f}, with p = {found.p_value:.2g}.")
    estimates = dict(zip(names, map(float, start), strict=True)) | found.estimates
    return Estimate(
        "gmm",
        found.converged,
        None,
        estimates,
        full,
        level,
        notes=tuple(notes),
        degrees_of_freedom=found.degrees_of_freedom,
    )


@jax.jit
def _model_moments(likelihood: Likelihood, theta: np.ndarray) -> Solution:
    parameters = likelihood.parameters(theta)
    return likelihood.game.model_moments(parameters, likelihood.data, likelihood.policy, likelihood.anchor)


def _covariance_root(sample: MomentSample) -> np.ndarray:
    try:
        return np.linalg.cholesky(sample.covariance)
    except np.linalg.LinAlgError:
        raise InputError(
            f"GMM: the covariance of the moments ({', '.join(sample.names)}) is singular. "
            "Add data, or drop a moment that is constant or repeats the others."
        ) from None


def _jacobian(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    """Central differences, or one-sided ones beside a failed solve."""
    centre, columns = function(point), []
    for step in np.diag(_STEP * (np.abs(point) + 0.01)):
        sides = [(function(point + sign * step) - centre) / (sign * step.sum()) for sign in (1, -1)]
        usable = [side for side in sides if np.isfinite(side).all()]
        if not usable:
            raise SolveError("GMM: the equilibrium fails on both sides of an estimate. Try other point values.")
        columns.append(np.mean(usable, axis=0))
    return np.column_stack(columns)
