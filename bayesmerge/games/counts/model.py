"""The likelihood: each market's history of firms given its sizes, and the moves of size."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, logsumexp
from numpyro.distributions import Distribution, constraints

from bayesmerge.games import Evidence, Parameters, Site, Solution
from bayesmerge.games.counts.data import CountsData
from bayesmerge.games.counts.equilibrium import Equilibrium
from bayesmerge.games.counts.grid import interpolate, log_demand, market_effects
from bayesmerge.games.counts.policies import CountsPolicy
from bayesmerge.games.counts.settings import CountsSettings
from bayesmerge.games.counts.turnover import long_run, turnover


class Histories(Distribution):
    """The number of firms in each row of each market, with the unobserved effect integrated out.

    Attributes:
        log_chances: By firms before, firms after and grid point. A further last row is for a year that follows none.
        position: Of each row on the grid (effects, markets, rows).
        log_weights: Of the unobserved effects.
        follows: Whether a row follows the year before (markets, rows).
        given: The counts that are taken as they are and not explained; -1 for the others (markets, rows).
    """

    support = constraints.independent(constraints.nonnegative_integer, 1)
    pytree_data_fields = ("log_chances", "position", "log_weights", "follows", "given")

    def __init__(self, log_chances: Array, position: Array, log_weights: Any, follows: Any, given: Array) -> None:
        self.log_chances, self.position, self.log_weights = log_chances, position, log_weights
        self.follows, self.given = follows, given
        super().__init__(follows.shape[:1], follows.shape[1:], validate_args=False)

    def log_joint(self, firms: Any) -> Array:
        """The log probability of each effect together with each history (..., effects, markets)."""
        firms = jnp.expand_dims(firms, -3)
        terms = self._log_chance(jnp.roll(firms, 1, axis=-1), firms, self.follows, self.position)
        return jnp.where(self.given < 0, terms, 0.0).sum(-1) + self.log_weights[:, None]

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return logsumexp(self.log_joint(value), axis=-2)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        markets, rows = self.follows.shape
        counts = jnp.arange(self.log_chances.shape[1])[:, None]

        def year(before: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
            key, follows, position, given = row
            drawn = jax.random.categorical(key, self._log_chance(before, counts, follows, position), axis=0)
            return (jnp.where(given < 0, drawn, given),) * 2

        def panel(key: Array) -> Array:
            keys = jax.random.split(key, rows + 1)
            effect = jax.random.categorical(keys[0], self.log_weights, shape=(markets,))
            position = self.position[effect, jnp.arange(markets)]
            return jax.lax.scan(year, jnp.zeros(markets, int), (keys[1:], self.follows.T, position.T, self.given.T))[
                1
            ].T

        panels = jax.vmap(panel)(jax.random.split(key, int(np.prod(sample_shape))))
        return panels.reshape(*sample_shape, markets, rows)

    def _log_chance(self, before: Array, after: Array, follows: Array, position: Array) -> Array:
        origins, counts, points = self.log_chances.shape
        move = jnp.where(follows, before, origins - 1) * counts + after
        return jnp.minimum(interpolate(self.log_chances.reshape(-1, points), move, position), 0.0)


class RoundedNormal(Distribution):
    """A normal variable taken to the nearest whole number: Tauchen's transition, in steps of the lattice."""

    support = constraints.real
    pytree_data_fields = ("loc", "scale")

    def __init__(self, loc: Array, scale: Array, shape: tuple[int, ...]) -> None:
        self.loc, self.scale = loc, scale
        super().__init__(shape, validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        distance = jnp.abs(value - self.loc)
        near, far = log_ndtr(jnp.stack([0.5 - distance, -0.5 - distance]) / self.scale)
        return near + jnp.log(-jnp.expm1(far - near))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.round(self.loc + self.scale * jax.random.normal(key, (*sample_shape, *self.batch_shape)))


def histories(
    equilibrium: Equilibrium, parameters: Parameters, data: CountsData, policy: CountsPolicy, settings: CountsSettings
) -> Histories:
    """A first year is taken as given, unless there is an unobserved effect: it then says much about that effect."""
    chances, demand = turnover(equilibrium.values, parameters, policy), log_demand(parameters, data)
    explained = data.follows
    if settings.market_effect:
        chances, explained = jnp.concatenate([chances, long_run(chances)[None]]), data.present
        demand += jnp.where(data.follows, 0.0, parameters["first_year_shift"])
    effects, log_weights = market_effects(parameters, settings)
    position = equilibrium.grid.position(demand + effects[:, None, None])
    given = jnp.where(explained, -1, data.firms)
    return Histories(jnp.log(chances + 1e-150), position, log_weights, data.follows, given)


def history_site(settings: CountsSettings) -> str:
    """Histories with their first counts are other observations than those without, and scores must not mix them."""
    return "firms_from_first_year" if settings.market_effect else "firms"


def observe(
    solution: Solution, parameters: Parameters, data: CountsData, policy: CountsPolicy, settings: CountsSettings
) -> Evidence:
    """One observation for each market, and one for each distinct move of size, weighted by its count."""
    growth, volatility = (parameters[name] / 100 / data.size_step for name in ("growth", "volatility"))
    sites = {
        history_site(settings): Site(histories(solution.value, parameters, data, policy, settings), data.firms),
        "size_move": Site(
            RoundedNormal(growth, volatility, data.size_moves.shape), data.size_moves, data.size_move_counts
        ),
    }
    return Evidence(sites, solution.converged)
