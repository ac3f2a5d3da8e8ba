"""Mergers and divestitures, as changes to the industry in the year of the merger."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from pydantic import Field

from bayesmerge.errors import InputError, SolveError, unknown
from bayesmerge.games.investment import boxes
from bayesmerge.games.investment.equilibrium import Equilibrium
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.panel import Panel, cost_effects, observed_industry
from bayesmerge.games.protocol import Parameters
from bayesmerge.numerics.solution import Solution


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MergerPolicy:
    """Whether the parties merge, and on what terms.

    Attributes:
        efficiency: The fraction of `efficiency_gain` that the merged firm realises.
        divest: The fraction of the parties' capital that goes to each named rival. It replaces the study's `remedy`,
            which holds if this is left out; an empty table means no divestiture at all.
        investment: "exogenous" holds every firm's capital on the path that it has without the merger.
    """

    merger: bool = field(default=False, metadata={"static": True})
    efficiency: Annotated[float, Field(ge=0)] = 1.0
    divest: dict[str, float] | None = None
    investment: Literal["endogenous", "exogenous"] = field(default="endogenous", metadata={"static": True})

    @property
    def parties(self) -> int:
        """How many firms the parties are."""
        return 1 if self.merger else 2

    def for_investment(self) -> "MergerPolicy":
        """The policy under which firms choose their investment."""
        return replace(self, merger=False) if self.investment == "exogenous" else self


def check_divestiture(divest: Mapping[str, float], panel: Panel, place: str) -> None:
    """Refuse a divestiture to a stranger, of a negative amount, or of everything."""
    for buyer, fraction in divest.items():
        if buyer not in panel.rivals:
            raise unknown("buyer", buyer, panel.rivals, place)
        if not fraction >= 0:
            raise InputError(f"{place}: {buyer} would receive {fraction}. Give a fraction from 0 to 1.")
    if (total := sum(divest.values())) >= 1:
        raise InputError(
            f"{place}: the divestiture is {total:.0%} of the merging firms' capital, so it is not smaller than the "
            "firm. Give fractions that add up to less than 1, such as 0.015 for 1.5%."
        )


def check_remedy(panel: Panel) -> None:
    """Refuse a `remedy` that the observed capital cannot contain."""
    remedy = dict(panel.settings.remedy)
    if remedy and not panel.completed:
        raise InputError("setting remedy: this merger is only proposed. Empty it, and give `divest` in a policy.")
    check_divestiture(remedy, panel, "setting remedy")
    for buyer, stock in zip(panel.rivals, divested_capital(panel, {})[1], strict=True):
        if stock <= 0:
            raise InputError(f"setting remedy: {buyer} would have received more capital than it has. Lower its part.")


def divested_capital(panel: Panel, divest: Mapping[str, Any] | None) -> tuple[Array, Array]:
    """The parties' combined capital and each rival's, with `divest` in place of the remedy that was observed."""
    remedy = dict(panel.settings.remedy)
    actual, chosen = (
        jnp.array([terms.get(rival, 0.0) for rival in panel.rivals])
        for terms in (remedy, remedy if divest is None else divest)
    )
    observed = panel.capital[:, panel.merger_column]
    combined = observed[: panel.parties].sum()
    moved = combined / (1 - actual.sum()) * (chosen - actual)
    return combined - moved.sum(), observed[panel.parties :] + moved


@jax.jit
def industry_under(parameters: Parameters, panel: Panel, policy: MergerPolicy) -> Industry:
    """The industry from the year of the merger on, with the parties or the merged firm first."""
    industry = observed_industry(parameters, panel).from_year(panel.merger_column)
    costs = cost_effects(parameters, panel)[0][:2]
    combined, rivals = divested_capital(panel, policy.divest)
    if policy.merger:
        costs = jnp.atleast_1d(panel.split @ costs - policy.efficiency * parameters["efficiency_gain"])
    return industry._replace(
        capital=jnp.append(combined if policy.merger else combined * panel.split, rivals),
        firm_costs=jnp.append(costs, industry.firm_costs[panel.parties :]),
    )


def solve_policy(parameters: Parameters, panel: Panel, policy: MergerPolicy, start: Array | None = None) -> Solution:
    """The `Equilibrium` of the industry in which investment is chosen."""
    industry = industry_under(parameters, panel, policy.for_investment())
    return boxes.solve(industry, panel.settings.grid_level, panel.settings.box_radius, start)


def required(solution: Solution, policy: MergerPolicy) -> Solution:
    """`solution`, for work that cannot go on without it."""
    if not solution.converged:
        raise SolveError(
            f"no equilibrium that stays in its boxes was found under {policy}. The usual cause is a weak firm that is "
            "driven out of the market: count it in the fringe. Or move the parameters towards the estimates."
        )
    return solution


def equilibrium_under(parameters: Parameters, panel: Panel, policy: MergerPolicy) -> Equilibrium:
    """The value of `solve_policy`, or a `SolveError`."""
    return required(solve_policy(parameters, panel, policy), policy).value


def combine(by_firm: Array) -> Array:
    """Add up the first two firms of (firms, ...)."""
    return jnp.concatenate([by_firm[:2].sum(axis=0, keepdims=True), by_firm[2:]])
