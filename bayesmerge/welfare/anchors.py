"""Where each policy's solves start, which is the rule that selects its equilibrium."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayesmerge.games.protocol import Game, Scenario
from bayesmerge.tasks.runner import Runner

_OTHER_POINTS = 5


def policy_anchors(
    game: Game,
    data: Any,
    scenarios: Mapping[str, Scenario],
    centre: Mapping[str, Any],
    draws: pd.DataFrame,
    runner: Runner,
) -> list[Any]:
    """Each policy's anchor at `centre` or, if it has no equilibrium there, at the first draw where it has one."""
    points = [centre, *(dict(zip(draws, row, strict=True)) for row in draws.to_numpy()[:_OTHER_POINTS])]

    def anchor(scenario: Scenario) -> Any:
        for values in points:
            parameters = {**values, **scenario.overrides}
            found = game.anchor(parameters, data, scenario.policy)
            if game.evaluate(parameters, data, scenario.policy, found).converged:
                break
        return found

    with runner.stage("Solving each policy at the mode", None):
        return runner.each(anchor, list(scenarios.values()))
