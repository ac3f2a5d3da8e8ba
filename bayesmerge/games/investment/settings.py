"""The choices of an investment study that are not estimated, and its parameters."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from bayesmerge.games.protocol import Parameter, Settings

Level = Annotated[int, Field(ge=2, le=4)]
Growth = Annotated[float, Field(gt=-1, lt=1)]
_MOST_FIRMS_ON_A_GRID = 8

PARAMETERS = (
    Parameter("investment_price", "The cost of a unit of investment (theta_k)", lower=0),
    Parameter("adjustment_cost", "The coefficient of i^2/k in the cost of investment (theta_a)", lower=0),
    Parameter("quadratic_cost", "The coefficient of i^2 in the cost of investment"),
    Parameter("substitution", "The elasticity of substitution with the fringe's good (sigma)", lower=0),
    Parameter("scale_economy", "The elasticity with which capital lowers marginal cost (gamma)", lower=0),
    Parameter("efficiency_gain", "The fall in log marginal cost that the merger brings, scale aside"),
    Parameter("investment_noise", "The standard deviation of observed i/k around the policy", lower=0),
)


class IndustrySettings(Settings):
    """What a study of a panel and a study of one year's facts have in common.

    Attributes:
        merging: The two firms, as the table names them.
        demand_growth: A yearly rate, for the years after the table's last.
        firms_may_quit: Whether a firm may run its capital down and stop producing. The paper's firms may not.
        ending: After the final year capital is "frozen", as in the paper, and lasts for ever at no cost; or it is
            "maintained", and firms go on replacing what wears out.
        remedy_limit: The largest divestiture searched, as a fraction of the parties' capital.
        remedy_probability: How sure it must be that the smallest remedy leaves consumers whole.
    """

    merging: tuple[str, str]
    demand_growth: Growth = 0.0
    discount: Annotated[float, Field(gt=0, lt=1)] = 0.9
    depreciation: Annotated[float, Field(ge=0, lt=1)] = 0.0
    firms_may_quit: bool = False
    ending: Literal["frozen", "maintained"] = "frozen"
    remedy_limit: Annotated[float, Field(gt=0, lt=1)] = 0.3
    remedy_probability: Annotated[float, Field(gt=0, lt=1)] = 0.9

    @property
    def upkeep(self) -> float:
        """i/k from the final year on."""
        return self.depreciation if self.ending == "maintained" else 0.0

    def uses_grid(self, firms: int) -> bool:
        """Whether an industry that has `firms` before the merger is solved on Smolyak grids."""
        return False

    @field_validator("merging", mode="before")
    @classmethod
    def _two_names(cls, merging: Any) -> Any:
        if isinstance(merging, str):  # A shell has taken the quotes out of ["A", "B"].
            merging = merging.strip("[] ").split(",")
        if not isinstance(merging, list | tuple) or len(merging) != 2:
            raise ValueError('name exactly two firms, as in ["A", "B"]')
        first, second = (str(name).strip() for name in merging)
        if first == second:
            raise ValueError("a firm cannot merge with itself; name two different firms")
        return first, second


class InvestmentSettings(IndustrySettings):
    """Settings of the game `investment`.

    If a new firm replaces the `merging` ones in the panel, the merger is completed; if they last to its end, the
    merger is proposed.

    Attributes:
        remedy: For a completed merger, the fraction of the parties' capital that each buyer had received by the
            first year of the merged firm.
        merger_year: For a proposed merger, when it happens; by default the panel's last year.
        final_year: The last year in which firms choose; by default the panel's last.
        cost_growth: A yearly rate, for the years after the panel's last.
        capital_unit: One unit of capital in the unit of price times output.
        first_steps: Whether the demand and cost regressions inform the parameters.
        solver: "auto" is "grid" for up to eight firms that are held in the market, and "path" otherwise.
        grid_level, likelihood_grid_level: Of the Smolyak grids, for counterfactuals and for estimation.
        box_radius: Half the width of a box, in log capital.
    """

    remedy: tuple[tuple[str, float], ...] = ()
    merger_year: int | None = None
    final_year: int | None = None
    cost_growth: Growth = 0.0
    capital_unit: Annotated[float, Field(gt=0)] = 1.0
    first_steps: bool = True
    solver: Literal["auto", "grid", "path"] = "auto"
    grid_level: Level = 3
    likelihood_grid_level: Level = 2
    box_radius: Annotated[float, Field(gt=0, le=1)] = 0.1

    def uses_grid(self, firms: int) -> bool:
        suits = not self.firms_may_quit and firms <= _MOST_FIRMS_ON_A_GRID
        return suits if self.solver == "auto" else self.solver == "grid"

    @field_validator("remedy", mode="before")
    @classmethod
    def _pairs(cls, remedy: Any) -> Any:
        return tuple(remedy.items()) if isinstance(remedy, Mapping) else remedy

    @field_validator("solver")
    @classmethod
    def _no_grid_with_exit(cls, solver: str, given: Any) -> str:
        if solver == "grid" and given.data.get("firms_may_quit"):
            raise ValueError('a grid cannot follow a firm that quits; set solver = "auto"')
        return solver
