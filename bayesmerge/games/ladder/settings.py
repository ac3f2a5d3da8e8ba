"""The ladder's settings and parameters."""

from math import comb
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from bayesmerge.errors import InputError
from bayesmerge.games.ladder.states import Ladder, ladder_of
from bayesmerge.games.limits import require_memory
from bayesmerge.games.protocol import Parameter, Parameters, Settings

MAX_STATES = 1001
"""Four firms on ten levels."""

PARAMETERS = (
    Parameter("entry_cost", "mean entry cost (c_e)"),
    Parameter("merger_cost", "the buyer's mean merger cost (c_M); it is uniform from 0 to twice this", lower=0),
    Parameter("step_cost_low", "lowest cost of a quality step", lower=0),
    Parameter("step_cost_high", "highest cost of a quality step, and lowest greenfield cost", lower=0),
    Parameter("synergy", "share of the seller's quality that the buyer takes over (sigma)", lower=0, upper=1),
    # Below this bound single cost types show through as bumps in the likelihood, and solves slow down.
    Parameter("logit_scale", "scale of the logit shocks that smooth every choice", lower=0.1),
    Parameter("greenfield_cost_high", "highest cost of a step beyond a firm's own draws (c_g)", lower=0),
    Parameter("entry_cost_spread", "entry costs are uniform within this of their mean", lower=0),
    Parameter("scrap_value", "mean scrap value"),
    Parameter("scrap_value_spread", "scrap values are uniform within this of their mean", lower=0),
    Parameter("fixed_cost", "operating cost a period (FC)"),
    Parameter("depreciation", "chance that the outside good gains a step (delta)", lower=0, upper=1),
    Parameter("discount", "discount factor (beta)", lower=0, upper=1),
    Parameter("quality_step", "utility of one step of the ladder", lower=0),
    Parameter("differentiation", "scale of consumers' tastes (phi)", lower=0),
    Parameter("income", "a consumer's income (y)", lower=0),
    Parameter("marginal_cost", "unit cost of production", lower=0),
    Parameter("market_size", "mass of consumers (M)", lower=0),
    Parameter("entrant_quality_cap", "highest quality at entry, a whole number (section 5.3)", lower=1),
    Parameter("innovation_cap", "most steps that an incumbent climbs a period, a whole number (section 5.4)", lower=1),
)


class LadderSettings(Settings):
    """The size of the game.

    Attributes:
        max_firms: The most firms in a market. Nobody enters a full one.
        levels: The rungs of the ladder (the paper's omega max).
        cost_types: The Sobol points that stand for a firm's private costs; a power of two.
        frontier_first: Whether the frontier moves before the outside good's shock. The paper is silent.
        rung_offset: A product's utility is `quality_step` times its rung plus this. Figure 1 has 1.
        fixed_cost_on_staying: Whether the fixed cost is paid on choosing to stay (equation 6), so that an entrant
            skips the first; otherwise every firm in the product market pays it (Appendix A).
        cap_binds_entrants: Whether `innovation_cap` also limits the rung at which a firm enters.
        horizon: The periods over which expected paths are shown.
    """

    max_firms: Annotated[int, Field(ge=2, le=4)] = 3
    levels: Annotated[int, Field(ge=3, le=15)] = 10
    cost_types: Annotated[int, Field(ge=16, le=4096)] = 128
    frontier_first: bool = False
    rung_offset: float = 0.0
    fixed_cost_on_staying: bool = False
    cap_binds_entrants: bool = False
    horizon: Annotated[int, Field(ge=1, le=10_000)] = 30

    @field_validator("cost_types")
    @classmethod
    def _balanced(cls, count: int) -> int:
        if count & (count - 1):
            raise ValueError("Sobol points are balanced only in powers of two: use 64, 128, 256, ...")
        return count

    @model_validator(mode="after")
    def _fits(self) -> Self:
        states = comb(self.levels + self.max_firms, self.max_firms)
        tables = (2 * self.levels + 1) ** self.max_firms + states * (self.max_firms * (self.levels + 2)) ** 2
        require_memory(states, 100 * tables, MAX_STATES, "Lower `levels` or `max_firms`.")
        return self

    @property
    def ladder(self) -> Ladder:
        """The index tables of this size."""
        return ladder_of(self.max_firms, self.levels, self.frontier_first)


def check_parameters(parameters: Parameters, settings: LadderSettings) -> None:
    """Refuse point values that are each within their bounds but leave the game undefined."""
    low, high, greenfield = (parameters[name] for name in ("step_cost_low", "step_cost_high", "greenfield_cost_high"))
    if not low <= high <= greenfield:
        raise InputError("step_cost_low, step_cost_high and greenfield_cost_high must not fall in that order.")
    if parameters["income"] <= parameters["marginal_cost"]:
        raise InputError("nobody can buy at a price that covers marginal_cost. Raise income above it.")
    if parameters["discount"] >= 1:
        raise InputError("values are infinite when discount is 1. Lower it.")
    for name in ("merger_cost", "differentiation"):
        if parameters[name] <= 0:
            raise InputError(f"{name} must be above 0. Give a small positive value.")
    # Beyond this, exp(cost / logit_scale) leaves the range of double precision.
    least = (settings.levels - 1) * max(greenfield - high, high - low, 1e-3) / 2 / 700
    if parameters["logit_scale"] < least:
        raise InputError(
            f"logit_scale must be at least {least:.3g} with these costs. Raise it, or use `learn_equilibrium` for "
            "the game without smoothing."
        )
