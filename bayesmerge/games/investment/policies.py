"""Mergers and divestitures, as changes to the industry in the year of the merger."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial, singledispatch
from typing import Annotated, Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from bayesmerge.errors import InputError, SolveError, unknown
from bayesmerge.games.investment import boxes, solver
from bayesmerge.games.investment.equilibrium import Equilibrium
from bayesmerge.games.investment.industry import Industry
from bayesmerge.games.investment.panel import Panel, cost_effects, observed_industry
from bayesmerge.games.investment.path import traced
from bayesmerge.games.investment.path.explain import explain_failure
from bayesmerge.games.investment.path.primitives import primitives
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


def check_divestiture(divest: Mapping[str, float], panel: Any, place: str) -> None:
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
    for buyer, stock in zip(panel.rivals, _divested_capital(panel, 0.0)[1], strict=True):
        if stock <= 0:
            raise InputError(f"setting remedy: {buyer} would have received more capital than it has. Lower its part.")


def _fractions(divest: Mapping[str, Any], rivals: tuple[str, ...]) -> list[Any]:
    return [divest.get(rival, 0.0) + np.float64(0) for rival in rivals]


def _divested_capital(panel: Panel, chosen: Any) -> tuple[Any, Any]:
    """The parties' combined capital and each rival's, with the fractions `chosen` in place of the observed remedy."""
    actual = np.array(_fractions(dict(panel.settings.remedy), panel.rivals))
    observed = panel.capital[:, panel.merger_column]
    combined = observed[: panel.parties].sum()
    moved = combined / (1 - actual.sum()) * (chosen - actual)
    return combined - moved.sum(), observed[panel.parties :] + moved


@singledispatch
def scenario(panel: Any, parameters: Parameters, merger: bool, efficiency: Any, divest: Array) -> Industry:
    """`industry_under` for one kind of data. `divest` has a fraction for each rival."""
    industry = observed_industry(parameters, panel).from_year(panel.merger_column)
    costs = cost_effects(parameters, panel)[0][:2]
    combined, rivals = _divested_capital(panel, divest)
    if merger:
        costs = jnp.atleast_1d(panel.split @ costs - efficiency * parameters["efficiency_gain"])
    return industry._replace(
        capital=jnp.append(combined if merger else combined * panel.split, rivals),
        firm_costs=jnp.append(costs, industry.firm_costs[panel.parties :]),
    )


@partial(jax.jit, static_argnames="merger")
def _scenario(data: Any, parameters: Parameters, merger: bool, efficiency: Any, divest: list[Any]) -> Industry:
    return scenario(data, parameters, merger, efficiency, jnp.array(divest))


def industry_under(parameters: Parameters, data: Any, policy: MergerPolicy) -> Industry:
    """The industry from the year of the merger on, with the parties or the merged firm first."""
    divest = dict(getattr(data.settings, "remedy", ())) if policy.divest is None else policy.divest
    # Every number gets one type, so that all policies with the same firms share compiled code.
    values = {name: value + np.float64(0) for name, value in parameters.items()}
    return _scenario(data, values, policy.merger, policy.efficiency + np.float64(0), _fractions(divest, data.rivals))


def solve_policy(parameters: Parameters, data: Any, policy: MergerPolicy, start: Equilibrium | None = None) -> Solution:
    """The `Equilibrium` of the industry in which investment is chosen. Not traced."""
    industry = industry_under(parameters, data, policy.for_investment())
    return solver.solve(industry, data.settings, on_grid(data), None if start is None else start.capital)


def capital_under(parameters: Parameters, data: Any, policy: MergerPolicy, grid: bool = True) -> Solution:
    """The path of capital (firms, years) alone. Without `grid`, it is not refined even where the study has one."""
    industry = industry_under(parameters, data, policy.for_investment())
    return solver.capital_path(industry, data.settings, grid and on_grid(data))


def traced_solve(parameters: Parameters, data: Any, policy: MergerPolicy, level: int | None) -> Solution:
    """`solve_policy` under `jit` and `grad`: on the grid of `level`, or along the path for None."""
    policy = policy.for_investment()
    if level is not None:
        return boxes.solve(industry_under(parameters, data, policy), level, data.settings.box_radius)
    found = traced.capital(
        lambda given: industry_under(given[0], data, given[1]), (dict(parameters), policy), data.settings.firms_may_quit
    )
    return found._replace(value=Equilibrium(None, found.value))


def on_grid(data: Any) -> bool:
    """Whether the study's counterfactuals are refined on a grid."""
    return bool(data.settings.uses_grid(2 + len(data.rivals)))


def failure(parameters: Parameters, data: Any, policy: MergerPolicy) -> str:
    """Why `solve_policy` found no equilibrium, and what to do."""
    policy = policy.for_investment()
    game = primitives(industry_under(parameters, data, policy))
    return explain_failure(game, data.settings.firms_may_quit, data.competitors(policy.merger), data.merger_year)


def required(parameters: Parameters, data: Any, policy: MergerPolicy, start: Equilibrium | None = None) -> Solution:
    """`solve_policy`, for work that cannot go on without an equilibrium."""
    solution = solve_policy(parameters, data, policy, start)
    if not solution.converged:
        raise SolveError(f"{'with' if policy.merger else 'without'} the merger: {failure(parameters, data, policy)}")
    return solution


def equilibrium_under(parameters: Parameters, data: Any, policy: MergerPolicy) -> Equilibrium:
    """The value of `solve_policy`, or a `SolveError`."""
    return required(parameters, data, policy).value


def combine(by_firm: Array) -> Array:
    """Add up the first two firms of (firms, ...)."""
    return jnp.concatenate([by_firm[:2].sum(axis=0, keepdims=True), by_firm[2:]])
