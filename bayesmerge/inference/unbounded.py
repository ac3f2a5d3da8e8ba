"""Independent priors, and the map to parameter values (`theta`) from the unbounded space of samplers (`point`)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, biject_to
from scipy.special import expit, logit, ndtr

from bayesmerge.inference.priors import scipy_twin, support
from bayesmerge.numerics.packing import bound


class Terms(NamedTuple):
    """The log prior density of a point, with the map's Jacobian, and its gradient; the map's value and its slope."""

    log_density: float
    gradient: np.ndarray
    theta: np.ndarray
    slope: np.ndarray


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
        self._terms: Callable[[np.ndarray], Array] = bound(_terms, self.distributions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Priors, (self.distributions,)

    def __len__(self) -> int:
        return len(self.distributions)

    @property
    def bounded(self) -> np.ndarray:
        """Which parameters are sampled in logs or log odds."""
        return self._between | self._one_sided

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

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """The log prior density of parameter values (..., parameters)."""
        return np.sum([twin.logpdf(theta[..., index]) for index, twin in enumerate(self._twins)], axis=0)

    def terms(self, point: np.ndarray) -> Terms:
        """All that a sampler needs of the priors at one unbounded point, in one compiled call."""
        values = np.asarray(self._terms(point))
        return Terms(float(values[0]), *values[1:].reshape(3, -1))

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The values (..., parameters) that stand in each prior where `scores` stand in a standard normal."""
        values = np.empty(np.shape(scores))
        for index, twin in enumerate(self._twins):
            values[..., index] = twin.ppf(ndtr(scores[..., index]))
        return values

    def sample(self, seed: Any, count: int) -> np.ndarray:
        """Draws (count, parameters)."""
        return self.at_scores(np.random.default_rng(seed).standard_normal((count, len(self))))


def traced_prior(priors: tuple[Distribution, ...], point: Any) -> tuple[Array, tuple[Array, Array]]:
    """The log prior density of an unbounded point; and the parameter values there, with their slopes."""
    maps = [biject_to(prior.support) for prior in priors]
    theta, slope = jax.jvp(lambda x: jnp.stack([f(x[i]) for i, f in enumerate(maps)]), (point,), (point * 0 + 1,))
    terms = (p.log_prob(theta[i]) + maps[i].log_abs_det_jacobian(point[i], theta[i]) for i, p in enumerate(priors))
    return jnp.asarray(sum(terms)), (theta, slope)


def _terms(priors: tuple[Distribution, ...], point: Array) -> Array:
    (value, (theta, slope)), gradient = jax.value_and_grad(traced_prior, argnums=1, has_aux=True)(priors, point)
    return jnp.concatenate([value[None], gradient, theta, slope])
