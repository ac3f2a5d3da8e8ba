"""What a run adds to the report: how the answer depends on entry costs and on the shocks, and the check of output."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import cycle

import numpy as np
import pandas as pd

from bayesmerge.formatting import number
from bayesmerge.games.charts import Chart, Line, Panel
from bayesmerge.games.lifecycle.policies import EntryPolicy
from bayesmerge.games.protocol import Parameters, Scenario
from bayesmerge.numerics.intervals import MEDIAN_AND_ENDS, quantiles
from bayesmerge.tasks.runner import side_by_side

Outcomes = Callable[[Parameters, Scenario], dict[str, float]]
"""A policy's outcomes at some parameters, with the common `entry_costs` paid in all; NaN if there is no equilibrium."""

_MULTIPLES = np.linspace(0.5, 5, 19)
_DRAWS, _CHECKED_DRAWS = 200, 24


def surplus_exhibits(
    outcomes: Outcomes, mode: Parameters, draws: pd.DataFrame, scenarios: Mapping[str, Scenario]
) -> dict[str, Chart | str]:
    """Producer surplus with and without the shocks, and the entry cost at which the longest protection breaks even."""
    points = draws.iloc[:: -(-len(draws) // _DRAWS)].to_dict("records")

    def at_draws(scenario: Scenario) -> pd.DataFrame:
        return pd.DataFrame(side_by_side(lambda point: outcomes(point, scenario), points))

    protections = [s for s in scenarios.values() if _only_protects(s.policy, scenarios[s.against].policy)]
    longest = max(
        protections, key=lambda s: (s.policy.learning, not s.policy.constant_entry_cost, _length(s)), default=None
    )
    name = longest.against if longest else next(iter(scenarios.values())).against
    before = at_draws(scenarios[name])
    with_shocks, without = (_summary(before[f"producer_surplus{suffix}"]) for suffix in ("", "_without_shocks"))
    found: dict[str, Chart | str] = {
        "Producer surplus and the shocks": (
            "Total and producer surplus count what firms gain by entering and leaving when their private shocks are "
            f"good. Under {name}, producer surplus is {with_shocks} with those gains and {without} without."
        )
    }
    if longest is None:
        return found

    change = (at_draws(longest) - before).dropna()
    if change.empty:
        return found
    scaled = [{**mode, "entry_cost": multiple * mode["entry_cost"]} for multiple in _MULTIPLES]
    again = [[outcomes(point, s)["total_surplus"] for s in (longest, scenarios[name])] for point in scaled]
    size = before["total_surplus"][change.index].abs().to_numpy()
    return found | _break_even(_length(longest), change, size, *np.transpose(again))


def output_check(
    gain: Callable[[Parameters, Scenario], float], draws: pd.DataFrame, scenarios: Mapping[str, Scenario], limit: float
) -> dict[str, pd.DataFrame | str]:
    """The gain from any other plan of output, over the entry cost, at the draws where private learning is strongest."""
    strength = draws["own_learning"] * (1 / draws["spillover"] - 1)
    points = draws.loc[strength.nlargest(_CHECKED_DRAWS).index].to_dict("records")
    gains = pd.Series(side_by_side(lambda pair: gain(*pair), list(zip(points, cycle(scenarios.values())))))
    table = pd.DataFrame({"solves checked": [gains.count()], "largest gain over the entry cost": [gains.max()]})
    found: dict[str, pd.DataFrame | str] = {"Other plans of output, where private learning is strongest": table}
    if failures := int((gains > limit).sum()):
        found["Roots that are no equilibria"] = (
            f"At {failures} of {gains.count()} checked draws a firm gains by another plan of output, so the intervals "
            "include roots that are no equilibria. Compare with production = 'static'."
        )
    return found


def _break_even(
    quarters: float, change: pd.DataFrame, size: np.ndarray, protected: np.ndarray, free: np.ndarray
) -> dict[str, Chart | str]:
    total, savings = change["total_surplus"].to_numpy(), -change["entry_costs"].to_numpy()
    middle, lower, upper = quantiles((100 * (total + np.outer(_MULTIPLES - 1, savings)) / size).T, MEDIAN_AND_ENDS)
    lines = [
        Line(label="Firms behave as estimated", x=_MULTIPLES.tolist(), y=middle, lower=lower, upper=upper),
        Line(label="Firms respond, at the mode", x=_MULTIPLES.tolist(), y=100 * (protected - free) / np.abs(free)),
    ]
    panel = Panel(
        x_label="Entry cost, as a multiple of the estimate", y_label="Change in total surplus (%)", lines=lines
    )
    caption = (
        f"Protection for {quarters:g} quarters. The first line, with its 95% band, charges the same entries at a "
        "higher or lower cost, as a method that holds behaviour fixed does. The second solves the game at that cost."
    )
    found: dict[str, Chart | str] = {"Protection and the size of entry costs": Chart(panels=[panel], caption=caption)}
    if np.all(savings > 0):
        gaining = _MULTIPLES[protected > free]
        response = (
            f"gains at {gaining.min():g} times that cost"
            if gaining.size
            else f"loses at every cost up to {_MULTIPLES[-1]:g} times that"
        )
        found["Where protection breaks even"] = (
            f"With behaviour unchanged, protection for {quarters:g} quarters raises total surplus if entry costs are "
            f"more than {_summary(pd.Series(1 - total / savings))} times the estimate. If firms respond, it {response}."
        )
    return found


def _only_protects(policy: EntryPolicy, reference: EntryPolicy) -> bool:
    return (
        policy.protection_quarters > 0
        and replace(policy, protection_quarters=0.0) == reference
        and not policy.entry_tax
    )


def _length(scenario: Scenario) -> float:
    return scenario.policy.protection_quarters


def _summary(values: pd.Series) -> str:
    middle, lower, upper = (number(float(f"{x:.2g}"), 2) for x in quantiles(values.to_numpy(), MEDIAN_AND_ENDS))
    return f"{middle} ({lower} to {upper})"
