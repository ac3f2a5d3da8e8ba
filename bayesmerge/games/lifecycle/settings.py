"""The choices of the life-cycle game that are not estimated, and its parameters."""

from typing import Literal

from pydantic import Field

from bayesmerge.games.protocol import Parameter, Settings

QUARTERS_A_YEAR = 4


class LifecycleSettings(Settings):
    """The size of the game and its conventions.

    Attributes:
        horizon: Years from launch until every firm is scrapped.
        pool: Firms that could ever enter, the pioneer included.
        discount: The discount factor a year.
        output_scale: A typical year's industry output in maturity, in the data's unit. With the cost of the
            reference year it makes the unit of money, so that the priors do not depend on the data's units.
        reference_age: Years from launch to the reference year, on which the cost and demand trends are centred.
        decline_quarters: Quarters over which the entry cost falls; it is flat afterwards.
        entry_cost_slopes: With 2, the second half of the decline has its own slope (Table 6, column 2).
        production: Whether output follows today's marginal cost or the dynamic one, net of the value of learning.
        firm_panel: Whether `simulate` writes a row a firm and year, with prices, whatever the study's table is.
    """

    horizon: int = Field(30, ge=3, le=100)
    pool: int = Field(65, ge=2, le=100_000)
    discount: float = Field(0.9, gt=0, lt=1)
    output_scale: float = Field(250_000.0, gt=0)
    reference_age: float = Field(10.0, gt=0)
    decline_quarters: int = Field(30, ge=1)
    entry_cost_slopes: int = Field(1, ge=1, le=2)
    production: Literal["static", "dynamic"] = "static"
    firm_panel: bool = False


def lifecycle_parameters(settings: LifecycleSettings, priced: bool, panel: bool) -> list[Parameter]:
    """Every parameter. Money is in years of reference revenue: `output_scale` units at the reference cost."""
    emptied = 1 / settings.decline_quarters  # a faster decline would take the entry cost below zero
    priced, panel = priced or settings.firm_panel, panel or settings.firm_panel
    return [
        Parameter("entry_cost", "Entry cost at launch (zeta_0)", 0),
        Parameter(
            "entry_cost_decline", "Fall in the entry cost a quarter, as a share of its launch level", upper=emptied
        ),
        Parameter(
            "entry_cost_late_decline",
            "The same, in the second half of the decline",
            upper=emptied,
            used=settings.entry_cost_slopes == 2,
        ),
        Parameter("entry_shock", "Standard deviation of the private entry cost shock (sigma_e), over entry_cost", 0),
        Parameter("scrap_value", "Mean scrap value (kappa), over entry_cost"),
        Parameter("exit_shock", "Standard deviation of the private scrap value shock, over entry_cost", 0),
        Parameter("own_learning", "Percent fall in marginal cost for one percent more experience", 0, 1),
        Parameter("spillover", "What a unit of a rival's output teaches, relative to a unit of one's own", 0, 1),
        Parameter("launch_experience", "Log experience at launch, in units of the output scale"),
        Parameter("cost_shock", "Standard deviation of the private marginal cost shock, as a share of cost", 0),
        Parameter("cost_trend", "Yearly fall in log costs and in the log price of substitutes, apart from learning"),
        Parameter("elasticity", "Price elasticity of demand (minus beta_1)", 1),
        Parameter("demand_level", "Log demand in the reference year at the reference cost, over the output scale"),
        Parameter("demand_growth", "Slope of log demand in age over the reference age"),
        Parameter("demand_curvature", "Coefficient of log demand on the square of the same"),
        Parameter("output_noise", "Standard deviation of the error in log industry output", 0),
        Parameter("firm_noise", "Standard deviation of a firm's own error in log output", 0, used=panel),
        Parameter("unit_cost", "Reference cost of a unit, in the currency of the prices", 0, used=priced),
        Parameter("price_noise", "Standard deviation of the error in log price", 0, used=priced),
    ]
