"""Exact propagation of finite Markov chains. Rows of a transition matrix are today's state."""

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.numerics.solution import Solution, verified

_PATIENCE = 1 - 1e-11


def is_stochastic(transition: Array, tolerance: float = 1e-9) -> Array:
    """Whether each row is a probability distribution. Rows are checked and never rescaled, which would hide a bug."""
    return jnp.all(jnp.abs(transition.sum(-1) - 1) <= tolerance) & jnp.all(transition >= -tolerance)


def present_value(transition: Array, flow: Array, discount: float | Array) -> Array:
    """The expected discounted sum of `flow` (states, ...) from each state, today's flow included."""
    return jnp.linalg.solve(jnp.eye(len(transition)) - discount * transition, flow)


def propagate(transition: Array, start: Array, periods: int) -> Array:
    """The state distribution in each period (periods, states); row 0 is `start`."""
    return jax.lax.scan(lambda mass, _: (mass @ transition, mass), start, length=periods)[1]


def stationary_distribution(transition: Array, start: int = 0) -> Solution:
    """The long-run distribution from the state `start`, which matters only if the chain has several traps.

    It is the share of time spent in each state, discounted ever so slightly. That system is never singular.
    """
    identity = jnp.eye(len(transition))
    visits = present_value(transition.T, identity[start], _PATIENCE)
    mass = visits / visits.sum()
    return verified(mass, mass @ transition - mass, 1e-9, is_stochastic(transition) & jnp.all(mass > -1e-9))
