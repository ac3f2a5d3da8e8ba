"""The paper's two kinds of figure, over the posterior: where firms merge, and where the industry spends its time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmerge.games.charts import Chart, Panel, Shading
from bayesmerge.games.protocol import Parameters, Scenario
from bayesmerge.games.scale import compiled
from bayesmerge.games.scale.industry import VACANT
from bayesmerge.games.scale.settings import ScaleSettings
from bayesmerge.tasks.runner import side_by_side

_DRAWS = 50
_SHOWN_MASS = 0.995
_LEAST_TOP = 10  # the paper's figures end here


def state_charts(
    settings: ScaleSettings, parameters: Parameters, draws: pd.DataFrame, scenarios: Mapping[str, Scenario]
) -> dict[str, Chart]:
    """Two charts with a panel a policy: posterior means by start-of-period state, over evenly spaced draws."""
    spaced = draws.iloc[np.linspace(0, len(draws) - 1, min(_DRAWS, len(draws))).round().astype(int)].to_dict("records")
    results = side_by_side(lambda scenario: _by_state(settings, parameters, spaced, scenario), list(scenarios.values()))
    solved = dict(zip(scenarios, results, strict=True))
    means = {name: np.mean(found, axis=0) for name, found in solved.items() if found}
    if not means:
        return {}
    levels = _levels_visited(np.array([mass for _, mass in means.values()]))
    axis = [float(level) for level in levels]

    method = f" Each is a mean over {len(spaced)} posterior draws."
    if VACANT in levels:
        method += f" A capital of {VACANT} is the place of an entrant who has not yet arrived."
    if failed := [
        f"{len(spaced) - len(found)} under {name}" for name, found in solved.items() if len(found) < len(spaced)
    ]:
        method += f" Draws without an equilibrium are left out: {', '.join(failed)}."

    def chart(layer: int, label: str, caption: str) -> Chart:
        panels = [
            Panel(
                title=name,
                x_label="Firm 2's capital",
                y_label="Firm 1's capital",
                shading=Shading(label=label, x=axis, y=axis, values=mean[layer][np.ix_(levels, levels)]),
            )
            for name, mean in means.items()
        ]
        return Chart(panels=panels, caption=caption + method)

    return {
        "Where firms merge": chart(
            0,
            "Posterior probability of a merger",
            "The chance that firms which open a period with this capital propose a merger and have it approved.",
        ),
        "Where the industry spends its time": chart(
            1,
            "Long-run share of periods",
            "The long-run distribution of capital as a period opens. Mass along the axes is monopoly.",
        ),
    }


def _by_state(
    settings: ScaleSettings, parameters: Parameters, draws: list[dict[str, float]], scenario: Scenario
) -> list[np.ndarray]:
    """(2, N, N) at each draw that has an equilibrium: the chance of a merger, and the steady state."""
    policy, found = scenario.policy, []
    centre = compiled.solve(
        settings, compiled.industry_at(settings, {**parameters, **scenario.overrides}), policy, None
    )
    for draw in draws:
        industry = compiled.industry_at(settings, {**parameters, **draw, **scenario.overrides})
        solution = compiled.solve(settings, industry, policy, centre.value if centre.converged else None)
        states = compiled.measure(settings, industry, policy, solution.value).by_state
        if solution.converged and np.isfinite(states["probability"]).all():
            found.append(np.stack([states["merger"], states["probability"]]))
    return found


def _levels_visited(mass: np.ndarray) -> list[int]:
    """The levels that hold nearly all of each steady state (policies, N, N), with the vacant place if it occurs."""
    last = mass.shape[1] - 2
    top = min(_LEAST_TOP, last)
    while top < last and 2 * mass[:, top + 1 : VACANT].sum((1, 2)).max() > 1 - _SHOWN_MASS:
        top += 1
    return list(range(VACANT if mass[:, VACANT].max() > 1e-6 else 0, top + 1))
