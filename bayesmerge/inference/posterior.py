"""A game's likelihood and posterior as functions of one vector. Both are pytrees: new numbers reuse compiled code."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, MultivariateNormal, biject_to

from bayesmerge.games.protocol import Evidence, Game, Site
from bayesmerge.tasks.runner import Arrays


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of the `free` parameters, in their own units. A failed solve gives NaN, as does its gradient.

    With `moments` (the data's values and covariance), it is the normal density of those moments alone.
    """

    game: Game = field(metadata={"static": True})
    free: tuple[str, ...] = field(metadata={"static": True})
    fixed: dict[str, Any]
    data: Any
    policy: Any
    anchor: Any = None
    moments: tuple[Any, Any] | None = None

    def parameters(self, theta: Any) -> dict[str, Any]:
        """Every parameter by name."""
        return {**self.fixed, **dict(zip(self.free, theta, strict=True))}

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The range in which the game is defined, whatever the priors."""
        declared = {parameter.name: parameter for parameter in self.game.parameters(self.data)}
        lower, upper = np.array([(declared[name].lower, declared[name].upper) for name in self.free], float).T
        return lower, upper

    def anchored(self, theta: np.ndarray) -> "Likelihood":
        """The same likelihood with every solve starting from the equilibrium at `theta`."""
        return replace(self, anchor=self.game.likelihood_anchor(self.parameters(theta), self.data, self.policy))

    def evidence(self, theta: Any) -> Evidence:
        """The observation sites."""
        arguments = (self.parameters(theta), self.data, self.policy, self.anchor)
        if self.moments is None:
            return self.game.observe(*arguments)
        solution = self.game.model_moments(*arguments)
        values, covariance = self.moments
        return Evidence({"moments": Site(MultivariateNormal(solution.value, covariance), values)}, solution.converged)

    def __call__(self, theta: Any) -> Array:
        evidence = self.evidence(theta)
        total = sum(jnp.sum(terms) for terms in evidence.pointwise().values())
        # The second term reaches the gradient even where a game's failed value is a constant.
        return total + jnp.where(evidence.converged, 0.0, jnp.nan) * (1 + jnp.sum(theta))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Priors:
    """Independent priors, and the map from the unbounded space that samplers work in (`point`) to `theta`."""

    distributions: tuple[Distribution, ...]

    @jax.jit
    def constrain(self, point: Any) -> Array:
        """Parameter values (..., parameters) at unbounded points."""
        return jnp.stack([biject_to(p.support)(point[..., i]) for i, p in enumerate(self.distributions)], -1)

    @jax.jit
    def unconstrain(self, theta: Any) -> Array:
        """The inverse of `constrain`."""
        return jnp.stack([biject_to(p.support).inv(theta[..., i]) for i, p in enumerate(self.distributions)], -1)

    @jax.jit
    def log_density(self, theta: Any) -> Array:
        """The log prior density of parameter values (..., parameters)."""
        return jnp.stack([p.log_prob(theta[..., i]) for i, p in enumerate(self.distributions)], -1).sum(-1)

    def unbounded_log_density(self, point: Array) -> Array:
        """The log prior density of one unbounded point, with the Jacobian of `constrain`."""
        theta = self.constrain(point)
        jacobians = [
            biject_to(p.support).log_abs_det_jacobian(point[i], theta[i]) for i, p in enumerate(self.distributions)
        ]
        return self.log_density(theta) + sum(jacobians)

    def sample(self, seed: int, count: int) -> np.ndarray:
        """Draws (count, parameters)."""
        keys = jax.random.split(jax.random.key(seed), len(self.distributions))
        columns = [prior.sample(key, (count,)) for prior, key in zip(self.distributions, keys, strict=True)]
        return np.stack(columns, -1) if columns else np.zeros((count, 0))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    """Priors and a log-likelihood: a `Likelihood`, or any other pytree that can be called on `theta`."""

    likelihood: Any
    priors: Priors

    def model(self, observed: bool = True) -> None:
        """The same density as a NumPyro model, for a `Likelihood`."""
        names = zip(self.likelihood.free, self.priors.distributions, strict=True)
        theta = jnp.stack([numpyro.sample(name, prior) for name, prior in names])
        jax.jit(Likelihood.evidence)(self.likelihood, theta).declare(observed)

    def potential(self, point: Array) -> Array:
        """Minus the log density at an unbounded point. Traced."""
        return -self.likelihood(self.priors.constrain(point)) - self.priors.unbounded_log_density(point)

    def potential_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The same with its gradient, through the compiled likelihood that the classical estimate also uses."""
        theta, slope, prior, prior_gradient = map(np.asarray, _prior_terms(self.priors, point))
        value, gradient = log_likelihood_and_gradient(self.likelihood, theta)
        return -value - float(prior), -gradient * slope - prior_gradient


def log_likelihood_and_gradient(likelihood: Callable[[Any], Array], theta: np.ndarray) -> tuple[float, np.ndarray]:
    """One compiled evaluation. Both are NaN if the solve or its adjoint failed."""
    value, gradient = map(np.asarray, _value_and_gradient(likelihood, np.asarray(theta, float)))
    if np.isfinite(value) and np.isfinite(gradient).all():
        return float(value), gradient
    return np.nan, np.full_like(gradient, np.nan)


def pointwise_log_likelihood(likelihood: Likelihood, theta: np.ndarray) -> Arrays:
    """The log-likelihood of each observation, by site, without a gradient; NaN if the solve failed."""
    return {name: np.asarray(terms) for name, (terms, _, _) in _sites(likelihood, np.asarray(theta, float)).items()}


def observations(likelihood: Likelihood, theta: np.ndarray) -> tuple[Arrays, Arrays]:
    """The observed values by site, and the weight of each term of the pointwise log-likelihood."""
    sites = jax.device_get(_sites(likelihood, np.asarray(theta, float)))
    weights = {name: np.broadcast_to(weight, terms.shape) for name, (terms, _, weight) in sites.items()}
    return {name: value for name, (_, value, _) in sites.items()}, weights


@jax.jit
def _value_and_gradient(likelihood: Callable[[Any], Array], theta: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda theta: likelihood(theta))(theta)


@jax.jit
def _sites(likelihood: Likelihood, theta: Array) -> dict[str, tuple[Array, Any, Any]]:
    evidence = likelihood.evidence(theta)
    return {
        name: (jnp.where(evidence.converged, terms, jnp.nan), *evidence.sites[name][1:])
        for name, terms in evidence.pointwise().items()
    }


@jax.jit
def _prior_terms(priors: Priors, point: Array) -> tuple[Array, ...]:
    theta, slope = jax.jvp(priors.constrain, (point,), (jnp.ones_like(point),))
    return theta, slope, *jax.value_and_grad(priors.unbounded_log_density)(point)
