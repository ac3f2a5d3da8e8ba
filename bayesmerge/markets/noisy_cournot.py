"""Cournot output under constant-elasticity demand when each firm's cost has a private normal shock."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev
from scipy.special import erfcx

_PIVOT = 5.0


def _scaled_mills_ratio(position: Any) -> Any:
    distance = _PIVOT * (1 + position) / (1 - position)
    return (distance + _PIVOT) * (np.pi / 2) ** 0.5 * erfcx(distance / 2**0.5)


# The normal tail is the density times Mills's ratio, which is smooth in (|z| - pivot) / (|z| + pivot). One polynomial
# gives it to 13 digits in any tail. JAX's erfc takes three and a second exponential, most of a solve's time.
_MILLS_POLYNOMIAL = chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_mills_ratio, 20))[::-1]


class Threshold(NamedTuple):
    """For a standard normal shock e: the probability that z + e > 0, the density at z, and E max(z + e, 0)."""

    probability: Array
    density: Array
    gain: Array


@jax.custom_jvp
def normal_threshold(z: Array) -> Threshold:
    """What the option to act on a normal shock is worth, in standard deviations."""
    density, shifted = jnp.exp(-(z**2) / 2) / (2 * jnp.pi) ** 0.5, jnp.abs(z) + _PIVOT
    position, ratio = 1 - 2 * _PIVOT / shifted, _MILLS_POLYNOMIAL[0]
    for coefficient in _MILLS_POLYNOMIAL[1:]:
        ratio = ratio * position + coefficient
    tail = density * ratio / shifted
    probability = jnp.where(z > 0, 1 - tail, tail)
    return Threshold(probability, density, z * probability + density)


@normal_threshold.defjvp
def _normal_threshold_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Threshold, Threshold]:
    # Each result is the next one's derivative, so a gradient has nothing new to compute or to store.
    (z,), (change,) = primals, tangents
    at = normal_threshold(z)
    return at, Threshold(at.density * change, -z * at.density * change, at.probability * change)


@jax.custom_jvp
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


@expected_shares.defjvp
def _expected_shares_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (margin, spread, elasticity), (wider_margin, wider_spread, more_elastic) = primals, tangents
    produces, (share, squared) = normal_threshold(margin / spread), expected_shares(margin, spread, elasticity)
    change = elasticity * produces.probability * wider_margin + elasticity * produces.density * wider_spread
    squares = elasticity * share * wider_margin + elasticity**2 * spread * produces.probability * wider_spread
    growth = more_elastic / elasticity
    return (share, squared), (change + share * growth, 2 * (squares + squared * growth))
