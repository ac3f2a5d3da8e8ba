"""The settings and parameters of the scale-economy duopoly."""

from typing import Self

from pydantic import Field, NonNegativeInt, model_validator

from bayesmerge.errors import InputError
from bayesmerge.games.limits import require_memory
from bayesmerge.games.protocol import Parameter, Parameters, Settings

MAX_STATES = 61**2

PARAMETERS = (
    Parameter("augment_cost_low", "least cost of doubling a unit of capital", 0),
    Parameter("augment_cost_high", "greatest cost of doubling a unit, and least cost of a greenfield unit", 0),
    Parameter("greenfield_cost_high", "greatest cost of a greenfield unit", 0),
    Parameter("proposal_cost_high", "greatest cost of proposing a merger", 0),
    Parameter("depreciation", "chance that a unit of capital is lost in a period", 0, 1),
    Parameter("error_rate", "chance that a recorded investment or merger is not the equilibrium choice", 0, 1),
    Parameter("market_size", "quantity demanded for each unit that the price is below the choke price", 0),
    Parameter("choke_price", "price at which demand is zero", 0),
    Parameter("capital_share", "share of capital in production", 0, 1),
    Parameter("returns_to_scale", "degree of homogeneity of production", 0),
    Parameter("discount", "discount factor of one period", 0, 1),
    Parameter("blocking_cost_high", "the authority's greatest cost of blocking a merger", 0),
    Parameter("entry_probability", "chance a period that an entrant fills the place that a merger left", 0, 1),
    Parameter("seller_reenters", "chance that the entrant is the owner who was bought out", 0, 1),
)
_POSITIVE = ("proposal_cost_high", "blocking_cost_high", "market_size", "choke_price", "returns_to_scale")


class ScaleSettings(Settings):
    """The grid of the game, and where its expected paths begin."""

    max_capital: int = Field(20, ge=2, description="most units of capital that a firm can hold")
    max_investment: int = Field(10, ge=1, description="most units that a firm can add in a period")
    start: tuple[NonNegativeInt, NonNegativeInt] = Field((0, 0), description="capital at which paths begin")
    horizon: int = Field(20, ge=1, le=1000, description="periods in a path")

    @model_validator(mode="after")
    def _fits(self) -> Self:
        states = (self.max_capital + 1) ** 2
        require_memory(states, 40.0 * states**2, MAX_STATES, "Count capital in larger units and lower max_capital.")
        if max(self.start) > self.max_capital:
            raise ValueError(f"start {self.start} is beyond max_capital = {self.max_capital}; lower it")
        return self


def conditions(parameters: Parameters) -> dict[str, bool]:
    """What the model asks of its parameters beyond their bounds, keyed by the message for a violation. Traced."""
    p = parameters
    return {
        "augment_cost_low ({augment_cost_low:g}) must be below augment_cost_high ({augment_cost_high:g})": (
            p["augment_cost_low"] < p["augment_cost_high"]
        ),
        "augment_cost_high ({augment_cost_high:g}) must be below greenfield_cost_high ({greenfield_cost_high:g})": (
            p["augment_cost_high"] < p["greenfield_cost_high"]
        ),
        "(1 - capital_share) * returns_to_scale must be below 1, so that marginal cost rises with output": (
            (1 - p["capital_share"]) * p["returns_to_scale"] < 1
        ),
        **{f"{name} must be above 0": p[name] > 0 for name in (*_POSITIVE, "depreciation")},
        **{f"{name} must be below 1": p[name] < 1 for name in ("discount", "capital_share")},
    }


def check_parameters(parameters: Parameters) -> None:
    """Refuse values at which the game is not defined."""
    for message, holds in conditions(parameters).items():
        if not holds:
            raise InputError(message.format(**parameters) + ". Change it under [parameters] or with --set.")
