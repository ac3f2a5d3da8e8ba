"""Where each policy's solves start, which is the rule that selects its equilibrium."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesmerge.games.protocol import Game, Scenario
from bayesmerge.tasks.runner import Runner, side_by_side
from bayesmerge.welfare.branches import Case, can_follow, follow_branch

_OTHER_POINTS = 5


def policy_anchors(
    game: Game,
    data: Any,
    scenarios: Mapping[str, Scenario],
    centre: Mapping[str, Any],
    draws: pd.DataFrame,
    runner: Runner,
) -> dict[str, Case]:
    """Each policy's anchor at `centre` or, if it has no equilibrium there, at the first draw where it has one.

    Where equilibria may be many, it is the one that the policy reaches from its reference's.
    """
    points = [centre, *(dict(zip(draws, row, strict=True)) for row in draws.to_numpy()[:_OTHER_POINTS])]

    def own(scenario: Scenario) -> Case:
        for values in points:
            parameters = {**values, **scenario.overrides}
            anchor = game.anchor(parameters, data, scenario.policy)
            if anchor is None or game.evaluate(parameters, data, scenario.policy, anchor).converged:
                break
        return Case(scenario, anchor)

    def followed(name: str) -> Case:
        case = cases[name]
        reference = cases[case.scenario.against]._replace(reference=None)
        if case.scenario.against == name or not can_follow(game, data, centre, case, reference):
            return case
        reached = follow_branch(game, data, centre, case.scenario, reference)
        return Case(case.scenario, reached.anchor if reached.evaluation else case.anchor, reference)

    with runner.stage("Solving each policy at the mode", None):
        cases = dict(zip(scenarios, side_by_side(own, list(scenarios.values())), strict=True))
        waiting = list(scenarios)
        while waiting:  # A reference is settled before the policies that start from it.
            ready = [n for n in waiting if scenarios[n].against not in set(waiting) - {n}] or waiting
            cases |= zip(ready, side_by_side(followed, ready), strict=True)
            waiting = [name for name in waiting if name not in ready]
    return cases
