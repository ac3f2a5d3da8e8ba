"""Cournot competition at constant marginal costs, against a fringe that is a CES substitute or has a fixed output."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.numerics.implicit import ArrayMap, implicit_root
from bayesmerge.numerics.solution import Solution

__all__ = ["CesDemand", "IsoelasticDemand", "Market", "cournot", "implied_costs"]

_TOLERANCE = 1e-12
_MAX_STEPS = 50


class CesDemand(NamedTuple):
    """Demand for the oligopolists' good, written through one observed point. The fields broadcast together.

    The budget and the fringe's price are given. Fixing the point keeps it on the curve at any `substitution`.

    Attributes:
        price, output: The observed point.
        spending_share: The oligopolists' share of the budget there; 1 is demand of unit elasticity.
        substitution: The elasticity of substitution between the two goods.
    """

    price: Any
    output: Any
    spending_share: Any
    substitution: Any

    def spending_share_at(self, price: Any) -> Array:
        """The oligopolists' share of the budget."""
        weight = self.spending_share * jnp.exp((1 - self.substitution) * jnp.log(price / self.price))
        return weight / (weight + 1 - self.spending_share)

    def quantity(self, price: Any) -> Array:
        """The quantity demanded."""
        return self.budget * self.spending_share_at(price) / price

    def elasticity(self, price: Any) -> Array:
        """The price elasticity, as a positive number."""
        return self.substitution + (1 - self.substitution) * self.spending_share_at(price)

    def curvature(self, price: Any) -> Array:
        """The curvature of inverse demand, -Q P''/P'."""
        share, elasticity = self.spending_share_at(price), self.elasticity(price)
        return 1 + 1 / elasticity - (1 - self.substitution) ** 2 * share * (1 - share) / elasticity**2

    def money_utility(self, price: Any) -> Array:
        """The budget that at the observed prices is as good as facing `price`; its change is equivalent variation."""
        rise, power = jnp.log(price / self.price), 1 - self.substitution
        cobb_douglas = jnp.abs(power) < 1e-6
        safe = jnp.where(cobb_douglas, 1.0, power)
        limit = self.spending_share * rise * (1 + power * (1 - self.spending_share) * rise / 2)
        log_index = jnp.where(cobb_douglas, limit, jnp.log1p(self.spending_share * jnp.expm1(safe * rise)) / safe)
        return self.budget * jnp.exp(-log_index)

    @property
    def budget(self) -> Any:
        """Spending on both goods."""
        return self.price * self.output / self.spending_share

    @property
    def fixed_supply(self) -> float:
        """Nobody else sells the oligopolists' good."""
        return 0.0


class IsoelasticDemand(NamedTuple):
    """What a market of constant elasticity leaves to the oligopolists, after a fringe that sells a fixed quantity.

    Attributes:
        price, output: An observed point of the whole market.
        fringe_share: The fringe's part of that output.
    """

    price: Any
    output: Any
    fringe_share: Any
    market_elasticity: Any

    def quantity(self, price: Any) -> Array:
        """The quantity left to the oligopolists."""
        return self.output * jnp.power(price / self.price, -self.market_elasticity) - self.fixed_supply

    def elasticity(self, price: Any) -> Array:
        """The price elasticity of that quantity, as a positive number."""
        return self.market_elasticity * (1 + self.fixed_supply / self.quantity(price))

    def money_utility(self, price: Any) -> Array:
        """Spending at the observed point, less the area under demand from the observed price up to `price`."""
        rise, power = jnp.log(price / self.price), 1 - self.market_elasticity
        unit = jnp.abs(power) < 1e-6
        safe = jnp.where(unit, 1.0, power)
        area = jnp.where(unit, rise * (1 + power * rise / 2), jnp.expm1(safe * rise) / safe)
        return self.price * self.output * (1 - area)

    @property
    def fixed_supply(self) -> Any:
        """The fringe's output."""
        return self.fringe_share * self.output


class Market(NamedTuple):
    """A Cournot outcome: `price` (...), and `outputs` and `profits` (firms, ...)."""

    price: Array
    outputs: Array
    profits: Array


def cournot(demand: CesDemand | IsoelasticDemand, costs: Array) -> Solution:
    """The `Market` at marginal `costs` (firms, ...). A firm whose cost is above the price produces nothing.

    Summing the Lerner conditions leaves one equation a market, monotone in the price, so the root is unique.
    """

    def excess_margins(inverse_price: Array) -> Array:
        return jnp.maximum(1 - costs * inverse_price, 0.0).sum(axis=0) - 1 / demand.elasticity(1 / inverse_price)

    def search(equations: ArrayMap, start: Array) -> Array:
        def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, _, steps = state
            error, slope = jax.jvp(equations, (point,), (jnp.ones_like(point),))
            return jnp.maximum(point - error / slope, point / 4), jnp.max(jnp.abs(error)), steps + 1

        state = (start, jnp.array(jnp.inf), jnp.array(0))
        return jax.lax.while_loop(lambda state: (state[1] > 1e-8) & (state[2] < _MAX_STEPS), step, state)[0]

    # Exact if every firm produces and the elasticity is that of the observed point.
    guess = jnp.maximum(len(costs) - 1 / demand.elasticity(demand.price), 0.1) / costs.sum(axis=0)
    root = implicit_root(excess_margins, guess, search, tolerance=_TOLERANCE, linear_solver=_diagonal_solve)
    price = 1 / root.value
    margins = jnp.maximum(price - costs, 0.0)
    outputs = demand.quantity(price) * demand.elasticity(price) * margins / price
    return root._replace(value=Market(price, outputs, margins * outputs))


def implied_costs(demand: CesDemand, shares: Any) -> Array:
    """The marginal costs at which firms choose these output `shares` at the observed point."""
    return demand.price * (1 - shares / demand.elasticity(demand.price))


def _diagonal_solve(apply: ArrayMap, target: Array) -> Array:
    return target / apply(jnp.ones_like(target))
