"""The welfare draws as they are kept: solved policies, labelled, beside the classical estimate's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesmerge.games.protocol import Game, Scenario
from bayesmerge.numerics.intervals import quantiles
from bayesmerge.tasks.runner import Arrays
from bayesmerge.welfare.result import headline_of

PATH_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_DELTA_STEP = 0.05  # In standard errors.


class DeltaPoints(NamedTuple):
    """The classical estimate, then a point ahead and one behind along each direction; and each pair's distance."""

    points: np.ndarray
    spans: np.ndarray

    @classmethod
    def around(cls, values: np.ndarray, root: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> "DeltaPoints":
        """`root` is one of the estimate's covariance (parameters, directions). No point leaves the bounds."""
        points, spans = [values], []
        for direction in root.T:
            pair = [values + side * _DELTA_STEP * direction for side in (1, -1)]
            inside = [bool(np.all((lower <= point) & (point <= upper))) for point in pair]
            points += [point if usable else values for point, usable in zip(pair, inside, strict=True)]
            spans.append(_DELTA_STEP * sum(inside) or np.nan)
        return cls(np.array(points), np.array(spans))


def headline_position(game: Game, results: Arrays) -> int:
    """Where the headline is among the game's measures, of which the `results` may have only some."""
    measures = np.array(list(game.measures))
    return list(measures).index(headline_of(measures[results["measured"].any(axis=(0, 1))].tolist()))


def welfare_dataset(
    game: Game, data: Any, scenarios: Mapping[str, Scenario], draws: pd.DataFrame, delta: DeltaPoints, results: Arrays
) -> xr.Dataset:
    """`results` are at the `delta` points and then at the `draws`. A failed solve leaves NaN."""
    order, first, measures = np.argsort(draws.index), len(delta.points), np.array(list(game.measures))
    measured, traced = (results[name].any(axis=(0, 1)) for name in ("measured", "traced"))
    sampled = {name: values[first:][order] for name, values in results.items()}
    classical = results["outcomes"][:first, :, measured]
    slope = (classical[1::2] - classical[2::2]) / delta.spans[:, None, None]
    return xr.Dataset(
        {
            "outcome": (("sample", "policy", "measure"), sampled["outcomes"][..., measured]),
            **{name: (("sample", "policy"), sampled[name]) for name in ("converged", "residual", "branch_ended")},
            "followed": (("sample", "policy"), sampled["followed"]),
            "branch_jump": (("sample", "policy"), sampled["jumps"][..., headline_position(game, results)]),
            "path": (
                ("quantile", "policy", "series", "period"),
                quantiles(sampled["paths"][:, :, traced], PATH_QUANTILES),
            ),
            "classical": (("policy", "measure"), classical[0] if first else np.full(classical.shape[1:], np.nan)),
            "classical_slope": (("direction", "policy", "measure"), slope),
            "parameter_value": (("sample", "parameter"), draws.to_numpy()[order]),
        },
        coords={
            "sample": draws.index.to_numpy()[order],
            "policy": list(scenarios),
            "against": ("policy", [scenario.against for scenario in scenarios.values()]),
            "candidate": ("policy", [scenario.candidate for scenario in scenarios.values()]),
            "measure": measures[measured],
            "series": measures[traced],
            "period": np.asarray(game.periods(data), float),
            "quantile": list(PATH_QUANTILES),
            "parameter": list(draws.columns),
        },
    )
