"""Cournot output under constant-elasticity demand when each firm's cost has a private normal shock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc
from jax.typing import ArrayLike


class Threshold(NamedTuple):
    """For a standard normal shock e: the probability that z + e > 0, the density at z, and E max(z + e, 0)."""

    probability: Array
    density: Array
    gain: Array


@jax.custom_jvp
def normal_threshold(z: Array) -> Threshold:
    """What the option to act on a normal shock is worth, in standard deviations."""
    probability = erfc(-z / 2**0.5) / 2
    density = jnp.exp(-(z**2) / 2) / (2 * jnp.pi) ** 0.5
    return Threshold(probability, density, z * probability + density)


@normal_threshold.defjvp
def _normal_threshold_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Threshold, Threshold]:
    # Each result is the next one's derivative, so a gradient has nothing new to compute or to store.
    (z,), (change,) = primals, tangents
    at = normal_threshold(z)
    return at, Threshold(at.density * change, -z * at.density * change, at.probability * change)


def expected_shares(margin: Array, spread: Array, elasticity: ArrayLike) -> tuple[Array, Array]:
    """A firm's expected market share and expected squared share.

    The first-order condition is share = elasticity * max(margin + shock, 0), so profit is revenue times the squared
    share over the elasticity. The shock smooths the corner at zero output.

    Args:
        margin: One less expected marginal cost over price.
        spread: The standard deviation of marginal cost over price.
    """
    z = margin / spread
    produces = normal_threshold(z)
    scale = elasticity * spread
    return scale * produces.gain, scale**2 * (z * produces.gain + produces.probability)
