"""The choices of the consolidation game that are not estimated, and its parameters."""

from math import comb
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bayesmerge.games.limits import require_memory
from bayesmerge.games.protocol import Parameter, Settings

MONTHS_A_YEAR = 12
MOST_LEVELS, HIGHEST_FRONTIER = 10, 64
STATE_LIMIT = 80_000  # counts of firms by level, times frontier nodes
SHORT_FRONTIER = 16  # an industry can reach the top of so few levels, and no polynomial has a top
Month = Annotated[str, Field(pattern=r"^\d{4}-(0[1-9]|1[0-2])$")]


class ConsolidationSettings(Settings):
    """Sizes, calibration and conventions. The defaults are the paper's; money is in billions of dollars.

    Attributes:
        max_firms: The most incumbents there can be.
        levels: Productivity levels relative to the frontier; the highest is on it.
        frontier_levels: The highest frontier in the data. It binds on firms only if nothing is interpolated.
        first_frontier: The frontier in the first month of a table of events. A table of states gives its own.
        decline_month: The first month in which demand falls, in a straight line to zero at the end.
        end_month: The industry's last month, in which nothing is earned or decided (T).
        split_year: The last year of the first of the two sub-periods of welfare.
        discount: The discount factor a year.
        recognition: Each player's chance to move in a month (rho); by default one over `max_firms + 1`.
        depreciation: Each firm's chance to lose a level in a month; at most one firm does. With "estimated" it is the
            parameter `depreciation_rate`.
        rivals_keep_level: Whether all firms share an advance of the frontier (Figure 3), or rivals fall behind it
            (Appendix D.1).
        frontier_trend: Whether the frontier also steps up by itself, taking every firm with it (Appendix D.5).
            The parameters `trend_rate` and `trend_decay` give its chance.
        firms_move_frontier: If false, costs are exogenous: firms on the frontier cannot innovate, nor synergy pass it.
        bargaining_power: The acquirer's share of a merger's surplus (zeta); 1 is a take-it-or-leave-it offer.
        premium_floor: Whether a target gets at least its stand-alone value, even if the merger's surplus is negative.
        synergy_profile: How the synergy rate varies with the acquirer's level (equations 28 and 29).
        synergy_moves_frontier: If false, synergy stops at the frontier. In a table of events a jump beyond it still
            moves the observed frontier, but enters the likelihood as a jump to it.
        merger_shocks: Whether an acquirer draws a shock for each rival (equation 7) or for each level of rival.
        innovate_and_merge: Whether a firm may do both in one move (equation 6).
        entrant_waits: Whether an entrant that stays out keeps its chance (equation 21) or gets nothing.
        level_step: The fall in log marginal cost from one level to the next.
        frontier_step: The fall in log marginal cost when the frontier advances.
        revenue: Industry revenue a month if the price were the marginal cost at `reference_frontier`.
        reference_frontier: The frontier about which demand pivots when the elasticity changes.
        choke_price: The price from which consumer surplus is measured, over the first month's frontier cost.
        max_markup: The highest price, over the lowest cost. It binds on a monopolist at an elasticity near one.
        accounting_cost: A level 1 firm's accounting fixed cost a month, in the first month.
        accounting_cost_trend: Its rise with each year until `decline_month`. The cost is never below zero.
        accounting_cost_step: Its rise with each level.
        frontier_nodes: Frontiers at which values are computed, and between which they are interpolated.
            Nothing is interpolated if it is `frontier_levels` or more, or if that is 16 or less. Welfare takes more
            nodes wherever these are too few.
        firm_margin: The likelihood solves for this many firms beyond the most seen in the last seven years, and
            welfare for one more, or all if those are likely. With `max_firms` or more, both solve for all.
        margin_months: If given, that margin above an earlier number of firms shrinks by one firm every so
            many months, in place of lasting seven years. That is quicker for an industry that consolidates.
        backend: "kernel" is compiled for the CPU; "jax" runs anywhere; "auto" takes the kernel unless JAX has a GPU.
    """

    max_firms: int = Field(13, ge=2)
    levels: int = Field(4, ge=2, le=MOST_LEVELS)
    frontier_levels: int = Field(32, ge=1, le=HIGHEST_FRONTIER)
    first_frontier: int = Field(4, ge=1)
    decline_month: Month = "2016-09"
    end_month: Month = "2025-12"
    split_year: int = 2010

    discount: float = Field(0.9, gt=0, le=1)
    recognition: float | None = Field(None, gt=0)
    depreciation: float | Literal["estimated"] = 0.04 / 14
    rivals_keep_level: bool = False
    frontier_trend: bool = False
    firms_move_frontier: bool = True
    bargaining_power: float = Field(1.0, ge=0, le=1)
    premium_floor: bool = False
    synergy_profile: Literal["constant", "rising", "falling"] = "constant"
    synergy_moves_frontier: bool = True
    merger_shocks: Literal["rival", "level"] = "rival"
    innovate_and_merge: bool = True
    entrant_waits: bool = True

    level_step: float = Field(0.1, gt=0)
    frontier_step: float = Field(0.5, ge=0)
    revenue: float = Field(1.0, gt=0)
    reference_frontier: float = 13.0
    choke_price: float = Field(1.2, gt=0)
    max_markup: float = Field(25.0, gt=1)
    accounting_cost: float = -0.02955
    accounting_cost_trend: float = 0.003973
    accounting_cost_step: float = 0.01796

    frontier_nodes: Literal[4, 8, 32, 64] = 4
    firm_margin: int = Field(2, ge=1)
    margin_months: int | None = Field(None, ge=1)
    backend: Literal["auto", "kernel", "jax"] = "auto"

    @property
    def move_chance(self) -> float:
        """The recognition probability in force."""
        return self.recognition or 1 / (self.max_firms + 1)

    @property
    def monthly_discount(self) -> float:
        """The discount factor a month."""
        return float(self.discount ** (1 / MONTHS_A_YEAR))

    @property
    def synergy_passes_frontier(self) -> bool:
        """Whether a merged firm can land beyond the frontier by its synergy."""
        return self.synergy_moves_frontier and self.firms_move_frontier

    @property
    def interpolated(self) -> bool:
        """Whether values are interpolated in the frontier."""
        return self.frontier_levels > max(self.frontier_nodes, SHORT_FRONTIER)

    @property
    def node_count(self) -> int:
        """The length of the frontier axis. The kernel's vectors hold a power of two; no weight falls on padding."""
        return self.frontier_nodes if self.interpolated else max(4, 1 << (self.frontier_levels - 1).bit_length())

    def unreduced(self, frontier_nodes: int = HIGHEST_FRONTIER) -> Self:
        """The same game, solved for every number of firms and, by default, at every frontier."""
        return self.model_copy(update={"frontier_nodes": frontier_nodes, "firm_margin": self.max_firms})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        players = self.max_firms + 1
        if self.move_chance * players > 1 + 1e-12:
            raise ValueError(f"recognition can be at most 1/{players}, since one of {players} players moves at a time")
        if self.depreciation != "estimated" and not 0 <= self.depreciation * self.max_firms <= 1:
            raise ValueError(f"depreciation is from 0 to at most 1/{self.max_firms}, since one firm falls at a time")
        if self.first_frontier > self.frontier_levels:
            raise ValueError("first_frontier is above frontier_levels; raise frontier_levels")
        if self.decline_month > self.end_month:
            raise ValueError("decline_month is after end_month; move it to end_month or before")
        if self.interpolated and self.frontier_nodes > 8:
            raise ValueError("interpolation takes 4 or 8 frontier_nodes; use frontier_levels or more for none")
        solved = comb(self.max_firms + self.levels, self.levels) * self.node_count
        thirty_years = 360 * 8 * solved * (self.levels + 3)
        require_memory(solved, thirty_years, STATE_LIMIT, "Lower max_firms, levels or frontier_nodes.")
        return self


def parameters_of(settings: ConsolidationSettings) -> tuple[Parameter, ...]:
    """The parameters, of which the settings leave some unused."""
    trend, estimated = settings.frontier_trend, settings.depreciation == "estimated"
    return (
        Parameter("fixed_cost", "Fixed cost a month, beyond the accounting cost (phi_0)"),
        Parameter("innovation_cost", "Sunk cost of innovating behind the frontier (kappa_i)"),
        Parameter(
            "frontier_innovation_cost",
            "Sunk cost of innovating at the frontier (kappa_i at the top level)",
            used=settings.firms_move_frontier,
        ),
        Parameter("merger_cost", "Sunk cost of proposing a merger (kappa_m)"),
        Parameter("entry_cost", "Sunk cost of entry (kappa_e)"),
        Parameter("logit_scale", "Scale of the shocks to sunk costs (sigma)", 0),
        Parameter("synergy_rate", "Mean levels gained by a merged firm beyond its better half (lambda)", 0),
        Parameter("depreciation_rate", "A firm's chance to lose a level in a month (delta)", 0, 1, used=estimated),
        Parameter("trend_rate", "Chance that the frontier steps up by itself in the first month", 0, 1, used=trend),
        Parameter("trend_decay", "Rate at which that chance fades, a year", 0, used=trend),
        Parameter("elasticity", "Price elasticity of demand (minus alpha_1)", 0),
    )


def month_number(label: str) -> int:
    """A month such as "1996-01" as tables hold it."""
    year, month = label.split("-")
    return MONTHS_A_YEAR * int(year) + int(month) - 1
