"""Independent priors, and the map to parameter values (`theta`) from the unbounded space of samplers (`point`)."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from scipy.special import expit, logit, ndtr

from bayesmerge.inference.priors import scipy_twin, support
from bayesmerge.numerics.packing import bound


class Priors:
    """A parameter with one bound is sampled as the log of its distance from it, and one with two as log odds."""

    def __init__(self, distributions: Sequence[Distribution]) -> None:
        self.distributions = tuple(distributions)
        low, high = np.array([support(prior) for prior in distributions], float).reshape(-1, 2).T
        self._between = np.isfinite(low) & np.isfinite(high)
        self._one_sided = np.isfinite(low) ^ np.isfinite(high)
        self._origin = np.select([np.isfinite(low), np.isfinite(high)], [low, high], 0.0)
        self._span = np.select([self._between, np.isfinite(high)], [high - low, -1.0], 1.0)
        self._twins = [scipy_twin(prior) for prior in distributions]
        self._terms: Callable[[np.ndarray], Array] = bound(_log_density_and_gradient, self.distributions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Priors, (self.distributions,)

    def __len__(self) -> int:
        return len(self.distributions)

    def constrain(self, point: np.ndarray) -> np.ndarray:
        """Parameter values (..., parameters) at unbounded points."""
        grown = np.exp(np.minimum(point, 700))
        return self._origin + self._span * np.where(
            self._between, expit(point), np.where(self._one_sided, grown, point)
        )

    def unconstrain(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `constrain`; not finite outside the priors' range."""
        share = (theta - self._origin) / self._span
        with np.errstate(all="ignore"):
            return np.where(self._between, logit(share), np.where(self._one_sided, np.log(share), share))

    def slope(self, point: np.ndarray) -> np.ndarray:
        """The derivative of `constrain`."""
        return self._span * np.exp(np.minimum(self._log_stretch(point), 700))

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """The log prior density of parameter values (..., parameters)."""
        return np.sum([twin.logpdf(theta[..., index]) for index, twin in enumerate(self._twins)], axis=0)

    def unbounded_log_density(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The log prior density of one unbounded point, with the Jacobian of `constrain`, and its gradient."""
        terms = np.asarray(self._terms(self.constrain(point)))
        with np.errstate(all="ignore"):
            bend = np.where(self._between, 1 - 2 * expit(point), self._one_sided)
            jacobian = np.sum(self._log_stretch(point) + np.log(np.abs(self._span)))
            return float(terms[0] + jacobian), terms[1:] * self.slope(point) + bend

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The values (..., parameters) that stand in each prior where `scores` stand in a standard normal."""
        values = np.empty(np.shape(scores))
        for index, twin in enumerate(self._twins):
            values[..., index] = twin.ppf(ndtr(scores[..., index]))
        return values

    def sample(self, seed: Any, count: int) -> np.ndarray:
        """Draws (count, parameters)."""
        return self.at_scores(np.random.default_rng(seed).standard_normal((count, len(self))))

    def _log_stretch(self, point: np.ndarray) -> np.ndarray:
        return np.where(self._between, point - 2 * np.logaddexp(0, point), self._one_sided * point)


def _log_density_and_gradient(priors: tuple[Distribution, ...], theta: Array) -> Array:
    value, gradient = jax.value_and_grad(lambda theta: sum(p.log_prob(theta[i]) for i, p in enumerate(priors)))(theta)
    return jnp.append(value, gradient)
