"""An `Industry` as the plain arrays that the compiled loops take, and the arithmetic of a firm's own path."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from bayesmerge.games.investment.industry import Industry
from bayesmerge.markets.ces_cournot import CesDemand

LEAST_KEPT = 1e-4
"""The fraction of its capital that is left to a firm which sells all that it can, so that its log exists."""


@dataclass(frozen=True)
class Keyed:
    """Arrays that a cache can tell apart by their `key`."""

    key: bytes
    value: Any = field(compare=False)


class Primitives(NamedTuple):
    """Costs are relative to the year's reference price. Both kinds of demand are cases of one formula.

    Attributes:
        start, firm_costs, scale_economy, price, adjustment: (firms,); `start` is log capital.
        year_costs: (years, firms).
        revenue, spending_share: (years,); `revenue` is that of the whole market at the reference price.
        fringe: The part of that revenue which goes to suppliers whose output is fixed.
    """

    start: np.ndarray
    firm_costs: np.ndarray
    scale_economy: np.ndarray
    price: np.ndarray
    adjustment: np.ndarray
    year_costs: np.ndarray
    revenue: np.ndarray
    spending_share: np.ndarray
    substitution: float
    fringe: float
    quadratic: float
    depreciation: float
    discount: float
    upkeep: float

    @property
    def key(self) -> bytes:
        """Equal for equal industries."""
        parts: list[Any] = [len(self.start), *self]
        return np.hstack([np.ravel(part) for part in parts]).tobytes()

    def from_year(self, year: int, start: np.ndarray) -> "Primitives":
        """The game that is left at position `year`, from log capital `start`."""
        rest: dict[str, Any] = {n: getattr(self, n)[year:] for n in ("year_costs", "revenue", "spending_share")}
        return self._replace(start=np.array(start, float), **rest)

    def spending(self, path: np.ndarray) -> np.ndarray:
        """Each year's cost of investment along `path`."""
        capital = np.exp(path)
        rate = np.vstack([np.exp(np.diff(path, axis=0)) - 1 + self.depreciation, np.full(len(self.start), self.upkeep)])
        return capital * rate * (self.price + (self.adjustment + self.quadratic * capital) * rate)

    def present_value(self, flows: np.ndarray) -> np.ndarray:
        """Of yearly `flows`, whose last year goes on for ever."""
        weights = self.discount ** np.arange(len(flows))
        weights[-1] /= 1 - self.discount
        return weights @ flows

    def run_down(self) -> np.ndarray:
        """The best path for a firm that never produces again, and only sells. It leaves the term in i^2 aside."""
        worth = -self.upkeep * (self.price + self.adjustment * self.upkeep) / (1 - self.discount)
        kept = np.ones((len(self.revenue), len(self.start)))
        for year in range(len(kept) - 1, 0, -1):
            best = (self.discount * worth - self.price) / (2 * self.adjustment)
            rate = np.maximum(best, self.depreciation - 1 + LEAST_KEPT)
            kept[year] = 1 - self.depreciation + rate
            worth = self.discount * worth * kept[year] - rate * (self.price + self.adjustment * rate)
        return self.start + np.cumsum(np.log(kept), axis=0)


def primitives(industry: Industry) -> Primitives:
    """The same industry on the host."""
    industry = jax.tree.map(np.asarray, industry)
    demand, technology, firms, years = industry.demand, industry.technology, len(industry.capital), industry.years

    def by(count: int, values: Any) -> np.ndarray:
        return np.ravel(values) * np.ones(count)

    if isinstance(demand, CesDemand):
        share, substitution, fringe = demand.spending_share, demand.substitution, 0.0
    else:
        share, substitution, fringe = 0.0, demand.market_elasticity, demand.fringe_share
    with np.errstate(all="ignore"):
        start = np.log(by(firms, industry.capital))
    fields: list[Any] = [
        start,
        *(by(firms, each) for each in (industry.firm_costs, industry.scale_economy, *technology[:2])),
        np.ascontiguousarray(((industry.year_costs - np.log(demand.price)) * np.ones((firms, years))).T),
        by(years, demand.price * demand.output / industry.capital_unit),
        by(years, share),
        *map(float, (substitution, fringe, *technology[2:])),
    ]
    return Primitives(*fields)
