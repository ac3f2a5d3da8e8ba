"""The choices of an investment study that are not estimated, and its parameters."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, field_validator

from bayesmerge.games.protocol import Parameter, Settings

Level = Annotated[int, Field(ge=2, le=4)]
Growth = Annotated[float, Field(gt=-1, lt=1)]

PARAMETERS = (
    Parameter("investment_price", "The cost of a unit of investment (theta_k)", lower=0),
    Parameter("adjustment_cost", "The coefficient of i^2/k in the cost of investment (theta_a)", lower=0),
    Parameter("quadratic_cost", "The coefficient of i^2 in the cost of investment"),
    Parameter("substitution", "The elasticity of substitution with the fringe's good (sigma)", lower=0),
    Parameter("scale_economy", "The elasticity with which capital lowers marginal cost (gamma)", lower=0),
    Parameter("efficiency_gain", "The fall in log marginal cost that the merger brings, scale aside"),
    Parameter("investment_noise", "The standard deviation of observed i/k around the policy", lower=0),
)


class InvestmentSettings(Settings):
    """Settings of the game `investment`.

    Attributes:
        merging: The two firms, as the panel names them. If a new firm replaces them in the panel, the merger is
            completed; if they last to its end, the merger is proposed.
        remedy: For a completed merger, the fraction of the parties' capital that each buyer had received by the
            first year of the merged firm.
        merger_year: For a proposed merger, when it happens; by default the panel's last year.
        final_year: The year in which investment stops for good; by default the panel's last.
        demand_growth, cost_growth: Yearly rates, for the years after the panel's last.
        capital_unit: One unit of capital in the unit of price times output.
        first_steps: Whether the demand and cost regressions inform the parameters.
        grid_level, likelihood_grid_level: Of the Smolyak grids, for counterfactuals and for estimation.
        box_radius: Half the width of a box, in log capital.
        remedy_limit: The largest divestiture searched, as a fraction of the parties' capital.
        remedy_probability: How sure it must be that the smallest remedy leaves consumers whole.
    """

    merging: tuple[str, str]
    remedy: tuple[tuple[str, float], ...] = ()
    merger_year: int | None = None
    final_year: int | None = None
    demand_growth: Growth = 0.0
    cost_growth: Growth = 0.0
    discount: Annotated[float, Field(gt=0, lt=1)] = 0.9
    depreciation: Annotated[float, Field(ge=0, lt=1)] = 0.0
    capital_unit: Annotated[float, Field(gt=0)] = 1.0
    first_steps: bool = True
    grid_level: Level = 3
    likelihood_grid_level: Level = 2
    box_radius: Annotated[float, Field(gt=0, le=1)] = 0.1
    remedy_limit: Annotated[float, Field(gt=0, lt=1)] = 0.3
    remedy_probability: Annotated[float, Field(gt=0, lt=1)] = 0.9

    @field_validator("remedy", mode="before")
    @classmethod
    def _pairs(cls, remedy: Any) -> Any:
        return tuple(remedy.items()) if isinstance(remedy, Mapping) else remedy

    @field_validator("merging")
    @classmethod
    def _two_firms(cls, merging: tuple[str, str]) -> tuple[str, str]:
        if merging[0] == merging[1]:
            raise ValueError("a firm cannot merge with itself; name two different firms")
        return merging
