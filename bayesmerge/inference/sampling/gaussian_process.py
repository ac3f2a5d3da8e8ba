"""A Gaussian process through exact values and gradients of a posterior's potential."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from bayesmerge.inference.mode import Mode
from bayesmerge.inference.posterior import Evaluated
from bayesmerge.inference.unbounded import traced_prior
from bayesmerge.tasks.runner import Arrays

_LENGTHS, _NUGGETS = (2.0, 4.0, 7.0, 11.0, 17.0, 26.0), (1e-10, 1e-6, 1e-3)
_WALL = 30.0
_CLIFF = 6.0  # Times the median slope. A fit through a point on a cliff of the likelihood would swing everywhere.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Surrogate:
    """A potential fitted to exact solves. The kernel is the inverse multiquadric.

    Unused knots have zero weights, so most refits reuse the compiled sampler.
    """

    centre: np.ndarray
    metric: np.ndarray  # (parameters, parameters) from unbounded points to the kernel's unit of length
    knots: np.ndarray  # (knots, parameters) in that unit
    weights: np.ndarray  # (knots, 1 + parameters) on the value and the gradient
    fence: np.ndarray  # (parameters, parameters) maps the region of the design onto the unit ball
    temperature: float = 1.0
    level: float = 0.0
    priors: tuple[Distribution, ...] = ()  # With these, the process stands for the likelihood alone,
    natural: bool = field(default=False, metadata={"static": True})  # and may be in the parameters' own units.

    def __call__(self, point: Any) -> Array:
        """Minus the log density at an unbounded point, up to a constant. Traced."""
        shift, log_prior = point - self.centre, jnp.zeros(())
        if self.priors:
            log_prior, (theta, _) = traced_prior(self.priors, point)
            shift = theta - traced_prior(self.priors, self.centre)[1][0] if self.natural else shift
        offsets = self.metric @ shift - self.knots
        kernel = jax.lax.rsqrt(1 + jnp.sum(offsets**2, -1))
        process = kernel @ self.weights[:, 0] + kernel**3 @ jnp.sum(self.weights[:, 1:] * offsets, -1)
        # Outside the design nothing is known. A wall keeps the density proper, and the sampler from invented dips.
        beyond = jnp.maximum(jnp.sum((self.fence @ (point - self.centre)) ** 2) - 1, 0)
        return (self.level + process - log_prior + _WALL * beyond**2) / self.temperature

    def potential(self, point: np.ndarray, outside: Any = ()) -> Evaluated:
        """The same with its gradient, compiled."""
        value, gradient = _value_and_gradient(self, point)
        return Evaluated(float(value), np.asarray(gradient), {})


_value_and_gradient = jax.jit(jax.value_and_grad(Surrogate.__call__, argnums=1))


def fit_surrogate(mode: Mode, design: Arrays) -> Surrogate:
    """Fit to each `point`'s `potential` and `gradient`; the first is the mode. Marginal likelihood sets the kernel."""
    size, height = len(mode.point), design["potential"] - design["potential"][0]
    usable = height < 30 + 5 * size  # Failed solves drop out too. Steep far slopes would cost accuracy where it counts.
    slopes = np.linalg.norm(design["gradient"] @ mode.scale, axis=1)
    usable &= slopes <= _CLIFF * np.median(slopes[usable])
    points, gradients = design["point"][usable], design["gradient"][usable]
    centre, laplace = points.mean(0), mode.scale @ mode.scale.T
    # Gradients show where the potential varies fast, which in a funnel the curvature at the mode does not.
    # The Laplace approximation counts as one more solve, so that both matrices have full rank.
    steepness = np.linalg.cholesky((gradients.T @ gradients + np.linalg.inv(laplace)) / len(points)).T
    fence = fence_around(points - centre, ((points - centre).T @ (points - centre) + laplace) / len(points))

    def best_at(length: float) -> _Fit:
        metric = steepness / length
        knots = (points - centre) @ metric.T
        known = np.column_stack([height[usable], gradients @ np.linalg.inv(metric)]).T.ravel()
        covariance = _covariance(knots)

        def fit(nugget: float) -> _Fit:
            noisy = covariance.copy()
            noisy[np.diag_indices(known.size)] += nugget
            try:
                factor = cho_factor(noisy.T, overwrite_a=True, check_finite=False)
            except LinAlgError:  # Too flat a kernel for so small a nugget.
                return _Fit(np.inf, metric, knots, known)
            weights = cho_solve(factor, known, check_finite=False)
            volume = np.log(np.diag(factor[0])).sum() - gradients.size * np.log(length)  # In units common to lengths.
            misfit = known.size / 2 * np.log(max(weights @ known, 1e-300)) + volume
            return _Fit(misfit, metric, knots, weights.reshape(size + 1, -1).T)

        return _first_minimum(map(fit, _NUGGETS))

    _, metric, knots, weights = _first_minimum(map(best_at, _LENGTHS))
    return Surrogate(centre, metric, *padded(knots, weights), fence)


class _Fit(NamedTuple):
    misfit: float
    metric: np.ndarray
    knots: np.ndarray
    weights: np.ndarray


def _first_minimum(fits: Iterator[_Fit]) -> _Fit:
    """Each fit factors a matrix of thousands of rows, so none is made once they begin to get worse."""
    best = next(fits)
    for fit in fits:
        if fit.misfit > best.misfit:
            break
        best = fit
    return best


def fence_around(offsets: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The map onto the unit ball of an ellipsoid that holds every offset, with half a standard deviation to spare."""
    spread = np.linalg.inv(np.linalg.cholesky(covariance))
    return spread / (0.5 + np.linalg.norm(offsets @ spread.T, axis=1).max())


def padded(knots: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both with unused rows added, up to a round number."""
    unused = ((0, -len(knots) % (48 * knots.shape[1])), (0, 0))
    return np.pad(knots, unused), np.pad(weights, unused)


def _covariance(knots: np.ndarray) -> np.ndarray:
    """The covariance of the values at all knots, and then of each derivative at all knots."""
    count, size = knots.shape
    offsets = knots.T[:, :, None] - knots.T[:, None]
    kernel = (1 + np.sum(offsets**2, 0)) ** -0.5
    cubed, across = kernel**3, offsets.swapaxes(0, 1)
    blocks = np.empty((size + 1, count, size + 1, count))
    blocks[0, :, 0], blocks[0, :, 1:], blocks[1:, :, 0] = kernel, cubed[:, None] * across, -cubed * offsets
    np.multiply((-3 * kernel**5 * offsets)[:, :, None], across, out=blocks[1:, :, 1:])
    for axis in range(1, size + 1):
        blocks[axis, :, axis] += cubed
    return blocks.reshape(count * (size + 1), -1)
