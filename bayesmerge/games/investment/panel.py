"""The data as arrays, and the industry that they imply at given parameters."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bayesmerge.games.investment.industry import Industry, Technology
from bayesmerge.games.investment.settings import InvestmentSettings
from bayesmerge.games.protocol import Parameters
from bayesmerge.markets.ces_cournot import CesDemand, implied_costs


class Rows(NamedTuple):
    """A value for each row of the panel; `firm` and `year` are positions."""

    firm: np.ndarray
    year: np.ndarray
    capital: np.ndarray
    share: np.ndarray


class Years(NamedTuple):
    """A value for each year of the panel; `instruments` is (years, instruments)."""

    price: np.ndarray
    output: np.ndarray
    fringe_price: np.ndarray
    fringe_output: np.ndarray
    instruments: np.ndarray

    def at(self, positions: np.ndarray) -> "Years":
        """The years at `positions`, repeats included."""
        return Years._make(jnp.asarray(series)[positions] for series in self)

    def demand(self, substitution: Any) -> CesDemand:
        """The demand curves through the observed prices and outputs."""
        revenue = self.price * self.output
        share = revenue / (revenue + self.fringe_price * self.fringe_output)
        return CesDemand(self.price, self.output, share, substitution)


class Estimates(NamedTuple):
    """The first steps: the elasticity of substitution, then the scale economy and a completed merger's gain.

    The last two are `loadings` (1 or 2, rows) times the log marginal costs.
    """

    values: np.ndarray
    covariance: np.ndarray
    loadings: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Panel:
    """A checked panel. Wherever firms are listed, the merging or merged ones come first.

    Attributes:
        capital: (firms, years) of the industry in the panel's last year, for as long as it had those firms.
        effect_loadings: (all firms + years, rows), least squares of the firm and year effects.
        split: (2,), the parties' shares of their capital just before the merger.
        figures: (2, summary figures), the values and standard errors of the table `moments`.
        firms: The two parties, their rivals, the merged firm if there is one, and firms that left earlier.
        rivals: The firms that compete with the parties.
    """

    rows: Rows
    years: Years
    capital: np.ndarray
    effect_loadings: np.ndarray
    split: np.ndarray
    estimates: Estimates | None
    figures: np.ndarray
    figure_names: tuple[str, ...] = field(metadata={"static": True})
    firms: tuple[str, ...] = field(metadata={"static": True})
    rivals: tuple[str, ...] = field(metadata={"static": True})
    completed: bool = field(metadata={"static": True})
    first_year: int = field(metadata={"static": True})
    merger_year: int = field(metadata={"static": True})
    final_year: int = field(metadata={"static": True})
    settings: InvestmentSettings = field(metadata={"static": True})

    steadier: ClassVar = (
        'change investment_price, which must match the unit of capital, or scale_economy; ending = "maintained" '
        "removes a closing boom"
    )

    @property
    def parties(self) -> int:
        """How many of the observed industry's firms are merging or merged."""
        return 1 if self.completed else 2

    @property
    def active(self) -> np.ndarray:
        """The positions in `firms` of the rows of `capital`."""
        rivals = 2 + np.arange(len(self.rivals))
        return np.r_[2 + len(rivals) if self.completed else (0, 1), rivals]

    def competitors(self, merger: bool) -> list[str]:
        """The names of the firms with or without the merger."""
        merged = self.firms[self.active[0]] if self.completed else " + ".join(self.firms[:2])
        return [*([merged] if merger else self.firms[:2]), *self.rivals]

    @property
    def start(self) -> int:
        """The position among the panel's years of the first column of `capital`."""
        return len(self.years.price) - self.capital.shape[1]

    @property
    def merger_column(self) -> int:
        """The column of `capital` for the year of the merger."""
        return self.merger_year - self.first_year - self.start


def log_costs(rows: Rows, years: Years, substitution: Any) -> Array:
    """Each row's log marginal cost, from its Cournot condition (equation 7)."""
    by_row = years.at(rows.year)
    return jnp.log(implied_costs(by_row.demand(substitution), rows.share))


def cost_effects(parameters: Parameters, panel: Panel) -> tuple[Array, Array]:
    """The firm and year effects of equation 5, refitted so that any parameters match the observed market.

    A completed merger's parties keep their difference in cost, and `efficiency_gain` sets their level.
    """
    costs = log_costs(panel.rows, panel.years, parameters["substitution"])
    effects = panel.effect_loadings @ (costs + parameters["scale_economy"] * jnp.log(panel.rows.capital))
    firms, years = effects[: len(panel.firms)], effects[len(panel.firms) :]
    if panel.completed:
        firms = firms.at[:2].add(firms[panel.active[0]] + parameters["efficiency_gain"] - panel.split @ firms[:2])
    return firms, years


def observed_industry(parameters: Parameters, panel: Panel) -> Industry:
    """The industry of `panel.capital`, from its first year to the final one."""
    settings, (firm_costs, year_costs) = panel.settings, cost_effects(parameters, panel)
    positions = np.arange(panel.start, panel.final_year - panel.first_year + 1)
    known = np.minimum(positions, len(year_costs) - 1)
    years = panel.years.at(known)
    demand = years.demand(jnp.asarray(parameters["substitution"], float))
    costs = (parameters[name] for name in ("investment_price", "adjustment_cost", "quadratic_cost"))
    return Industry(
        capital=jnp.asarray(panel.capital)[:, 0],
        firm_costs=firm_costs[panel.active],
        year_costs=year_costs[known] + (positions - known) * np.log1p(settings.cost_growth),
        scale_economy=jnp.asarray(parameters["scale_economy"], float),
        demand=demand._replace(output=demand.output * (1 + settings.demand_growth) ** (positions - known)),
        technology=Technology(*jnp.array([*costs, settings.depreciation, settings.discount, settings.upkeep], float)),
        capital_unit=jnp.asarray(settings.capital_unit, float),
    )
