"""The industry's history: a row a year, as in the paper's Table 1, or a row a firm and year."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmerge.errors import FitWarning, InputError
from bayesmerge.games.lifecycle.settings import LifecycleSettings
from bayesmerge.tables.spec import Column, Table, TableSpec

HISTORY = TableSpec(
    (
        Column("year", "year", "Calendar year; the first is the product's launch"),
        Column("n_firms", "integer", "Firms that produced in the year", required=False, minimum=1),
        Column("entries", "integer", "Firms that produced for the first time", required=False, minimum=0),
        Column("exits", "integer", "Firms that produced last year and not this year", required=False, minimum=0),
        Column("q_mean", "number", "Mean output of the firms that produced", required=False),
        Column("firm", "text", "In a firm panel, in place of the four columns above: the firm's name", required=False),
        Column("q", "number", "In a firm panel: the firm's output", required=False),
        Column("price", "number", "The year's mean price, where known", required=False, blank=True),
    ),
    key=("year", "firm"),
)
_ANNUAL, _PANEL = ("n_firms", "entries", "exits", "q_mean"), ("firm", "q")
_SCALE_WARNING, _SCALE_LIMIT = 10, 300


class FirmPanel(NamedTuple):
    """Each firm's `output` (years, pool), zero while it is out, and its `cohort` (pool,). Spare columns are empty."""

    output: np.ndarray
    cohort: np.ndarray


class LifecycleData(NamedTuple):
    """Series (years,) from the launch on. `output` is the industry's, in the data's unit; a missing price is NaN."""

    year: np.ndarray
    n_firms: np.ndarray
    entries: np.ndarray
    exits: np.ndarray
    output: np.ndarray
    price: np.ndarray | None
    panel: FirmPanel | None


def prepare(table: Table, settings: LifecycleSettings) -> LifecycleData:
    """Check the history and turn it into arrays."""
    frame = table.frame
    is_panel = "firm" in frame or ("q" in frame and "q_mean" not in frame)
    for name in _PANEL if is_panel else _ANNUAL:
        if name not in frame:
            raise InputError(
                f"{table.source}: the column {name!r} is missing. Add it: a yearly table needs year, "
                f"{', '.join(_ANNUAL)}, and a firm panel needs year, {', '.join(_PANEL)}."
            )
    _check_years(table, settings)
    quantity = "q" if is_panel else "q_mean"
    advice = "Leave out a firm's rows for the years in which it made nothing." if is_panel else "Correct it."
    table.require(frame[quantity] > 0, quantity, f"output in {{year}} must be above zero. {advice}")
    if is_panel:
        _check_spells(table)
    else:
        _check_counts(table)
    years = annual_table(frame)
    if is_panel and frame.groupby("firm").size().max() < len(years):
        table.warn(
            "no firm produces in every year, but the game's pioneer does. The fit is approximate: end the panel when "
            "the last of the first year's firms leaves."
        )
    if years["entries"].sum() > settings.pool:
        year = years["year"][years["entries"].cumsum() > settings.pool].iloc[0]
        cause = f"by {year} more firms have entered than the pool of {settings.pool} holds."
        table.require(
            frame["year"] < year, None, f"{cause} Raise the setting `pool` to {years['entries'].sum()} or more."
        )
    output = (years["n_firms"] * years["q_mean"]).to_numpy(float)
    _check_scale(output.max(), table.source, settings)
    year, n_firms, entries, exits = (years[name].to_numpy(int) for name in ("year", "n_firms", "entries", "exits"))
    panel = _firm_panel(frame, settings.pool) if is_panel else None
    return LifecycleData(year, n_firms, entries, exits, output, _prices(table), panel)


def annual_table(frame: pd.DataFrame) -> pd.DataFrame:
    """The yearly counts and mean output of either kind of table."""
    if "firm" not in frame:
        return frame
    years = frame.groupby("year")["q"].agg(n_firms="size", q_mean="mean")
    years["entries"] = frame.groupby("firm")["year"].min().value_counts().reindex(years.index, fill_value=0)
    years["exits"] = years["n_firms"].shift(fill_value=0) + years["entries"] - years["n_firms"]
    return years.reset_index()


def _check_years(table: Table, settings: LifecycleSettings) -> None:
    year = table.frame["year"]
    if year.nunique() < 2:
        raise InputError(f"{table.source}: a life cycle needs at least two years. Add the years after the launch.")
    table.require(
        year.diff().fillna(0) <= 1, "year", "the year before {year} is missing. Give every year from the launch on."
    )
    table.require(
        year - year.min() < settings.horizon,
        "year",
        f"{{year}} is past the game's horizon of {settings.horizon} years. Raise the setting `horizon`.",
    )


def _check_counts(table: Table) -> None:
    frame = table.frame
    before = frame["n_firms"].shift(fill_value=0)
    launch = frame["year"] == frame["year"].min()
    counted = Table(
        frame.assign(before=before, total=before + frame["entries"] - frame["exits"]), table.source, table.headers
    )
    counted.require(
        ~launch | ((frame["n_firms"] == frame["entries"]) & (frame["exits"] == 0)),
        "n_firms",
        "the counts do not add up: {year} is the first year, so all {n_firms} firms must be entries, and exits must be "
        "0; the row has {entries} and {exits}. Correct it, or start the table at the product's launch.",
    )
    counted.require(
        frame["n_firms"] == counted.frame["total"],
        "n_firms",
        "the counts do not add up: {before} firms the year before + {entries} entries - {exits} exits = {total}, but "
        "{year} has {n_firms} firms. Correct n_firms, entries or exits.",
    )
    counted.require(
        launch | (frame["exits"] < before),
        "exits",
        "{exits} exits in {year} leave none of the {before} firms of the year before, but the game's pioneer stays to "
        "the end. Correct the counts, or end the table a year earlier.",
    )


def _check_spells(table: Table) -> None:
    table.require(
        table.frame.groupby("firm")["year"].diff().fillna(1) == 1,
        "year",
        "firm {firm} returns in {year} after a gap, but exit is for good. Fill the gap, or rename the firm.",
    )


def _check_scale(peak: float, source: str, settings: LifecycleSettings) -> None:
    """The priors on demand and the entry cost refer to the output scale, so a wrong one would bend the fit."""
    ratio = max(peak / settings.output_scale, settings.output_scale / peak)
    message = (
        f"{source}: industry output peaks near {peak:.1g}, far from the output scale of {settings.output_scale:g} that "
        f"the priors refer to. Set `output_scale` to a typical year's output: --set output_scale={peak:.1g}"
    )
    if ratio > _SCALE_LIMIT:
        raise InputError(message)
    if ratio > _SCALE_WARNING:
        warnings.warn(message, FitWarning, stacklevel=2)


def _prices(table: Table) -> np.ndarray | None:
    frame = table.frame
    if "price" not in frame or frame["price"].isna().all():
        return None
    table.require(
        ~(frame["price"] <= 0), "price", "the price in {year} must be above zero. Leave an unknown one empty."
    )
    by_year = frame.groupby("year")["price"]
    table.require(
        frame["price"].isna() | (frame["price"] == by_year.transform("first")),
        "price",
        "{year} has two prices, but the product is homogeneous. Give every firm the year's mean price.",
    )
    return by_year.first().to_numpy(float)


def _firm_panel(frame: pd.DataFrame, pool: int) -> FirmPanel:
    output = frame.pivot_table(index="year", columns="firm", values="q", fill_value=0.0).to_numpy(float)
    cohort = (output > 0).argmax(axis=0) + 1
    # Which of the firms that never leave is the pioneer does not matter: they produce alike.
    cohort[np.flatnonzero((output > 0).all(axis=0))[:1]] = 0
    spare = pool - len(cohort)
    return FirmPanel(np.pad(output, ((0, 0), (0, spare))), np.pad(cohort, (0, spare)))
