"""The tables of an investment study, and their checks."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, InputWarning, unknown
from bayesmerge.games.investment.first_steps import first_steps
from bayesmerge.games.investment.moments import FIGURES
from bayesmerge.games.investment.panel import Panel, Rows, Years
from bayesmerge.games.investment.policies import check_remedy
from bayesmerge.games.investment.settings import InvestmentSettings
from bayesmerge.games.limits import require_memory
from bayesmerge.numerics.smolyak import smolyak_size
from bayesmerge.tables.spec import Column, Table, TableSpec

MAX_NODES = 2_500
MAX_YEARS = 200
MAX_FIRMS = 40
_MARKET = ("price", "fringe_price", "fringe_output")

TABLES = {
    "main": TableSpec(
        (
            Column("year", "year", "the year"),
            Column("firm", "text", "the firm's name"),
            Column("capital", "number", "the firm's capital stock at the start of the year"),
            Column("output", "number", "the firm's output"),
            Column("price", "number", "the year's price of the firms' good"),
            Column("fringe_price", "number", "the year's price of the substitute"),
            Column("fringe_output", "number", "the year's quantity of the substitute"),
            Column("instrument", "number", "a shifter of the year's costs", required=False, numbered=True),
        ),
        key=("year", "firm"),
    ),
    "moments": TableSpec(
        (
            Column("moment", "text", "the name of a summary figure", choices=FIGURES),
            Column("value", "number", "the figure"),
            Column("standard_error", "number", "its standard error"),
        ),
        key=("moment",),
        required=False,
    ),
}


def prepare(tables: Mapping[str, Table], settings: InvestmentSettings, need_evidence: bool = True) -> Panel:
    """Check the tables, work out who merges and when, and run the first steps."""
    table = tables["main"]
    _check_cells(table)
    frame = table.frame
    spans = frame.groupby("firm").year.agg(["min", "max"])
    first, last = int(frame.year.min()), int(frame.year.max())
    start = int(max(spans["min"].max(), spans["max"].where(spans["max"] < last, first - 1).max() + 1))
    merged = _merged_firm(table, spans, settings, start)
    merger_year, final_year = _dates(settings, bool(merged), start, last)

    stocks = frame.pivot(index="firm", columns="year", values="capital")
    ranked = stocks[merger_year].loc[spans["max"] == last].sort_values(ascending=False, kind="stable")
    rivals = tuple(firm for firm in ranked.index if firm not in (*settings.merging, *merged))
    firms = (*settings.merging, *rivals, *merged)
    firms += tuple(firm for firm in spans.index if firm not in firms)
    _check_size(len(rivals), final_year - start + 1, settings)

    by_year = frame.groupby("year")
    shares = frame.output / by_year.output.transform("sum")
    rows = Rows(
        pd.Index(firms).get_indexer(frame.firm),
        frame.year.to_numpy(int) - first,
        frame.capital.to_numpy(float),
        shares.to_numpy(float),
    )
    market = by_year.first().assign(output=by_year.output.sum())
    series = (market[name].to_numpy(float) for name in Years._fields[:-1])
    years = Years._make([*series, Table(market).numbered("instrument").astype(float)])
    split = stocks.loc[list(settings.merging), merger_year - bool(merged)].to_numpy(float)
    figures = _figures(tables.get("moments"))
    if need_evidence and start == last and figures.empty:
        raise InputError(
            f"{table.source}: the firms of {last} are seen together for one year, which shows no investment. "
            "Add years, or give summary figures in the table 'moments'."
        )
    panel = Panel(
        rows=rows,
        years=years,
        capital=stocks.loc[[*(merged or settings.merging), *rivals], start:].to_numpy(float),
        effect_loadings=np.linalg.pinv(np.c_[np.eye(len(firms))[rows.firm], np.eye(len(market))[rows.year]], 1e-10),
        split=split / split.sum(),
        estimates=None,
        figures=figures[["value", "standard_error"]].to_numpy(float).T,
        figure_names=tuple(figures.moment),
        firms=firms,
        rivals=rivals,
        completed=bool(merged),
        first_year=first,
        merger_year=merger_year,
        final_year=final_year,
        settings=settings,
    )
    check_remedy(panel)
    _warn_of_partial_firms(table, spans, settings.merging, merged)
    if not settings.first_steps:
        return panel
    if not years.instruments.size:
        raise InputError(
            f"{table.source}: estimating demand needs cost shifters in columns instrument1, instrument2, ... "
            "Add them, or set first_steps = false and give priors."
        )
    return replace(panel, estimates=first_steps(panel).estimates)


def _check_cells(table: Table) -> None:
    frame = table.frame
    for name in ("capital", "output", *_MARKET):
        table.require(frame[name] > 0, name, f"{{firm}} has {name} {{{name}}} in {{year}}. It must be positive.")
    for name in (*_MARKET, *frame.filter(regex=r"^instrument\d+$")):
        same = np.isclose(frame[name], frame.groupby("year")[name].transform("first"), rtol=1e-9, atol=0)
        table.require(
            same, name, "the rows of {year} differ. This is a figure for the market: repeat it for each firm."
        )
    since = frame.sort_values("year").groupby("firm").year.diff().reindex(frame.index)
    table.require(~(since > 1), "year", "{firm} has a gap in its years before {year}. Add the missing rows.")


def _merged_firm(table: Table, spans: pd.DataFrame, settings: InvestmentSettings, start: int) -> tuple[str, ...]:
    """The name of the firm that replaced the parties, if one did."""
    for party in settings.merging:
        if party not in spans.index:
            raise unknown("firm", party, spans.index, "setting merging")
    ends = spans.loc[list(settings.merging), "max"]
    if (ends == spans["max"].max()).all():
        return ()
    newcomers = spans.index[spans["min"] == ends.max() + 1]
    if ends.min() != ends.max() or len(newcomers) != 1:
        raise InputError(
            f"{table.source}: {ends.index[0]} ends in {ends.iloc[0]} and {ends.index[1]} in {ends.iloc[1]}. The "
            "merging firms must both last to the end, or end together and be followed by one firm with a new name."
        )
    if start != ends.max() + 1:
        raise InputError(
            f"{table.source}: a firm enters or leaves in {start}, after the merger. The game has no entry or exit: "
            f"end the panel before {start}, or count that firm in the fringe."
        )
    return (newcomers[0],)


def _warn_of_partial_firms(
    table: Table, spans: pd.DataFrame, parties: tuple[str, str], merged: tuple[str, ...]
) -> None:
    """A missing first or last row looks like entry or exit, and moves that year's output and shares."""
    first, last = spans["min"].min(), spans["max"].max()
    late = [f"{firm} starts in {year}" for firm, year in spans["min"].drop(list(merged)).items() if year > first]
    early = [f"{firm} ends in {year}" for firm, year in spans["max"].drop(list(parties)).items() if year < last]
    if late or early:
        warnings.warn(
            f"{table.source}: the panel runs from {first} to {last}, but {', '.join(late + early)}. That is read as "
            "entry or exit: in the other years the firm counts for nothing in the market's output and shares. If "
            "rows are missing, add them, or drop those years for every firm.",
            InputWarning,
            stacklevel=2,
        )


def _dates(settings: InvestmentSettings, completed: bool, start: int, last: int) -> tuple[int, int]:
    latest = start if completed else last
    merger_year = latest if settings.merger_year is None else settings.merger_year
    final_year = last if settings.final_year is None else settings.final_year
    if not start <= merger_year <= latest:
        allowed = f"{start}" if start == latest else f"from {start} to {latest}"
        raise InputError(f"setting merger_year: with this panel it must be {allowed}, not {merger_year}.")
    if final_year < max(last, merger_year + 2):
        raise InputError(
            f"setting final_year: {final_year} is too early for a merger in {merger_year} and a panel that ends in "
            f"{last}. Set final_year to {max(last, merger_year + 2)} or later."
        )
    return merger_year, final_year


def _check_size(rivals: int, years: int, settings: InvestmentSettings) -> None:
    if not rivals:
        raise InputError("the merging firms have no rival. The game needs at least three firms before the merger.")
    if years > MAX_YEARS:
        raise InputError(f"setting final_year: the game spans {years} years; the limit is {MAX_YEARS}. Shorten it.")
    if rivals + 2 > MAX_FIRMS:
        raise InputError(f"there are {rivals + 2} firms; the limit is {MAX_FIRMS}. Count small firms in the fringe.")
    if not settings.uses_grid(rivals + 2):
        return
    size = smolyak_size(rivals + 2, max(settings.grid_level, settings.likelihood_grid_level))
    require_memory(size, 8.0 * size**2 * (years + 4), MAX_NODES, 'Lower grid_level, or set solver = "path".')


def _figures(table: Table | None) -> pd.DataFrame:
    if table is None:
        return pd.DataFrame(columns=["moment", "value", "standard_error"])
    table.require(table.frame.standard_error > 0, "standard_error", "that of {moment} must be positive.")
    return table.frame
