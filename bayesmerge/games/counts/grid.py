"""One grid serves every market.

Profit depends on size c and profitability m through their product alone, and ln c is a random walk. So values are
functions of the single state ln(c m), a market's *demand* for short, and one solve serves any number of markets.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from bayesmerge.games import Parameters
from bayesmerge.games.counts.data import CountsData
from bayesmerge.games.counts.settings import CountsSettings

_STENCIL = np.arange(-2, 4)  # Between two points, a function is the quintic through the six nearest.
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_STENCIL, increasing=True))
_SPARE_POINTS = 3  # Beyond each end of the range in use.
_EFFECT_REACH = 4.0  # Standard deviations of the market effect.


class Grid(NamedTuple):
    """Evenly spaced values of log demand, and `transition` (points, points), which takes next year's expectation."""

    lowest: Array
    step: Array
    transition: Array

    @property
    def demand(self) -> Array:
        """c m at each point."""
        return jnp.exp(self.lowest + self.step * jnp.arange(len(self.transition)))

    def position(self, log_demand: Array) -> Array:
        """In points from the first, with a fraction."""
        return (log_demand - self.lowest) / self.step


def normal_cdf(z: Array) -> Array:
    """Accurate far into the lower tail, and quicker to compile than `ndtr`."""
    return erfc(-z / np.sqrt(2)) / 2


def market_effects(parameters: Parameters, settings: CountsSettings) -> tuple[Array, np.ndarray]:
    """Values of the unobserved effect on ln m, and their log probabilities. Even spacing suits a narrow integrand."""
    if not settings.market_effect:
        return jnp.zeros(1), np.zeros(1)
    nodes = np.linspace(-_EFFECT_REACH, _EFFECT_REACH, settings.effect_points)
    return parameters["market_spread"] * nodes, -(nodes**2) / 2 - np.log(np.exp(-(nodes**2) / 2).sum())


def log_demand(parameters: Parameters, data: CountsData) -> Array:
    """ln(c m) of each row (markets, rows), without the unobserved effect."""
    effects = jnp.array([parameters[effect.name] for effect in data.effects], float)
    return data.log_size + (data.design @ effects)[:, None]


def demand_grid(parameters: Parameters, data: CountsData, settings: CountsSettings, margin: float = 5.0) -> Grid:
    """Cover the markets, and as far beyond as demand moves while the future counts for more than exp(-`margin`)."""
    drift, variance = _size_moments(parameters["growth"] / 100, parameters["volatility"] / 100, data.size_step)
    rate = -np.log(settings.discount)
    reach = (jnp.sqrt(drift**2 + 2 * rate * variance) + jnp.array([-drift, drift])) / (2 * rate)
    below, above = margin * jnp.minimum(reach, 0.8) + market_effects(parameters, settings)[0][-1]
    if settings.market_effect:
        shift = parameters["first_year_shift"]
        below, above = below + jnp.maximum(-shift, 0), above + jnp.maximum(shift, 0)
    observed, points = log_demand(parameters, data), settings.grid_points
    lowest, highest = observed.min() - below, observed.max() + above
    step = (highest - lowest + 0.01) / (points - 1 - 2 * _SPARE_POINTS)

    nodes, chances = np.polynomial.hermite_e.hermegauss(9)
    moves = (drift + jnp.sqrt(variance) * nodes) / step
    whole = jnp.floor(moves).astype(int)
    origin = np.arange(points)[:, None, None]
    destination = jnp.clip(origin + whole[:, None] + _STENCIL, 0, points - 1)
    weights = chances[:, None] / chances.sum() * _weights(moves - whole)
    transition = jnp.zeros((points, points)).at[origin, destination].add(weights)
    return Grid(lowest - _SPARE_POINTS * step, step, transition)


def interpolate(table: Array, row: Array, position: Array) -> Array:
    """The function `table[row]` at `position`. `table` is (functions, points), and the other two broadcast."""
    points = table.shape[1]
    cell, fraction = _cell(position, points)
    cells = points - len(_STENCIL) + 1
    polynomials = jnp.stack([table[:, start : start + cells] for start in range(len(_STENCIL))], -1) @ _TO_POLYNOMIAL.T
    coefficients = polynomials.reshape(-1, len(_STENCIL))[row * cells + cell + _STENCIL[0]]
    return (coefficients * _powers(fraction)).sum(-1)


def spread(mass: Array, row: Array, position: Array, shape: tuple[int, int]) -> Array:
    """Put masses on the grid, so that its expectation of any table is that of `interpolate`."""
    cell, fraction = _cell(position, shape[1])
    return jnp.zeros(shape).at[row[..., None], cell[..., None] + _STENCIL].add(mass[..., None] * _weights(fraction))


def _cell(position: Array, points: int) -> tuple[Array, Array]:
    cell = jnp.clip(jnp.floor(position).astype(int), -_STENCIL[0], points - 1 - _STENCIL[-1])
    return cell, position - cell


def _powers(fraction: Array) -> Array:
    return jnp.stack([fraction**power for power in range(len(_STENCIL))], -1)


def _weights(fraction: Array) -> Array:
    return _powers(fraction) @ _TO_POLYNOMIAL


def _size_moments(growth: Array, volatility: Array, step: np.ndarray) -> tuple[Array, Array]:
    """The mean and variance of a normal move that is rounded to the lattice, as in Tauchen's transition."""
    moves = step * (jnp.round(growth / step) + np.arange(-8, 10))
    chances = jnp.diff(normal_cdf((moves - step / 2 - growth) / volatility))
    mean = chances @ moves[:-1]
    coarse = volatility < step  # On a finer lattice, Sheppard's correction is exact to eight digits.
    variance = jnp.where(coarse, chances @ (moves[:-1] - mean) ** 2, volatility**2 + step**2 / 12)
    return jnp.where(coarse, mean, growth), variance + 1e-14
