"""A game's likelihood and posterior as functions of one vector.

One compiled program gives the value, the gradient and the pointwise terms. The mode, the classical estimate, the
sampler and the checks all call it, and new numbers in the data or the priors reuse it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from bayesmerge.games.protocol import Evidence, Game, Site
from bayesmerge.inference.moments import Moments
from bayesmerge.inference.unbounded import Priors
from bayesmerge.numerics.packing import bound
from bayesmerge.tasks.runner import Arrays


class Evaluated(NamedTuple):
    """A value and its gradient, both NaN if the solve or its adjoint failed, and the log-likelihood's terms by site."""

    value: float
    gradient: np.ndarray
    pointwise: dict[str, Any]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of the `free` parameters, in their own units; with `moments`, that of those moments alone.

    A vector `theta` has the free parameters, and may go on with the `outside` ones, which otherwise stay as `fixed`.
    """

    game: Game = field(metadata={"static": True})
    free: tuple[str, ...] = field(metadata={"static": True})
    fixed: dict[str, Any]
    data: Any
    policy: Any
    anchor: Any = None
    moments: Moments | None = None
    outside: tuple[str, ...] = field(default=(), metadata={"static": True})

    def parameters(self, theta: Any) -> dict[str, Any]:
        """Every parameter by name."""
        names = self.free if len(theta) == len(self.free) else self.free + self.outside
        return {**self.fixed, **dict(zip(names, theta, strict=True))}

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The range in which the game is defined, whatever the priors."""
        declared = {parameter.name: parameter for parameter in self.game.parameters(self.data)}
        lower, upper = np.array([(declared[name].lower, declared[name].upper) for name in self.free], float).T
        return lower, upper

    def anchored(self, theta: np.ndarray) -> "Likelihood":
        """The same likelihood with every solve starting from the equilibrium at `theta`."""
        return replace(self, anchor=self.game.likelihood_anchor(self.parameters(theta), self.data, self.policy))

    def hasty(self) -> "Likelihood":
        """The same likelihood for a search that tries wild values. It may fail where this one would not."""
        anchor = self.game.hasty(self.anchor)
        return self if anchor is self.anchor else replace(self, anchor=anchor)

    def evidence(self, theta: Any) -> Evidence:
        """The observation sites. Traced."""
        arguments = (self.parameters(theta), self.data, self.policy, self.anchor)
        if self.moments is None:
            return self.game.observe(*arguments)
        solution = self.game.model_moments(*arguments)
        site = Site(self.moments.distribution(solution.value), self.moments.values)
        return Evidence({"moments": site}, solution.converged)

    def evaluate(self, theta: np.ndarray, gradient: bool = True) -> Evaluated:
        """One solve. Without `gradient` the adjoint is skipped, and zeros stand in its place."""
        totals, pointwise, _ = self._call(theta, gradient)
        totals = np.asarray(totals)
        if not np.isfinite(totals).all():
            totals = np.full_like(totals, np.nan)
        return Evaluated(float(totals[0]), totals[1:], pointwise)

    def observations(self, theta: np.ndarray) -> tuple[Arrays, Arrays]:
        """The observed values by site, and the weight of each term of the pointwise log-likelihood."""
        _, terms, sites = jax.device_get(self._call(theta, gradient=False))
        weights = {name: np.broadcast_to(weight, terms[name].shape) for name, (_, weight) in sites.items()}
        return {name: value for name, (value, _) in sites.items()}, weights

    def _call(self, theta: np.ndarray, gradient: bool) -> Any:
        held = [self.fixed[name] for name in self.outside] if len(theta) == len(self.free) else []
        return self._program(np.concatenate([theta, held], dtype=float), np.asarray(gradient))

    @cached_property
    def _program(self) -> Callable[..., Any]:
        return bound(_likelihood, self, **self.game.compiler_options)

    def __getstate__(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}


def _likelihood(likelihood: Likelihood, theta: Array, with_gradient: Array) -> Any:
    free, outside = jnp.split(theta, [len(likelihood.free)])

    def total(free: Array) -> tuple[Array, Any]:
        evidence = likelihood.evidence([*free, *outside])
        pointwise = evidence.pointwise()
        sites = {name: (site.value, site.weight) for name, site in evidence.sites.items()}
        return jnp.asarray(sum(map(jnp.sum, pointwise.values()))), (pointwise, sites, evidence.converged)

    value, backwards, (pointwise, sites, converged) = jax.vjp(total, free, has_aux=True)
    gradient = jax.lax.cond(with_gradient & converged, lambda: backwards(1.0)[0], lambda: jnp.zeros_like(free))
    totals, pointwise = jax.tree.map(
        lambda x: jnp.where(converged, x, jnp.nan), (jnp.append(value, gradient), pointwise)
    )
    return totals, pointwise, sites


@dataclass(frozen=True)
class Posterior:
    """The density of the free parameters given the outside ones, whose priors are `outside_priors`."""

    likelihood: Likelihood
    priors: Priors
    outside_priors: Priors = field(default_factory=lambda: Priors(()))

    def model(self, observed: bool = True) -> None:
        """The same density as a NumPyro model, with the outside parameters at their point values."""
        names = zip(self.likelihood.free, self.priors.distributions, strict=True)
        theta = jnp.stack([numpyro.sample(name, prior) for name, prior in names])
        jax.jit(Likelihood.evidence)(self.likelihood, theta).declare(observed)

    def potential(self, point: np.ndarray, outside: Any = (), gradient: bool = True) -> Evaluated:
        """Minus the log density at an unbounded point."""
        prior = self.priors.terms(point)
        fit = self.likelihood.evaluate(np.concatenate([prior.theta, outside]), gradient)
        if not np.isfinite([prior.log_density, *prior.gradient, *prior.slope]).all():
            return Evaluated(np.nan, np.full(len(point), np.nan), fit.pointwise)
        return Evaluated(-fit.value - prior.log_density, -fit.gradient * prior.slope - prior.gradient, fit.pointwise)

    def potential_and_gradient(self, point: np.ndarray, outside: Any = ()) -> tuple[float, np.ndarray]:
        """The same as an objective to minimise."""
        return self.potential(point, outside)[:2]


def log_likelihood_and_gradient(likelihood: Likelihood, theta: np.ndarray) -> tuple[float, np.ndarray]:
    """Both are NaN if the solve or its adjoint failed."""
    return likelihood.evaluate(theta)[:2]


def pointwise_log_likelihood(likelihood: Likelihood, theta: np.ndarray) -> Arrays:
    """The log-likelihood of each observation, by site, without a gradient; NaN if the solve failed."""
    return {name: np.asarray(terms) for name, terms in likelihood.evaluate(theta, gradient=False).pointwise.items()}
