"""The history over the posterior predictive fan (the paper's Figure 3), and what the fan shows."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesmerge.games.charts import Chart, Line, Panel
from bayesmerge.games.consolidation.data import History
from bayesmerge.games.consolidation.lattice import space_of
from bayesmerge.games.consolidation.paper import figure3
from bayesmerge.games.consolidation.policies import MergerPolicy
from bayesmerge.games.consolidation.settings import MONTHS_A_YEAR, ConsolidationSettings
from bayesmerge.games.consolidation.simulate import Paths, draw_paths
from bayesmerge.numerics.intervals import quantiles
from bayesmerge.tasks.runner import side_by_side

DRAWS, PATHS_A_DRAW = 24, 40
BAND = (0.05, 0.95)
MODEL = "Posterior predictive mean and 90% band"


def predictive_exhibits(
    settings: ConsolidationSettings, draws: Mapping[str, np.ndarray], history: History, policy: MergerPolicy
) -> dict[str, Chart | pd.DataFrame | str]:
    """The fan, its gaps to the data and to the authors' paths, and the trend's share in the frontier's rise."""
    frame = pd.DataFrame(draws)
    chosen = np.unique(np.linspace(0, len(frame) - 1, DRAWS).astype(int)).tolist()
    parts = side_by_side(
        lambda index: draw_paths(
            settings, frame.iloc[index].to_dict(), history, policy, np.random.default_rng(index), PATHS_A_DRAW
        ),
        chosen,
    )
    paths = Paths(*(np.hstack(field) for field in zip(*parts, strict=True)))
    chart, gaps = _fan(settings, history, paths)
    exhibits: dict[str, Chart | pd.DataFrame | str] = {
        "The history and the model's paths": chart,
        "How closely the paths follow the history (root mean square gaps)": gaps,
    }
    if settings.frontier_trend and settings.firms_move_frontier:
        rise, trend = (paths.frontier[-1] - paths.frontier[0]).mean(), paths.trend.sum(0).mean()
        exhibits["What moves the frontier"] = (
            f"Over the months observed, the fitted model raises the frontier by {rise:.1f} steps. "
            f"Its trend, which no merger rule changes, takes {trend:.1f} of them."
        )
    return exhibits


def _fan(settings: ConsolidationSettings, history: History, paths: Paths) -> tuple[Chart, pd.DataFrame]:
    counts, months = space_of(settings).lattice.counts[:, : settings.levels], np.asarray(history.market.months)
    months = months[: len(paths.states)]
    seen = np.arange(len(months)) if history.transitions is None else np.flatnonzero(history.transitions.seen)
    start = [months[0] / MONTHS_A_YEAR, *counts[history.states[0]], history.frontier[0]]
    simulated = _series(counts[paths.states], paths.frontier)
    observed = _series(counts[np.asarray(history.states)[seen]], np.asarray(history.frontier)[seen])
    authors, dates = _series(figure3.PATHS[:, 1:-1], figure3.PATHS[:, -1]), figure3.PATHS[:, 0]
    panels, gaps, years = [], [], months / MONTHS_A_YEAR
    for name, values in simulated.items():
        mean, (lower, upper) = values.mean(1), quantiles(values.T, BAND)
        lines = [
            Line(label=MODEL, x=years.tolist(), y=mean.round(3), lower=lower, upper=upper),
            Line(label=history.source.label, x=years[seen], y=observed[name].tolist(), points=True),
        ]
        inside = (lower[seen] <= observed[name]) & (observed[name] <= upper[seen])
        row = {"series": name, "share_in_band": inside.mean(), "mean_to_data": _gap(mean[seen], observed[name])}
        if start == figure3.PATHS[0].tolist() and years[-1] >= dates[-1]:  # their paths hold for this start alone
            lines.append(Line(label=figure3.LABEL, x=dates.tolist(), y=authors[name].tolist()))
            row["authors_to_data"] = _gap(np.interp(years[seen], dates, authors[name]), observed[name])
            row["mean_to_authors"] = _gap(np.interp(dates[1:], years, mean), authors[name][1:])
        panels.append(Panel(title=name, x_label="Year", lines=lines))
        gaps.append(row)
    caption = f"{paths.states.shape[1]:,} histories simulated from the first state, under the rule in force."
    return Chart(panels=panels, caption=caption), pd.DataFrame(gaps)


def _series(counts: np.ndarray, frontier: np.ndarray) -> dict[str, np.ndarray]:
    by_level = {f"Firms at level {level + 1}": counts[..., level] for level in range(counts.shape[-1])}
    return {"All firms": counts.sum(-1), "Frontier": frontier, **by_level}


def _gap(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.sqrt(np.mean((one - other) ** 2)))
