"""The primitives of one scenario: who competes, at what costs, and what investment costs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bayesmerge.markets.ces_cournot import cournot
from bayesmerge.numerics.solution import Solution


class Technology(NamedTuple):
    """How capital accumulates and what that costs, in units of capital (Fukasawa and Ohashi, equation 9).

    Investing i with capital k costs `price` i + `adjustment` i^2/k + `quadratic` i^2. In the paper these are
    theta_k, theta_a and the extra term of Table 5. From the final year on, i/k is `upkeep` and capital stays as it is.
    The first two may differ by firm, as (firms, 1), where no grid is used.
    """

    price: Any
    adjustment: Any
    quadratic: Any
    depreciation: Any
    discount: Any
    upkeep: Any = 0.0

    def cost(self, capital: Any, investment: Any) -> Any:
        """The cost of investing."""
        return investment * (self.price + (self.adjustment / capital + self.quadratic) * investment)

    def marginal_cost(self, capital: Any, investment: Any) -> Any:
        """The cost of one more unit of investment."""
        return self.price + 2 * (self.adjustment / capital + self.quadratic) * investment

    def next_capital(self, capital: Any, investment: Any) -> Any:
        """Next year's capital."""
        return (1 - self.depreciation) * capital + investment

    def investment(self, capital: Any, next_capital: Any) -> Any:
        """The investment that leads from one capital stock to the next."""
        return next_capital - (1 - self.depreciation) * capital

    def final_cost(self, capital: Any) -> Any:
        """What investment costs in the final year, and in each one after it."""
        return self.cost(capital, self.upkeep * capital)

    def weights(self, years: int) -> Array:
        """The present value of one unit in each year; the last year goes on for ever."""
        return (self.discount ** jnp.arange(years)).at[-1].divide(1 - self.discount)


class Industry(NamedTuple):
    """Everything that the firms foresee. Arrays over firms and years have firms first.

    Attributes:
        capital: (firms,) in the first year.
        firm_costs, year_costs: c_j (firms,) and c_t (years,) of log marginal cost, equation 5. Where no grid
            is used, `year_costs` may be (firms, years).
        scale_economy: gamma, the elasticity with which capital lowers marginal cost; one number, or one a firm.
        demand: With fields of shape (years,), but for its scalar parameters.
        capital_unit: One unit of capital in the unit of price times output.
    """

    capital: Any
    firm_costs: Any
    year_costs: Any
    scale_economy: Any
    demand: Any
    technology: Technology
    capital_unit: Any

    @property
    def years(self) -> int:
        """The number of years, the last included."""
        return int(self.year_costs.shape[-1])

    def marginal_costs(self, capital: Array) -> Array:
        """Marginal costs at `capital` (firms, ..., years)."""
        firm_costs, gamma = (
            jnp.reshape(x, (-1,) + (1,) * (capital.ndim - 1)) for x in (self.firm_costs, self.scale_economy)
        )
        return jnp.exp(firm_costs + self.year_costs - gamma * jnp.log(capital))

    def market(self, capital: Array) -> Solution:
        """The Cournot `Market` at `capital` (firms, ..., years), equations 6 and 7."""
        return cournot(self.demand, self.marginal_costs(capital))

    def from_year(self, year: int) -> "Industry":
        """The same firms, with the years before position `year` dropped."""
        demand = jax.tree.map(lambda leaf: leaf[year:] if jnp.ndim(leaf) else leaf, self.demand)
        return self._replace(year_costs=self.year_costs[..., year:], demand=demand)
