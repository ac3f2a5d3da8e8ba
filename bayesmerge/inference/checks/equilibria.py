"""The check of a fit's equilibria: deviation gains, and a search for others, at a sample of draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmerge.games.protocol import Game, Scenario
from bayesmerge.inference.multiplicity import find_equilibria
from bayesmerge.tasks.runner import Arrays, Runner

_STARTS = 4
_TOLERATED_GAIN = 1e-3  # As a share of producer surplus.


class _Job(NamedTuple):
    game: Game
    data: Any
    names: tuple[str, ...]
    scenarios: list[Scenario]
    anchors: list[Any]
    measure: str


def equilibrium_check(
    game: Game,
    data: Any,
    scenarios: Mapping[str, Scenario],
    draws: pd.DataFrame,
    anchors: Mapping[str, Any],
    measure: str,
    runner: Runner,
) -> dict[str, Any]:
    """Search under every policy at each draw. Where there are several equilibria, give the range of the change."""
    listed = list(scenarios.values())
    rows = np.array([[index, *draw] for index in range(len(listed)) for draw in draws.to_numpy()])
    job = _Job(game, data, tuple(draws.columns), listed, [anchors[name] for name in scenarios], measure)
    flat = runner.rows("Searching for other equilibria", _search, job, rows, 1)
    found = {
        name: pd.DataFrame({key: values.reshape(len(listed), -1)[index] for key, values in flat.items()})
        for index, name in enumerate(scenarios)
    }
    policies: dict[str, dict[str, Any]] = {}
    for name, own in found.items():
        reference = found[scenarios[name].against]
        lowest, highest = own["lowest"] - reference["highest"], own["highest"] - reference["lowest"]
        widest = int((highest - lowest).fillna(0).argmax())
        several = name != scenarios[name].against and highest[widest] > lowest[widest]
        policies[name] = {
            "most_equilibria": int(own["equilibria"].max()),
            "draws_with_several": int((own["equilibria"] > 1).sum()),
            "failed_routes": int(own["failures"].sum()),
            "deviation_gain": float(own["gain"].max()),
            "relative_deviation_gain": float((own["gain"] / own["size"]).max(skipna=False)),
            "change_range": [float(lowest[widest]), float(highest[widest])] if several else None,
        }

    multiple = [name for name, row in policies.items() if row["draws_with_several"]]
    improvable = [name for name, row in policies.items() if not row["relative_deviation_gain"] <= _TOLERATED_GAIN]
    routes = int(flat["routes"].max())
    if multiple:
        ranges = [f"{n} {r[0]:.3g} to {r[1]:.3g}" for n, row in policies.items() if (r := row["change_range"])]
        sentence = f"There are several equilibria under {', '.join(multiple)}; the intervals follow only one of them."
        sentence += f" Across them, at one draw, the change in {measure} is: {'; '.join(ranges)}." if ranges else ""
    elif game.uniqueness:
        sentence = game.uniqueness
    elif routes > 1:
        sentence = (
            f"{routes} starts at each of {len(draws)} draws found no other equilibrium, which does not rule one out."
        )
    else:
        sentence = "The game offers no other starts, so no search was made."
    largest = pd.Series([row["deviation_gain"] for row in policies.values()]).max()
    sentence += f" The largest gain from deviating is {largest:.2g}."
    if improvable:
        sentence += (
            f" It is above 0.1% of producer surplus, or no equilibrium was found, under {', '.join(improvable)}."
        )
    return {"alarm": bool(multiple or improvable), "sentence": sentence, "measure": measure, "policies": policies}


def _search(job: _Job, row: np.ndarray) -> Arrays:
    game, scenario = job.game, job.scenarios[int(row[0])]
    parameters = dict(zip(job.names, row[1:], strict=True)) | scenario.overrides
    search = find_equilibria(
        game, parameters, job.data, scenario.policy, anchor=job.anchors[int(row[0])], starts=_STARTS
    )
    values = [found.outcomes[job.measure] for found in search] or [np.nan]
    results = {
        "equilibria": len(search),
        "routes": search.attempts,
        "failures": search.failures,
        "lowest": min(values),
        "highest": max(values),
        "gain": game.deviation_gain(parameters, job.data, scenario.policy, search[0].solution) if search else np.nan,
        "size": abs(search[0].outcomes.get("producer_surplus", 1.0)) or 1.0 if search else np.nan,
    }
    return {name: np.asarray(value, float) for name, value in results.items()}
