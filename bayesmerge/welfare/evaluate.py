"""Solves the game again for every draw and policy."""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.games.protocol import Game, Scenario
from bayesmerge.tasks.runner import Arrays, Runner
from bayesmerge.welfare.anchors import policy_anchors

PATH_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_DELTA_STEP = 0.05  # In standard errors.


class Classical(NamedTuple):
    """A classical estimate of every parameter, a root of its covariance (parameters, directions), and the bounds."""

    values: np.ndarray
    root: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class _Job(NamedTuple):
    game: Game
    data: Any
    names: tuple[str, ...]
    cases: dict[int, tuple[Scenario, Any]]  # With its anchor, by the code in a row.


def evaluate_policies(
    game: Game,
    data: Any,
    scenarios: Mapping[str, Scenario],
    draws: pd.DataFrame,
    centre: Mapping[str, Any],
    classical: Classical | None,
    runner: Runner,
) -> xr.Dataset:
    """Outcomes by sample, policy and measure. A failed solve leaves NaN there and False in `converged`.

    `draws` has a column for every parameter, and `centre` is where the policies are anchored.
    """
    # A row names its policy by a checksum of the definition, so a checkpoint is never taken for an edited policy.
    codes = [zlib.crc32(repr((s.policy, s.overrides)).encode()) for s in scenarios.values()]
    anchors = policy_anchors(game, data, scenarios, centre, draws, runner)
    cases = dict(zip(codes, zip(scenarios.values(), anchors, strict=True), strict=True))
    extra, spans = _delta_points(classical) if classical else (np.zeros((0, draws.shape[1])), np.zeros(0))
    points = np.vstack([draws.to_numpy(), extra])
    rows = np.column_stack([np.repeat(codes, len(points)), np.tile(points, (len(codes), 1))])
    flat = runner.rows("Welfare", _evaluate_row, _Job(game, data, tuple(draws.columns), cases), rows)
    results = {
        name: values.reshape(len(codes), len(points), *values.shape[1:]).swapaxes(0, 1) for name, values in flat.items()
    }

    count, measures = len(draws), np.array(list(game.measures))
    outcomes = results["outcomes"][..., results["measured"].any(axis=(0, 1))]
    series = results["traced"].any(axis=(0, 1))
    paths = results["paths"][:count, :, series]
    quantiles = np.full((len(PATH_QUANTILES), *paths.shape[1:]), np.nan)
    for policy, solved in enumerate(results["converged"][:count].T):
        if solved.any():
            quantiles[:, policy] = np.quantile(paths[solved, policy], PATH_QUANTILES, axis=0)
    ahead, behind = outcomes[count + 1 :: 2], outcomes[count + 2 :: 2]
    return xr.Dataset(
        {
            "outcome": (("sample", "policy", "measure"), outcomes[:count]),
            "converged": (("sample", "policy"), results["converged"][:count]),
            "residual": (("sample", "policy"), results["residual"][:count]),
            "path": (("quantile", "policy", "series", "period"), quantiles),
            "classical": (("policy", "measure"), outcomes[count] if classical else np.full(outcomes.shape[1:], np.nan)),
            "classical_slope": (("direction", "policy", "measure"), (ahead - behind) / spans[:, None, None]),
            "parameter_value": (("sample", "parameter"), draws.to_numpy()),
        },
        coords={
            "sample": draws.index.to_numpy(),
            "policy": list(scenarios),
            "against": ("policy", [scenario.against for scenario in scenarios.values()]),
            "candidate": ("policy", [scenario.candidate for scenario in scenarios.values()]),
            "measure": measures[results["measured"].any(axis=(0, 1))],
            "series": measures[series],
            "period": np.asarray(game.periods(data), float),
            "quantile": list(PATH_QUANTILES),
            "parameter": list(draws.columns),
        },
    )


def _delta_points(classical: Classical) -> tuple[np.ndarray, np.ndarray]:
    """The estimate, then a point ahead and one behind along each direction; and the distance between each pair."""
    points, spans = [classical.values], []
    for direction in classical.root.T:
        pair = [classical.values + side * _DELTA_STEP * direction for side in (1, -1)]
        inside = [bool(np.all((classical.lower <= point) & (point <= classical.upper))) for point in pair]
        points += [point if usable else classical.values for point, usable in zip(pair, inside, strict=True)]
        spans.append(_DELTA_STEP * sum(inside) or np.nan)
    return np.array(points), np.array(spans)


def _evaluate_row(job: _Job, row: np.ndarray) -> Arrays:
    scenario, anchor = job.cases[int(row[0])]
    parameters = dict(zip(job.names, row[1:], strict=True)) | scenario.overrides
    result = jax.device_get(job.game.evaluate(parameters, job.data, scenario.policy, anchor))
    measures = job.game.measures
    gap = np.full(len(job.game.periods(job.data)), np.nan)
    outcomes = np.array([result.outcomes.get(name, np.nan) for name in measures], float)
    return {
        "outcomes": outcomes if result.converged else np.full_like(outcomes, np.nan),
        "paths": np.array([result.paths.get(name, gap) for name in measures], np.float32),
        "measured": np.array([name in result.outcomes for name in measures]),
        "traced": np.array([name in result.paths for name in measures]),
        "converged": np.asarray(result.converged, bool),
        "residual": np.asarray(result.residual, float),
    }
